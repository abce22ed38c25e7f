"""The error of the estimated odds as n goes to infinity, and the bias of their variance."""

import numpy as np
from _models import fit_in_the_limit
from _study import Study, draw_tests, panels


def squared_errors(rng: np.random.Generator, k: int, m: int, top: float) -> list[float]:
    r, normal = np.linspace(top, 0.1, k), rng.standard_normal((k, m - 1))
    return [
        np.sum((fit_in_the_limit(r, normal, odds=odds).r_ - r) ** 2)
        for odds in ("moments", "spectral")
    ]


def variance_errors(rng: np.random.Generator, m: int, top: float) -> list[float]:
    k, r = 4, np.linspace(top, 0.1, 4)
    T = fit_in_the_limit(r, rng.standard_normal((k, m - 1)), reference="chi2").smi_statistics_
    t1, t2 = T.mean(), np.mean(T**2)
    plain = t2 / (2 * k) - (2 + k) * t1**2 / (2 * k**2)
    unbiased = ((k * (m - 1) + 2) * t2 - (m - 1) * (k + 2) * t1**2) / (2 * k**2 * (m - 2))
    return [plain - r.var(), unbiased - r.var()]  # var_r_ is the second, clipped at zero


def main() -> None:
    study, rows = Study(__doc__), []
    for k in (2, 4, 6):
        for m in (5, 10, 30):
            errors = np.array(study.replicate(squared_errors, 400, k, m, 0.9))
            mean, se = errors.mean(axis=0), errors.std(axis=0) / np.sqrt(len(errors))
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
        for top in (0.1, 0.3, 0.5, 0.7, 0.9):
            errors = 100 * np.array(study.replicate(variance_errors, 2000, m, top))
            mean, se = errors.mean(axis=0), errors.std(axis=0) / np.sqrt(len(errors))
            rows.append(
                {
                    "m": m,
                    "largest odds": str(top),
                    "plain": mean[0],
                    "s.e.": se[0],
                    "unbiased": mean[1],
                    "s.e. ": se[1],
                }
            )
    study.table("variance_bias", rows, 2)


if __name__ == "__main__":
    main()
