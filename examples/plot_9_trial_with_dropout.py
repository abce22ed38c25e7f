"""
A trial with dropout
====================

Does adding didanosine to zidovudine raise the CD4 count after 96 weeks? In the trial ACTG 175,
over a third of the patients have no count at that time, above all those who stopped their
treatment. We estimate the effect for everyone who was randomised, and then ask how far it
rests on the imputations.
"""

# %%
from importlib.resources import files

import pandas as pd
from matplotlib import pyplot
from sklearn.linear_model import LinearRegression

from sksmi import MultipleImputer, PooledEstimator, inference, plotting

names = {"arms": "combination", "cd40": "week_0", "cd420": "week_20", "cd496": "week_96"}
trial = pd.read_csv(files("lifelines.datasets") / "ACTG175.csv").query("arms <= 1")
trial = trial.rename(columns=names)[[*names.values(), "age", "karnof", "symptom", "offtrt"]]
print(trial.groupby(trial["week_96"].isna().rename("dropped_out")).mean().round(2).to_string())

# %%
# The model adjusts for the baseline count alone. The count at week 20, and whether the patient
# stopped the treatment, come after randomisation and do not belong in it. But they say much about
# the missing counts, so they stay in the table, as *auxiliary variables* for the imputer.
formula = "week_96 ~ combination + week_0"
imputer = MultipleImputer(30, model=LinearRegression(), formula=formula, random_state=0)
imputations = imputer.fit_transform(trial)
model = PooledEstimator(LinearRegression(), formula=formula, cov="robust", imputer=imputer)
table = model.fit(imputations).summary(mc_error=True, complete_cases=True)
print(table.loc["combination"].round(2))

# %%
# That assumes that patients who left did as well as similar patients who stayed. No data can check
# it. So lower the imputed counts, in the combination arm only, until the conclusion changes.
shifted = inference.sensitivity(
    model, trial, column="week_96", shifts=range(-200, 1, 25), where=trial["combination"] == 1
)

figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
plotting.ImputedValuesDisplay.from_imputations(imputations, "week_96", ax=left)
plotting.SensitivityDisplay(shifted, term="combination").plot(right)
pyplot.show()

# %%
# On the left, the imputed counts are lower than the observed ones, since many of those patients
# had stopped their treatment. On the right, the dotted line is the tipping point: the benefit is no
# longer significant if the combination arm's missing counts were lower by that much, and the other
# arm's were not. Whether that is plausible is a question for the clinic.
#
# This table has one row for each patient. For one row for each visit, see
# :doc:`the page on imputation </imputation>`.
