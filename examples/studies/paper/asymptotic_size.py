"""The size of the tests as n goes to infinity.

The numerator of D is independent of the estimated odds, so each draw of the imputations gives
an exact probability of rejection. The draws are scrambled Sobol points, and standard errors
come from independent scrambles. "plug-in" is the spectral odds without the small-m correction.
The adaptive test has no such independence, and is simulated plainly, as in adaptive_test.py.
"""

import numpy as np
from _models import CONFIGURATIONS, adaptive_in_the_limit, fit_in_the_limit
from _study import STYLES, Study, panels
from scipy.stats import qmc

from sksmi import NullDistribution

LABELS = {"adaptive": "adaptive", "T4": "the paper's", "T2": "usual F"}
POINTS = {5: 256, 10: 64, 30: 16}
COLUMNS = ["T2", "T4", "plug-in", "spectral", "T4 at 1%", "spectral at 1%"]


def sizes(rng: np.random.Generator, name: str, m: int, points: int) -> np.ndarray:
    """Return the size of each test in COLUMNS, in percent, from one scramble of Sobol points."""
    r = np.array(CONFIGURATIONS[name], dtype=float)
    k = len(r)
    a = 1 + 1 / m
    critical_numerators = []
    for point in qmc.MultivariateNormalQMC(np.zeros(k * (m - 1)), seed=rng).random(points):
        normal = point.reshape(k, -1)
        usual_f = fit_in_the_limit(r, normal, reference="f")
        paper = fit_in_the_limit(r, normal)
        spectral = fit_in_the_limit(r, normal, odds="spectral")
        critical_values = [
            usual_f.critical_value(),
            paper.critical_value(),
            NullDistribution(spectral.r_, m).isf(0.05),
            spectral.critical_value(),
            paper.critical_value(0.01),
            spectral.critical_value(0.01),
        ]
        critical_numerators.append(np.multiply(critical_values, 1 + a * paper.mean_r_))
    # With infinitely many imputations the null distribution is that of the numerator alone.
    numerator = NullDistribution(a * r, 10**9)
    return 100 * numerator.sf(np.divide(critical_numerators, 1 + a * r.mean())).mean(axis=0)


def main() -> None:
    """Tabulate and plot the sizes, for each configuration of odds and each m."""
    study = Study(__doc__)
    rows = []
    for m, points in POINTS.items():
        for name in list(CONFIGURATIONS)[:: 7 if study.quick else 1]:
            runs = np.array(study.replicate(sizes, 4, name, m, 1 if study.quick else points))
            error = runs[:, 3].std(ddof=1) / np.sqrt(len(runs))
            odds = list(map(float, CONFIGURATIONS[name]))
            adaptive = np.mean(study.replicate(adaptive_in_the_limit, 50, odds, m), axis=0)[0]
            rows.append(
                {
                    "m": m,
                    "odds": name,
                    **dict(zip(COLUMNS, runs.mean(axis=0), strict=True)),
                    "s.e.": error,
                    "adaptive": adaptive,
                }
            )
    table = study.table("asymptotic_size", rows, 2)
    figure, axes = panels(3, sharex=True, sharey=True)
    for ax, (m, part) in zip(axes, table.groupby("m"), strict=True):
        ax.axvspan(4.5, 5.5, color="0.9")
        for name in ("adaptive", "T4", "T2"):
            color, _, marker = STYLES[name]
            ax.plot(
                part[name],
                part["odds"],
                marker,
                color=color,
                ms=5,
                label=LABELS[name],
                zorder=2 + (name == "adaptive"),
            )
        ax.set(title=f"m = {m}", xlabel="true nulls rejected at 5% (%)")
    axes[0].set_ylabel("odds of missing information")
    axes[-1].legend(loc="lower right")
    study.save("asymptotic_size", figure)


if __name__ == "__main__":
    main()
