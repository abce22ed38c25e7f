"""The power of the test of equal odds, as n goes to infinity."""

import numpy as np
from _models import fit_in_the_limit
from _study import Study, panels

SPREADS = (0, 0.25, 0.5, 0.75, 1)


def rejects(rng: np.random.Generator, k: int, m: int, spread: float) -> bool:
    """Return True if one test rejects at 5%. The odds have mean 1, and are equal if spread is 0."""
    r = [1 + (k - 1) * spread, *[1 - spread] * (k - 1)]
    test = fit_in_the_limit(r, rng.standard_normal((k, m - 1)), reference="chi2", random_state=rng)
    return test.eomi_test(n_draws=199).pvalue <= 0.05


def main() -> None:
    """Tabulate and plot the power against the spread of the odds."""
    study = Study(__doc__)
    rows = []
    figure, axes = panels(2, sharey=True)
    for ax, k in zip(axes, (5, 10), strict=True):
        for m, style in ((10, "k:v"), (20, "k--s"), (30, "k-o")):
            power = [100 * np.mean(study.replicate(rejects, 500, k, m, c)) for c in SPREADS]
            rows.append(
                {"k": k, "m": m, **{f"C = {c}": p for c, p in zip(SPREADS, power, strict=True)}}
            )
            ax.plot(np.multiply(SPREADS, np.sqrt(k - 1)), power, style, label=f"m = {m}")
        ax.set(title=f"k = {k}", xlabel="coefficient of variation of the odds")
    axes[0].set_ylabel("rejections at 5% (%)")
    axes[0].legend()
    study.table("eomi_power", rows, 0)
    study.save("eomi_power", figure)


if __name__ == "__main__":
    main()
