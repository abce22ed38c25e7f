"""The confidence region for two proportions: its coverage, its shape and its heat map.

Of 100 units, 40 are in group 1, where 90% of the outcomes are missing; in group 0, 10% are.
"""

import numpy as np
import pandas as pd
from _study import Study, panels, rejections
from scipy import stats

from sksmi import StackedMITest
from sksmi.devices import Proportions
from sksmi.inference import compare_tests, confidence_region
from sksmi.plotting import ConfidenceRegionDisplay

TRUTH = np.array([0.15, 0.75])
M = 30
GROUP = np.repeat([0, 1], [60, 40])
X = [pd.DataFrame({"x": GROUP})] * M
TEST = StackedMITest(device=Proportions("x", TRUTH))


def imputed_outcomes(rng: np.random.Generator) -> np.ndarray:
    """Simulate y with missing values, and return M imputations from the beta posterior."""
    y = rng.random(100) < TRUTH[GROUP]
    is_observed = rng.random(100) < np.array([0.9, 0.1])[GROUP]
    successes = np.bincount(GROUP, is_observed & y)
    failures = np.bincount(GROUP, is_observed & ~y)
    uniforms = rng.random((M, 100))
    proportions = rng.beta(successes + 1, failures + 1, (M, 2))
    return np.where(is_observed, y, uniforms < proportions[:, GROUP])


def rubin_pvalues(ys: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the p-values of the Wald region, whose total variance is V + (1 + 1/m) B."""
    shares = np.column_stack([ys[:, group == GROUP].mean(axis=1) for group in (0, 1)])
    within = np.mean(shares * (1 - shares), axis=0) / np.bincount(GROUP)
    between = np.cov(shares.T)
    precision = np.linalg.inv(np.diag(within) + (1 + 1 / M) * between)
    difference = points - shares.mean(axis=0)
    statistic = np.sum(difference @ precision * difference, axis=-1) / 2
    # The degrees of freedom of Li, Raghunathan and Rubin (1991).
    increase = (1 + 1 / M) * np.mean(np.diag(between) / within)
    t = 2 * (M - 1)
    df = 4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2
    return stats.f.sf(statistic, 2, df)


def pvalues(rng: np.random.Generator) -> dict[str, float]:
    """Simulate one data set, and return each test's p-value at the true proportions."""
    ys = imputed_outcomes(rng)
    return {**compare_tests(TEST, X, list(ys))["pvalue"], "Wald ellipse": rubin_pvalues(ys, TRUTH)}


def main() -> None:
    """Tabulate how often the regions miss the truth, and plot them for one data set."""
    study = Study(__doc__)
    runs = study.replicate(pvalues, 4000)
    study.table(
        "two_proportions", ({"nominal misses (%)": a, **rejections(runs, a / 100)} for a in (1, 5))
    )

    ys = imputed_outcomes(np.random.default_rng(1))
    region = confidence_region(TEST, X, list(ys), n_points=8 if study.quick else 70)
    figure, (left, right) = panels(2, width=4.6)
    grid = np.meshgrid(np.linspace(-0.2, 0.6, 200), np.linspace(-0.2, 1.5, 200))
    left.fill([0, 1, 1, 0], [0, 0, 1, 1], color="0.9")
    left.contour(region.x, region.y, region.pvalues, [0.05], colors="black")
    left.contour(
        *grid, rubin_pvalues(ys, np.stack(grid, axis=-1)), [0.05], colors="black", linestyles="--"
    )
    left.plot([], [], "k-", label="stacked LR")
    left.plot([], [], "k--", label="Wald ellipse")
    left.plot(*TRUTH, "k*", label="truth")
    left.set(xlabel=region.names[0], ylabel=region.names[1], xlim=(-0.2, 1.1), title="95% regions")
    left.legend(loc="center right")
    ConfidenceRegionDisplay(region).plot(right)
    study.save("two_proportions", figure)


if __name__ == "__main__":
    main()
