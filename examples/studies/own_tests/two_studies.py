"""Combine two studies' p-value functions for one log odds ratio, by Fisher's method."""

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import combine_pvalues
from sklearn.linear_model import LogisticRegression

from sksmi import StackedMITest
from sksmi.devices import LikelihoodRatio
from sksmi.inference import pvalue_function

TRUTH = 0.5


def simulate(n: int, rng: np.random.Generator) -> pd.DataFrame:
    dose, age = rng.standard_normal((2, n))
    cured = rng.random(n) < expit(TRUTH * dose - 0.3 * age)
    return pd.DataFrame(
        {"dose": np.where(rng.random(n) < 0.3, np.nan, dose), "age": age, "cured": cured}
    )


def main() -> None:
    rng = np.random.default_rng(0)
    values = np.linspace(0, 1, 101)
    test = StackedMITest(LogisticRegression(C=np.inf), LikelihoodRatio(["dose"]), random_state=0)
    curves = {
        f"study of {n}": pvalue_function(test, simulate(n, rng), "cured", values=values)
        for n in (500, 700)
    }
    curves["combined"] = np.array(
        [combine_pvalues(pair).pvalue for pair in zip(*curves.values(), strict=True)]
    )
    for name, pvalues in curves.items():
        low, high = values[pvalues >= 0.05][[0, -1]]
        print(f"{name}: 95% interval from {low:.2f} to {high:.2f}")
    assert 0 < low < TRUTH < high < 1


if __name__ == "__main__":
    main()
