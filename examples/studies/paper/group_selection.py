"""Forward selection of four groups in a Poisson model, of which the first two matter.

The paper gives neither n nor m; here they are 500 and 10.
"""

from typing import Any

import numpy as np
from _models import autoregressive, drop_out
from _study import Study, draw_tests, panels
from scipy.stats import logistic, norm
from sklearn.linear_model import PoissonRegressor
from sklearn.metrics import matthews_corrcoef

from sksmi import MultipleImputer, StepwiseSMISelector

N = 500
LEVELS = (0.1, 0.15)
SLOPES = np.array([5, 10, 5, 10, 10, 0, 0, 0, 0, 10, 5, 0, 0, 0]) / 100
GROUPS = {"A": [0, 3, 4, 9], "B": [1, 2, 10], "C": [6, 7, 8, 12], "D": [5, 11, 13]}
TESTS: dict[str, dict[str, Any]] = {
    "T1": {"reference": "chi2"},
    "T2": {"reference": "f"},
    "T3": {"reference": "shifted-chi2"},
    "T4": {},
    "spectral": {"odds": "spectral"},
    "adaptive": {"method": "adaptive"},
}


def selections(rng: np.random.Generator) -> list[Any]:
    """Simulate one data set, and return whether each group is selected, by level and by test."""
    x1 = rng.integers(2, size=N)
    x2 = rng.gamma(2, size=N)
    normals = autoregressive(rng, N, 10)
    index = 0.1 * (1 + x1 + x2 + normals[:, 0])
    X = np.column_stack(
        [x1, x2, normals, rng.random(N) < logistic.cdf(index), rng.poisson(np.exp(index))]
    )
    y = rng.poisson(np.exp(0.05 + X @ SLOPES))
    X[:, :12] = drop_out(rng, X[:, :12], 1.5, 0.5, first=3)
    X[rng.random(N) > 1 / (1 + 0.5 * (0.7 + x1) * x2), 12] = np.nan
    X[rng.random(N) > norm.cdf(0.18 - 0.23 * x1 - 0.0013 * x2 - 0.36 * X[:, 2]), 13] = np.nan
    imputations = MultipleImputer(10, max_iter=5, random_state=rng).fit_transform(X, y)

    def select(alpha: float, options: dict[str, Any]) -> list[bool]:
        selector = StepwiseSMISelector(
            PoissonRegressor(alpha=0), groups=GROUPS, alpha=alpha, **options
        )
        chosen = selector.fit(imputations, y).selected_groups_
        return [group in chosen for group in GROUPS]

    return [[select(alpha, options) for options in TESTS.values()] for alpha in LEVELS]


def main() -> None:
    """Tabulate and plot how well each test recovers the two groups that matter."""
    study = Study(__doc__)
    chosen = np.array(study.replicate(selections, 200))
    measures = {
        "sensitivity": lambda picks: picks[:, :2].mean(),
        "specificity": lambda picks: 1 - picks[:, 2:].mean(),
        "MCC": lambda picks: matthews_corrcoef(
            [True, True, False, False] * len(picks), picks.ravel()
        ),
    }
    rows = [
        {
            "measure": name,
            "alpha": str(alpha),
            **{test: float(measure(chosen[:, i, j])) for j, test in enumerate(TESTS)},
        }
        for name, measure in measures.items()
        for i, alpha in enumerate(LEVELS)
    ]
    figure, axes = panels(3)
    table = study.table("group_selection", rows, 2)
    for ax, (name, part) in zip(axes, table.groupby("measure", sort=False), strict=True):
        draw_tests(ax, part, "alpha")
        ax.set_ylabel(name)
    axes[0].legend()
    study.save("group_selection", figure)


if __name__ == "__main__":
    main()
