"""
A risk score, from selection to equation
========================================

What is the chance that a patient's HIV infection progresses within two years? We want a short
equation, and an honest account of how well it works. The data are from the trial ACTG 175, and
come with lifelines. Their baseline columns are complete, so we hide a fifth of three measurements.
"""

# %%
from importlib.resources import files

import numpy as np
import pandas as pd
from matplotlib import pyplot
from sklearn.calibration import CalibrationDisplay
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import RocCurveDisplay, brier_score_loss
from sklearn.model_selection import cross_val_predict
from sklearn.pipeline import make_pipeline

from sksmi import StepwiseFDRSelector

trial = pd.read_csv(files("lifelines.datasets") / "ACTG175.csv")
# For brevity we drop those who left early without an event. A Cox model would keep them.
trial = trial.query("cens == 1 or days > 730")
y = trial["days"] <= 730
names = {
    "age": "age",
    "wtkg": "weight",
    "gender": "male",
    "hemo": "haemophilia",
    "drugs": "injected_drugs",
    "karnof": "karnofsky",
    "symptom": "symptoms",
    "str2": "treated_before",
    "treat": "new_treatment",
    "cd40": "cd4",
    "cd80": "cd8",
}
X = trial[list(names)].rename(columns=names)

rng = np.random.default_rng(0)
for column in ["weight", "cd4", "cd8"]:
    X[column] = X[column].mask(rng.random(len(X)) < 0.2)

# %%
# Validate the *whole* pipeline, so that each fold imputes and selects for itself. Selecting on all
# the rows first, and then validating only the last model, gives a score that is too good.
selector = StepwiseFDRSelector(alpha=0.1, random_state=0)
pipeline = make_pipeline(selector, LogisticRegression(C=np.inf, solver="newton-cholesky"))
risk = cross_val_predict(pipeline, X, y, cv=5, method="predict_proba")[:, 1]
print(f"Brier score: {brier_score_loss(y, risk):.3f}")
print(f"With the same risk for everyone: {y.var(ddof=0):.3f}")

# %%
# The ROC curve shows how well the score ranks patients. The calibration curve shows whether a
# stated risk of 30% comes true in 30% of them.
figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 4.5), layout="constrained")
RocCurveDisplay.from_predictions(y, risk, name="Score", plot_chance_level=True, ax=left)
CalibrationDisplay.from_predictions(y, risk, n_bins=8, strategy="quantile", name="Score", ax=right)
right.set(xlim=(0, 0.5), ylim=(0, 0.5), xlabel="Stated risk", ylabel="Share who progressed")
figure.suptitle("Cross-validated risk of progression within two years")
pyplot.show()

# %%
# The score to publish is the pipeline that is fitted on all the rows.
model = pipeline.fit(X, y)[-1]
print(f"log odds = {model.intercept_[0]:.3g}")
for name, coefficient in zip(selector.get_feature_names_out(), model.coef_[0], strict=True):
    print(f"    {coefficient:+.3g} × {name}")
print("risk = 1 / (1 + exp(−log odds))")

# %%
# The equation needs every one of its columns. For a patient who lacks one, the pipeline first
# fills it in from their other columns. Do not report p-values for these coefficients, since the
# same rows chose them: ``inference.selection_pvalues`` gives valid ones.
