"""Pool a mixed model from statsmodels, and test a factor of three levels, on simulated data."""

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

from sksmi import MultipleImputer
from sksmi.inference import pool

PATIENTS = 150
VISITS = 4


def simulate() -> pd.DataFrame:
    """One row for each patient, who may drop out after a low score."""
    rng = np.random.default_rng(0)
    arm = np.arange(PATIENTS) % 3
    scores = (
        0.5 * arm[:, None] + rng.normal(size=(PATIENTS, 1)) + rng.normal(size=(PATIENTS, VISITS))
    )
    leaves = rng.random((PATIENTS, VISITS - 1)) < np.where(scores[:, :-1] < 0, 0.3, 0.1)
    scores[:, 1:][leaves.cumsum(axis=1) > 0] = np.nan
    return (
        pd.DataFrame(scores)
        .add_prefix("score")
        .assign(arm=np.take(["placebo", "low", "high"], arm))
    )


def main() -> None:
    # With the visits side by side, the imputer keeps the correlation within a patient.
    imputations = MultipleImputer(10, random_state=0).fit_transform(simulate())
    fits = []
    for imputed in imputations.datasets:
        long = pd.wide_to_long(
            imputed.reset_index(names="patient"), "score", "patient", "visit"
        ).reset_index()
        fits.append(smf.mixedlm("score ~ arm + visit", long, groups="patient").fit())
    pooled = pool(fits, complete_df="auto")
    # "patient Var" is the variance between patients. It has limits, but no test against zero.
    print(pooled.summary().round(3).to_string())
    arm = pooled.test("arm")
    print(f"\narm: F({arm.df[0]:.1f}, {arm.df[1]:.0f}) = {arm.statistic:.2f}, p = {arm.pvalue:.2g}")


if __name__ == "__main__":
    main()
