"""Read the model that a scikit-learn estimator stands for."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn import linear_model
from sklearn.pipeline import Pipeline

from sksmi._data.sample import first_offence
from sksmi._data.variable import Variable
from sksmi._glm.families import LINEAR, Binomial, Family, Multinomial, Poisson, Tweedie
from sksmi._options import check_option, listing

_SUPPORTED = (
    "LinearRegression(), LogisticRegression(C=np.inf), PoissonRegressor(alpha=0), "
    "GammaRegressor(alpha=0), TweedieRegressor(alpha=0), or a Pipeline that ends in one"
)
_MAX_CLASSES = 100


@dataclass(frozen=True)
class Specification:
    """An unpenalised GLM."""

    family: Family | None
    """None for a logistic model, whose family depends on the number of classes."""
    intercept: bool
    transformer: Any
    """The steps of a pipeline before the model, or None."""


def read_estimator(estimator: Any) -> Specification:
    steps = []
    while isinstance(estimator, Pipeline):
        steps += [step for _, step in estimator.steps[:-1] if step not in (None, "passthrough")]
        estimator = estimator.steps[-1][1]
    transformer = Pipeline([(f"step{i}", step) for i, step in enumerate(steps)]) if steps else None
    return Specification(_family(estimator), bool(estimator.fit_intercept), transformer)


def _family(estimator: Any) -> Family | None:
    if estimator is None:
        raise ValueError(f"This device needs an estimator for its model. Pass {_SUPPORTED}.")
    if isinstance(estimator, type):
        raise ValueError(f"estimator is a class. Pass an instance: {estimator.__name__}().")
    name = type(estimator).__name__

    def refuse(problem: str, fix: str) -> ValueError:
        return ValueError(f"{name} {problem}, which invalidates the test. Set {fix}.")

    if isinstance(estimator, linear_model.LinearRegression):
        if estimator.positive:
            raise refuse("constrains its coefficients", "positive=False")
        return LINEAR
    if isinstance(estimator, linear_model.LogisticRegression) and hasattr(estimator, "C"):
        if np.inf != estimator.C and getattr(estimator, "penalty", "l2") is not None:
            raise refuse(f"has a penalty (C={estimator.C})", "C=np.inf")
        if estimator.class_weight is not None:
            raise refuse("has a class_weight", "class_weight=None")
        if getattr(estimator, "multi_class", None) == "ovr":
            raise refuse("fits each class against the rest", "multi_class='multinomial'")
        return None
    if isinstance(estimator, linear_model.PoissonRegressor):
        family: Family = Poisson()
    elif isinstance(estimator, linear_model.GammaRegressor):
        family = Tweedie(2, log_link=True)
    elif isinstance(estimator, linear_model.TweedieRegressor):
        check_option("link", estimator.link, ("auto", "identity", "log"))
        power = float(estimator.power)
        if 0 < power < 1:
            raise ValueError(f"No Tweedie distribution has power={power}. Use 0, or 1 or more.")
        family = Tweedie(power, power > 0 if estimator.link == "auto" else estimator.link == "log")
    else:
        raise ValueError(
            f"{name} is not a GLM without a penalty, so it has no classical test. Pass "
            f"{_SUPPORTED}; or bring your own test as a FunctionDevice."
        )
    if estimator.alpha != 0:
        raise refuse(f"has a penalty (alpha={estimator.alpha})", "alpha=0")
    return family


def read_outcome(family: Family | None, y: Variable) -> tuple[Family, Variable, list[Any]]:
    """Return the family, y as numbers or class codes, and the classes."""
    if family is None:
        return _read_classes(y)
    y = y.numeric(f"y of a {family.name} model")
    assert isinstance(family, Tweedie)
    if family.power >= 1:
        rule, is_bad = (
            ("positive", np.less_equal) if family.power >= 2 else ("non-negative", np.less)
        )
        if offence := first_offence(y, lambda values: is_bad(values, 0)):
            raise ValueError(
                f"y must be {rule} for a {family.name} model. {offence[0]} has {offence[1]} "
                f"value(s) out of range, such as {offence[2]:g}. Correct them, impute y by a "
                "method that respects its range, or choose another family."
            )
    return family, y, []


def _read_classes(y: Variable) -> tuple[Family, Variable, list[Any]]:
    if y.levels is None and (offence := first_offence(y, lambda values: values % 1 != 0)):
        raise ValueError(
            f"Unknown label type: y must hold class labels for a logistic model. {offence[0]} has "
            f"continuous values such as {offence[2]:g}. Impute y as a category, or use a regressor."
        )
    y = y.categorical()
    assert y.levels is not None
    classes = y.levels.tolist()
    if not 2 <= len(classes) <= _MAX_CLASSES:
        raise ValueError(
            f"y has {len(classes)} class(es) ({listing(classes)}), but a logistic model needs "
            f"2 to {_MAX_CLASSES}. Check y, or use a regressor."
        )
    return Binomial() if len(classes) == 2 else Multinomial(len(classes)), y, classes
