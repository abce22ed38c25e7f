"""The error of the estimated odds as n goes to infinity, and the bias of their variance."""

import numpy as np
from _models import fit_in_the_limit
from _study import Study, draw_tests, panels


def squared_errors(rng: np.random.Generator, k: int, m: int, largest_odds: float) -> list[float]:
    """Return the summed squared error of the moment and of the spectral estimate of the odds."""
    r = np.linspace(largest_odds, 0.1, k)
    normal = rng.standard_normal((k, m - 1))
    return [
        np.sum((fit_in_the_limit(r, normal, odds=odds).r_ - r) ** 2)
        for odds in ("moments", "spectral")
    ]


def variance_errors(rng: np.random.Generator, m: int, largest_odds: float) -> list[float]:
    """Return the errors of the plain and of the unbiased estimate of the odds' variance."""
    k = 4
    r = np.linspace(largest_odds, 0.1, 4)
    T = fit_in_the_limit(r, rng.standard_normal((k, m - 1)), reference="chi2").smi_statistics_
    t1 = T.mean()
    t2 = np.mean(T**2)
    plain = t2 / (2 * k) - (2 + k) * t1**2 / (2 * k**2)
    unbiased = ((k * (m - 1) + 2) * t2 - (m - 1) * (k + 2) * t1**2) / (2 * k**2 * (m - 2))
    return [plain - r.var(), unbiased - r.var()]  # var_r_ is the second, clipped at zero


def main() -> None:
    """Tabulate and plot the error of the odds, and tabulate the bias of their variance."""
    study = Study(__doc__)
    rows = []
    for k in (2, 4, 6):
        for m in (5, 10, 30):
            errors = np.array(study.replicate(squared_errors, 400, k, m, 0.9))
            mean = errors.mean(axis=0)
            se = errors.std(axis=0) / np.sqrt(len(errors))
            rows.append(
                {"k": k, "m": m, "T4": mean[0], "s.e.": se[0], "spectral": mean[1], "s.e. ": se[1]}
            )
    table = study.table("odds_error", rows, 2)
    figure, axes = panels(3, sharey=True)
    for ax, (k, part) in zip(axes, table.groupby("k"), strict=True):
        draw_tests(ax, part, "m")
        ax.set(title=f"k = {k}, odds from 0.1 to 0.9", yscale="log")
    axes[0].set_ylabel("summed mean squared error")
    axes[0].legend()
    study.save("odds_error", figure)

    rows = []
    for m in (5, 10):
        for largest_odds in (0.1, 0.3, 0.5, 0.7, 0.9):
            errors = 100 * np.array(study.replicate(variance_errors, 2000, m, largest_odds))
            mean = errors.mean(axis=0)
            se = errors.std(axis=0) / np.sqrt(len(errors))
            rows.append(
                {
                    "m": m,
                    "largest odds": str(largest_odds),
                    "plain": mean[0],
                    "s.e.": se[0],
                    "unbiased": mean[1],
                    "s.e. ": se[1],
                }
            )
    study.table("variance_bias", rows, 2)


if __name__ == "__main__":
    main()
