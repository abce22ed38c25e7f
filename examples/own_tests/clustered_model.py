"""Bring a test with cluster-robust errors. ``cluster`` keeps the copies of a school apart."""

import numpy as np
import pandas as pd
import statsmodels.api as sm

from sksmi import StackedMITest
from sksmi.devices import FunctionDevice


def treatment_matters(X: pd.DataFrame) -> float:
    """Return the Wald statistic, without the small-sample factor, which would not scale."""
    options = {"groups": X["school"], "use_correction": False}
    fit = sm.OLS(X["score"], sm.add_constant(X["treated"])).fit(
        cov_type="cluster", cov_kwds=options
    )
    return fit.tvalues["treated"] ** 2


def impute(pupils: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Draw missing scores around each school's own mean, so that the clustering survives."""
    schools = pupils.groupby("school")["score"]
    residuals = (pupils["score"] - schools.transform("mean")).dropna()
    sigma = np.sqrt(np.sum(residuals**2) / rng.chisquare(len(residuals) - schools.ngroups))
    means = rng.normal(schools.mean(), sigma / np.sqrt(schools.count()))
    draws = pd.Series(rng.normal(means[pupils["school"]], sigma))
    return pupils.assign(score=pupils["score"].fillna(draws))


def main() -> None:
    rng, school = np.random.default_rng(0), np.repeat(np.arange(80), 12)
    score = 0.4 * (school % 2) + rng.normal(0, 0.5, 80)[school] + rng.standard_normal(960)
    pupils = pd.DataFrame({"school": school, "treated": school % 2, "score": score})
    device = FunctionDevice(treatment_matters, k=1, cluster="school")
    twice = pd.concat([pupils, pupils.assign(school=school + 80)], ignore_index=True)
    assert np.isclose(treatment_matters(twice), 2 * treatment_matters(pupils))

    pupils["score"] = pupils["score"].mask(rng.random(960) < 0.25)
    test = StackedMITest(device=device).fit([impute(pupils, rng) for _ in range(10)])
    print(test.summary())
    assert test.pvalue_ < 0.05 and test.mean_r_ > 0


if __name__ == "__main__":
    main()
