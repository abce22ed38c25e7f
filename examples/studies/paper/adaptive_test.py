"""Size and power of the adaptive test as n goes to infinity, and its size in GLMs.

In the limit, z and the imputations' deviations are normal, so the test is run on draws of those.
"Held out" are random configurations that played no part in its development.
"""

import numpy as np
import pandas as pd
from _models import CONFIGURATIONS, adaptive_in_the_limit, autoregressive, impute_monotone
from _study import Study, rejections
from scipy import stats
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor

from sksmi import MultipleImputer, StackedMITest
from sksmi.devices import LikelihoodRatio, Score, Wald
from sksmi.inference import compare_tests

MODELS = {"logistic": LogisticRegression(C=np.inf), "Poisson": PoissonRegressor(alpha=0)}


def held_out(count: int) -> dict[str, list[float]]:
    rng, found = np.random.default_rng(2022), {}
    for number in range(count):
        k, shape, mean = rng.integers(2, 21), rng.choice([0.2, 1, 5]), rng.uniform(0.1, 1.5)
        found[f"random {number}"] = rng.gamma(shape, mean / shape, k).round(2).tolist()
    return found


def sizes(study: Study) -> None:
    rows = []
    for kind, named in (("listed", CONFIGURATIONS), ("held out", held_out(30))):
        for m in (5, 10, 30):
            for name, odds in list(named.items())[:: 15 if study.quick else 1]:
                five, one = np.mean(
                    study.replicate(adaptive_in_the_limit, 50, list(map(float, odds)), m), axis=0
                )
                rows.append({"set": kind, "m": m, "odds": name, "5%": five, "1%": one})
    table = study.table("adaptive_size", rows, 2)
    ranges = table.groupby(["set", "m"], sort=False)[["5%", "1%"]].agg(
        lambda v: f"{v.min():.2f}–{v.max():.2f}"
    )
    study.table("adaptive_size_range", ranges.reset_index().to_dict("records"))


def glm_pvalues(rng: np.random.Generator, family: str, m: int) -> dict[str, float]:
    """One real covariate and three null ones, of which one is 60% missing and one 15%."""
    X = autoregressive(rng, 1000, 4)
    eta = 0.4 * X[:, 0]
    y = (
        rng.poisson(np.exp(eta))
        if family == "Poisson"
        else rng.random(1000) < stats.logistic.cdf(eta)
    )
    X[:, 2:][rng.random((1000, 2)) < stats.logistic.cdf(0.5 * X[:, :1] + [-1.8, 0.4])] = np.nan
    copies = MultipleImputer(m, max_iter=3, random_state=rng).fit_transform(X, y)
    found = {
        "T4 (LR)": StackedMITest(MODELS[family], LikelihoodRatio([1, 2, 3])).fit(copies, y).pvalue_
    }
    for device in (LikelihoodRatio, Wald, Score):
        test = StackedMITest(MODELS[family], device([1, 2, 3]), method="adaptive")
        found[device.__name__] = test.fit(copies, y).pvalue_
    return found


def linear_pvalues(rng: np.random.Generator, case: str, m: int, effect: float) -> pd.Series:
    """Five independent covariates, all tested, with n = 1,000.

    With "equal odds", half of y is missing and every slope is ``effect``. Otherwise the last
    covariate is 75% missing, and it alone has a slope: the worst case for the adaptive test.
    """
    X, noise = rng.standard_normal((1000, 5)), rng.standard_normal(1000)
    if case == "equal odds":
        data, y = np.column_stack([X, effect * X.sum(axis=1) + noise]), 5
        data[:500, -1] = np.nan
    else:
        data, y = np.column_stack([effect * X[:, -1] + noise, X]), 0
        data[:750, -1] = np.nan
    return compare_tests(StackedMITest(LinearRegression()), impute_monotone(rng, data, m), y)[
        "pvalue"
    ]


def main() -> None:
    study = Study(__doc__)
    sizes(study)
    rows = [
        {
            "case": case,
            "m": m,
            "measure": measure,
            **rejections(study.replicate(linear_pvalues, count, case, m, size)),
        }
        for case, effect in (("equal odds", 0.065), ("effect where missing", 0.17))
        for m in (10, 30)
        for measure, size, count in (("size", 0, 3000), ("power", effect, 1000))
    ]
    study.table("adaptive_power", rows)
    runs = {family: study.replicate(glm_pvalues, 3000, family, 10) for family in MODELS}
    study.table("adaptive_glm_size", ({"model": f, **rejections(p)} for f, p in runs.items()))


if __name__ == "__main__":
    main()
