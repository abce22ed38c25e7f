"""Bring a Cox model from statsmodels. Stacking makes ties, so they must be Breslow's."""

import numpy as np
import pandas as pd
from statsmodels.duration.hazard_regression import PHReg

from sksmi import MultipleImputer, StackedMITest
from sksmi.devices import FunctionDevice


def marker_matters(X: pd.DataFrame) -> float:
    """Return the partial likelihood ratio for the marker, given age."""
    null, full = (
        PHReg(X["time"], X[columns], X["died"], ties="breslow").fit().llf
        for columns in (["age"], ["age", "marker"])
    )
    return 2 * (full - null)


def main() -> None:
    rng, n = np.random.default_rng(0), 200
    age, marker = rng.standard_normal((2, n))
    death, censoring = rng.exponential(np.exp(-0.5 * age - 0.5 * marker)), rng.exponential(2, n)
    X = pd.DataFrame(
        {
            "age": age,
            "marker": marker,
            "time": np.minimum(death, censoring),
            "died": death < censoring,
        }
    ).sort_values("time")
    assert np.isclose(marker_matters(pd.concat([X] * 2)), 2 * marker_matters(X))

    # The event and the Nelson-Aalen cumulative hazard stand for the outcome when imputing.
    X["hazard"] = np.cumsum(X["died"] / np.arange(n, 0, -1))
    X["marker"] = X["marker"].mask(rng.random(n) < 0.25)
    test = StackedMITest(
        device=FunctionDevice(marker_matters, k=1),
        imputer=MultipleImputer(10, method="pmm", max_iter=1),
        random_state=0,
    ).fit(X)
    print(test.summary())
    assert test.pvalue_ < 0.05


if __name__ == "__main__":
    main()
