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
    """Return ``count`` random vectors of odds of missing information, by name."""
    rng = np.random.default_rng(2022)
    configurations = {}
    for number in range(count):
        k = rng.integers(2, 21)
        shape = rng.choice([0.2, 1, 5])
        mean = rng.uniform(0.1, 1.5)
        configurations[f"random {number}"] = rng.gamma(shape, mean / shape, k).round(2).tolist()
    return configurations


def sizes(study: Study) -> None:
    """Tabulate the limiting size for each configuration of odds, and its range over them."""
    rows = []
    for kind, configurations in (("listed", CONFIGURATIONS), ("held out", held_out(30))):
        for m in (5, 10, 30):
            for name, odds in list(configurations.items())[:: 15 if study.quick else 1]:
                size_at_5, size_at_1 = np.mean(
                    study.replicate(adaptive_in_the_limit, 50, list(map(float, odds)), m), axis=0
                )
                rows.append({"set": kind, "m": m, "odds": name, "5%": size_at_5, "1%": size_at_1})
    table = study.table("adaptive_size", rows, 2)
    ranges = table.groupby(["set", "m"], sort=False)[["5%", "1%"]].agg(
        lambda values: f"{values.min():.2f}–{values.max():.2f}"
    )
    study.table("adaptive_size_range", ranges.reset_index().to_dict("records"))


def glm_pvalues(rng: np.random.Generator, family: str, m: int) -> dict[str, float]:
    """Test three null covariates beside a real one. One is 60% missing, and one 15%."""
    X = autoregressive(rng, 1000, 4)
    eta = 0.4 * X[:, 0]
    if family == "Poisson":
        y = rng.poisson(np.exp(eta))
    else:
        y = rng.random(1000) < stats.logistic.cdf(eta)
    missing_mask = rng.random((1000, 2)) < stats.logistic.cdf(0.5 * X[:, :1] + [-1.8, 0.4])
    X[:, 2:][missing_mask] = np.nan
    imputations = MultipleImputer(m, max_iter=3, random_state=rng).fit_transform(X, y)
    tests = {"T4 (LR)": StackedMITest(MODELS[family], LikelihoodRatio([1, 2, 3]))}
    for device in (LikelihoodRatio, Wald, Score):
        tests[device.__name__] = StackedMITest(MODELS[family], device([1, 2, 3]), method="adaptive")
    return {name: test.fit(imputations, y).pvalue_ for name, test in tests.items()}


def linear_pvalues(rng: np.random.Generator, case: str, m: int, effect: float) -> pd.Series:
    """Five independent covariates, all tested, with n = 1,000.

    With "equal odds", half of y is missing and every slope is ``effect``. Otherwise the last
    covariate is 75% missing, and it alone has a slope: the worst case for the adaptive test.
    """
    X = rng.standard_normal((1000, 5))
    noise = rng.standard_normal(1000)
    if case == "equal odds":
        data = np.column_stack([X, effect * X.sum(axis=1) + noise])
        y_column = 5
        data[:500, -1] = np.nan
    else:
        data = np.column_stack([effect * X[:, -1] + noise, X])
        y_column = 0
        data[:750, -1] = np.nan
    imputations = impute_monotone(rng, data, m)
    return compare_tests(StackedMITest(LinearRegression()), imputations, y_column)["pvalue"]


def main() -> None:
    """Tabulate the limiting size, the size and power in linear models, and the size in GLMs."""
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
