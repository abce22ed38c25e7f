"""
A Cox model, and its proportional hazards
=========================================

What predicts survival with advanced lung cancer? A quarter of these 228 patients lack a value that
the model needs. We fit a Cox model to all of them, and then use lifelines to check its main
assumption.
"""

# %%
# The imputer is given the model, so that its draws are compatible with it. Columns that the formula
# leaves out still help to impute.
import numpy as np
from lifelines import CoxPHFitter
from lifelines.datasets import load_lung
from matplotlib import pyplot

from sksmi import MultipleImputer, PooledEstimator, inference, plotting
from sksmi.models import CoxRegression

lung = load_lung()
patients = lung[["time", "status", "ph.karno", "pat.karno"]].assign(
    decades=lung["age"] / 10,
    female=lung["sex"] - 1,
    ecog=lung["ph.ecog"],
    calories_500=lung["meal.cal"] / 500,
    pounds_lost_10=lung["wt.loss"] / 10,
)
terms = ["decades", "female", "ecog", "calories_500", "pounds_lost_10"]
formula = "Surv(time, status) ~ decades + female + ecog + calories_500 + pounds_lost_10"

imputer = MultipleImputer(10, model=CoxRegression(), formula=formula, random_state=0)
imputations = imputer.fit_transform(patients)
cox = PooledEstimator(CoxRegression(), formula=formula).fit(imputations)
print(cox.summary(exponentiate=True).round(3).to_string())


# %%
# The model assumes that each hazard ratio is the same at all times. sksmi has no diagnostics for
# survival, but it pools any other library's fits. So we let lifelines fit the first six months and
# the time after them apart, on each imputation.
def fit_period(table, start, end):
    at_risk = table[table["time"] > start]
    period = at_risk[terms].assign(
        time=at_risk["time"].clip(upper=end), died=at_risk["status"] * (at_risk["time"] <= end)
    )
    return CoxPHFitter().fit(period, "time", "died")


early = [fit_period(table, 0, 182) for table in imputations.datasets]
late = [fit_period(table, 182, np.inf) for table in imputations.datasets]

# %%
# Under proportional hazards, the two periods have the same coefficients. Their estimates are
# independent, so the variance of a difference is the sum of the two variances.
pairs = list(zip(early, late, strict=True))
change = inference.pool(
    [second.params_ - first.params_ for first, second in pairs],
    [second.variance_matrix_ + first.variance_matrix_ for first, second in pairs],
)
print(change.summary()[["estimate", "pvalue"]].round(3))
print(f"All five at once: p = {change.test(terms).pvalue:.2f}")

# %%
fits = {
    "All times": cox,
    "First six months": inference.pool(early),
    "Later": inference.pool(late),
}
figure, panels = pyplot.subplots(
    1, 3, figsize=(11, 3.5), sharex=True, sharey=True, layout="constrained"
)
for axes, (title, fit) in zip(panels, fits.items(), strict=True):
    plotting.ForestDisplay.from_estimator(fit, exponentiate=True, ax=axes)
    axes.set(title=title, xlabel="Hazard ratio")
pyplot.show()

# %%
# The joint test finds no clear change, though women's advantage seems to fade. Where a ratio does
# change, the single ratio on the left is an average over time.
# The imputations assume proportional hazards, so this check errs towards finding nothing in the
# columns with many missing values.
