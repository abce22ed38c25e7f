"""Analyses of fixed imputations, whose labels and numbers a release has promised."""

from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from sksmi import PooledEstimator, StackedMITest, StepwiseSMISelector, SurveyDesign, inference
from sksmi.devices import Score, Wald
from sksmi.models import CoxRegression, OrdinalRegression

LONG = pd.read_csv(Path(__file__).parents[1] / "r" / "models.csv")
FRAMES = [f.drop(columns=".imp").reset_index(drop=True) for _, f in LONG.groupby(".imp")]
LINEAR = LinearRegression()
LOGISTIC = LogisticRegression(C=np.inf)
DESIGN = SurveyDesign(cluster="psu", strata="stratum")
FITS = {
    "linear": (LINEAR, "linear ~ cr(b, df=4) + a * g + C(count, Treatment(2))", {}),
    "no intercept": (LINEAR, "linear ~ 0 + g + scale(b) + bs(a, df=4) + I(a > 0)", {}),
    "logistic": (LOGISTIC, "logistic ~ a + b:g", {"sample_weight": "count"}),
    "multinomial": (LOGISTIC, "grade ~ a + b", {}),
    "poisson": (PoissonRegressor(alpha=0), "grade ~ b + g", {"offset": "o"}),
    "cox": (CoxRegression(strata="stratum"), "Surv(time, status) ~ a + np.exp(b / 4) + g", {}),
    "ordinal": (OrdinalRegression(), "grade ~ a + b + g", {}),
}


def results():
    """Return each result by name, as labels and numbers."""
    outputs = {}
    for name, (model, formula, vectors) in FITS.items():
        pooled = PooledEstimator(model, formula=formula).fit(FRAMES, **vectors)
        offset = {key: value for key, value in vectors.items() if key == "offset"}
        outputs[f"{name}: table"] = pooled.summary()
        predict = getattr(pooled, "predict_proba", pooled.predict)
        outputs[f"{name}: predictions"] = predict([f.head(4) for f in FRAMES], **offset)
        outputs[f"{name}: score"] = pooled.score(FRAMES, **offset)
        outputs[f"{name}: first fit"] = pooled.estimators_[0].coef_
        for method in ("smi", "adaptive"):
            test = StackedMITest(model, formula=formula, method=method)
            outputs[f"{name}: {method}"] = inference.term_tests(test, FRAMES, **vectors)
        selector = StepwiseSMISelector(model, formula=formula).fit(FRAMES, **vectors)
        outputs[f"{name}: path"] = selector.history_.set_index(["group", "action"])
        outputs[f"{name}: chosen"] = selector.transform(FRAMES[0].head(2)).T
        outputs[f"{name}: formula"] = pd.Series(0, [selector.formula_])
    cox = PooledEstimator(FITS["cox"][0], formula=FITS["cox"][1]).fit(FRAMES)
    outputs["curves"] = cox.predict_survival_function(FRAMES[0].iloc[[0, 100]], [2, 9]).T
    survey = PooledEstimator(LOGISTIC, formula="logistic ~ b + g", cov=DESIGN)
    inside = [f.assign(w=f["w"] * (f["psu"] > 1)) for f in FRAMES]
    outputs["subpopulation"] = survey.fit(inside, sample_weight="w").summary()
    plain = [f[["a", "b", "g", "linear"]] for f in FRAMES]
    for device in (Wald(["b", "g"], cov="robust"), Score(["b", "g"])):
        test = StackedMITest(LINEAR, device)
        outputs[repr(device)] = inference.compare_tests(test, plain, "linear")
    for name, model, columns in [
        ("ridge", Ridge(), ["a", "b", "g"]),
        ("scaled", make_pipeline(StandardScaler(), LINEAR), ["a", "b"]),
        ("redundant", make_pipeline(OneHotEncoder(), LINEAR), ["stratum", "psu"]),
    ]:
        X = [f[columns] for f in FRAMES]
        pooled = PooledEstimator(model).fit(X, FRAMES[0]["linear"])
        outputs[f"{name}: predictions"] = pooled.predict(X[0].head(3))
    outputs["redundant: slopes"] = pooled.estimators_[0][-1].coef_
    if hasattr(inference, "effects"):
        outputs |= _since_6892503()
    return {name: _plain(result) for name, result in outputs.items()}


def _since_6892503():
    outputs = {}
    for name in ("no intercept", "logistic", "cox", "ordinal"):
        model, formula, vectors = FITS[name]
        pooled = PooledEstimator(model, formula=formula)
        for contrast in (None, "difference"):
            outputs[f"{name}: effects, {contrast}"] = inference.effects(
                pooled, FRAMES, column="b", values=[-1, 1], contrast=contrast, by="g", **vectors
            )
        outputs[f"{name}: mean slopes"] = pooled.fit(FRAMES, **vectors).coef_
    selector = StepwiseSMISelector(LINEAR, formula="linear ~ a + b + g", method="adaptive")
    outputs["after selection"] = inference.selection_pvalues(
        selector, FRAMES, n_splits=3, random_state=0
    )
    return outputs


def _plain(result):
    labels = list(map(str, result.index)) if isinstance(result, pd.Series | pd.DataFrame) else []
    return [labels, [float(f"{x:.10g}") for x in np.ravel(np.asarray(result, dtype=float))]]
