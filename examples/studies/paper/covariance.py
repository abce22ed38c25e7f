"""Size and power of the test that a covariance matrix is the identity, with k = 6, 10 and 15.

n is 400. A second table has the size for k = 15 with n = 4,000.
"""

import numpy as np
import pandas as pd
from _models import drop_out, impute_monotone
from _study import Study, draw_tests, panels, rejections

from sksmi import StackedMITest
from sksmi.devices import Covariance
from sksmi.inference import compare_tests


def pvalues(
    rng: np.random.Generator, p: int, m: int, correlation: float, n: int = 400
) -> pd.Series:
    """Return each test's p-value on one sample of p equally correlated normal columns."""
    X = (
        1
        + np.sqrt(1 - correlation) * rng.standard_normal((n, p))
        + np.sqrt(correlation) * rng.standard_normal((n, 1))
    )
    imputations = impute_monotone(rng, drop_out(rng, X, 1.25, -0.5), m)
    return compare_tests(StackedMITest(device=Covariance(np.eye(p))), imputations)["pvalue"]


def main() -> None:
    """Tabulate and plot the size and power, and tabulate the size in larger samples."""
    study = Study(__doc__)
    rows = [
        {
            "measure": measure,
            "m": m,
            "k": p * (p + 1) // 2,
            **rejections(study.replicate(pvalues, count, p, m, correlation)),
        }
        for measure, correlation, count in (("size", 0, 4000), ("power", 0.12, 500))
        for m in (10, 30)
        for p in (3, 4, 5)
    ]
    figure, axes = panels(4, width=2.8)
    groups = study.table("covariance", rows).groupby(["measure", "m"], sort=False)
    for ax, ((measure, m), part) in zip(axes, groups, strict=True):
        draw_tests(ax, part, "k", 5 if measure == "size" else None)
        ax.set(title=f"m = {m}", ylabel=f"{measure} at 5% (%)")
    axes[0].legend()
    study.save("covariance", figure)

    larger = {m: study.replicate(pvalues, 4000, 5, m, 0, 4000) for m in (10, 30)}
    study.table("covariance_large_n", ({"m": m, **rejections(p)} for m, p in larger.items()))


if __name__ == "__main__":
    main()
