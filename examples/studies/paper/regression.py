"""Size and power in the linear regression study: five covariates that drop out, k = 5.

The paper leaves y out of the imputation model, which is sound only under the null hypothesis.
Here y is in it, except in the rows marked otherwise.
"""

from typing import Any

import numpy as np
import pandas as pd
from _models import autoregressive, drop_out, impute_monotone
from _study import Study, draw_tests, panels, rejections
from sklearn.linear_model import LinearRegression

from sksmi import Imputations, StackedMITest
from sksmi.inference import compare_tests

MECHANISMS = {"MCAR": (1, 0), "MAR": (0, 1), "one column": (-1.7, 0.5, 4)}
"""The arguments of drop_out. The last is not the paper's: one covariate is about 75% missing."""
DEVICES = ("lr", "wald", "score")
EFFECT = 0.04


def pvalues(
    rng: np.random.Generator,
    mechanism: str,
    m: int,
    effect: float,
    devices: Any,
    with_y: bool = True,
) -> list[Any]:
    """Simulate one data set, and return for each device the p-values of all the tests."""
    X = 1 + autoregressive(rng, 1000, 5)
    y = 1 + effect * X.sum(axis=1) + rng.standard_normal(1000)
    X = drop_out(rng, X, *MECHANISMS[mechanism])
    imputations = Imputations(
        impute_monotone(rng, np.column_stack([y, X]) if with_y else X, m)[:, :, -5:]
    )
    return [
        compare_tests(StackedMITest(LinearRegression(), device), imputations, y)["pvalue"]
        for device in devices
    ]


def small_sample_pvalues(rng: np.random.Generator, n: int) -> list[Any]:
    """Three complete covariates, 30% of y missing, and 20 imputations."""
    data = np.column_stack([autoregressive(rng, n, 3), rng.standard_normal(n)])
    data[: round(0.3 * n), 3] = np.nan
    imputations = Imputations(impute_monotone(rng, data, 20))
    tests = (StackedMITest(LinearRegression(), device) for device in DEVICES)
    return [compare_tests(test, imputations, 3, complete_df="auto")["pvalue"] for test in tests]


def by_device(runs: list[Any], devices: Any, **labels: Any) -> list[dict[str, Any]]:
    """Return a table's row of rejection rates for each device, starting with ``labels``."""
    return [
        {**labels, "device": device, **rejections([run[i] for run in runs])}
        for i, device in enumerate(devices)
    ]


def as_in_the_paper(study: Study) -> None:
    """Tabulate the size and power under the paper's two mechanisms of missingness."""
    rows = []
    for mechanism in ("MCAR", "MAR"):
        for m in (10, 30):
            for measure, effect, count in (("size", 0, 3000), ("power", EFFECT, 400)):
                runs = study.replicate(pvalues, count, mechanism, m, effect, DEVICES)
                rows += by_device(runs, DEVICES, measure=measure, data=mechanism, m=m)
    runs = study.replicate(pvalues, 2000, "MAR", 30, 0, ["lr"], False)
    rows += by_device(runs, ["lr"], measure="size", data="MAR, y left out", m=30)
    study.table("regression", sorted(rows, key=lambda row: row["measure"] == "power"))


def one_column(study: Study) -> None:
    """Tabulate the size and power when a single covariate has all the missing values."""
    rows = []
    for measure, effect, count in (("size", 0, 4000), ("power", EFFECT, 1000)):
        for m in (5, 10, 30):
            runs = study.replicate(pvalues, count, "one column", m, effect, ["lr"])
            rows.append({"measure": measure, "m": m, **rejections([run[0] for run in runs])})
    study.table("regression_one_column", rows)


def across_m(study: Study) -> None:
    """Tabulate and plot the size and power against the number of imputations."""
    figure, axes = panels(2)
    rows = []
    for ax, (measure, effect, count) in zip(
        axes, (("size", 0, 2000), ("power", EFFECT, 400)), strict=True
    ):
        part = []
        for m in (2, 4, 8, 16, 32, 64, 128):
            runs = study.replicate(pvalues, count // max(m // 32, 1), "MAR", m, effect, ["lr"])
            part.append({"measure": measure, "m": m, **rejections([run[0] for run in runs])})
        draw_tests(ax, pd.DataFrame(part), "m", None if effect else 5)
        ax.set(ylabel=f"{measure} at 5% (%)")
        rows += part
    axes[0].legend()
    study.table("regression_by_m", rows)
    study.save("regression", figure)


def small_samples(study: Study) -> None:
    """Tabulate the size for small n."""
    rows = [
        row
        for n in (30, 60, 150)
        for row in by_device(study.replicate(small_sample_pvalues, 2000, n), DEVICES, n=n)
    ]
    study.table("regression_small_n", rows)


def main() -> None:
    study = Study(__doc__)
    for part in (as_in_the_paper, one_column, across_m, small_samples):
        part(study)


if __name__ == "__main__":
    main()
