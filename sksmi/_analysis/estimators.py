"""Read the model that a scikit-learn estimator stands for.

Each kind of estimator has one entry here, or beside its class: ``@specify.register``.
"""

from collections.abc import Callable, Collection
from copy import copy
from dataclasses import dataclass, replace
from functools import partial, singledispatch
from inspect import getattr_static

import numpy as np
from sklearn import linear_model
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline

from sksmi._analysis.analysis import Analysis
from sksmi._analysis.response import Response, read_amounts, read_classes
from sksmi._glm.families import LINEAR, Poisson, Tweedie
from sksmi._options import check_option
from sksmi._typing import Columns, Estimator
from sksmi.exceptions import SMIWarning

_SUPPORTED = (
    "LinearRegression(), LogisticRegression(C=np.inf), PoissonRegressor(alpha=0), "
    "GammaRegressor(alpha=0), TweedieRegressor(alpha=0), a model of sksmi.models, or a Pipeline "
    "that ends in one"
)
_METHODS = ("fit", "predict", "predict_proba", "decision_function")


@dataclass(frozen=True)
class Specification:
    """The model of an estimator."""

    read_response: Callable[[Analysis], Response] | None
    """None if the engine has no model for the estimator."""
    intercept: bool
    objection: str | None = None
    """What makes a classical test invalid, such as a penalty, and how to mend it."""
    family: Tweedie | None = None
    """The link and the variance of a model for numbers."""
    transformer: Pipeline | None = None
    """The steps of a pipeline before the model."""
    strata: Columns = None
    kind: str | None = None
    """'Cox' or 'ordinal', for the models that scikit-learn lacks."""


_UNKNOWN = Specification(
    read_response=None,
    intercept=True,
    objection=(
        f"is not a GLM without a penalty, so it has no classical test. Pass {_SUPPORTED}; or bring "
        "your own test as a FunctionDevice."
    ),
)


def read_estimator(estimator: Estimator) -> Specification:
    """Return the specification of an estimator that has classical tests, or refuse it."""
    if objection := objection_to(estimator):
        raise ValueError(objection)
    transformer, model = split_pipeline(estimator)
    return replace(specify(model), transformer=transformer)


def objection_to(estimator: Estimator) -> str | None:
    """Return the reason why an estimator has no classical tests, or None if it has them."""
    model = split_pipeline(estimator)[1]
    if estimator is None:
        return f"This device needs an estimator for its model. Pass {_SUPPORTED}."
    if isinstance(model, type):
        return f"estimator is a class. Pass an instance: {model.__name__}()."
    objection = specify(model).objection
    return objection and f"{type(model).__name__} {objection}"


def registered_class(model: Estimator) -> type:
    """Return the class by which `specify` knows a model: the model's own, or a base of it."""
    return next(cls for cls in type(model).__mro__ if cls in specify.registry)


def overrides(estimator: Estimator, methods: Collection[str] = _METHODS) -> bool:
    """Return True if one of these methods is not that of the class which the engine stands for."""
    model = split_pipeline(estimator)[1]
    parent = registered_class(model)
    return any(
        getattr_static(type(model), name, None) is not getattr_static(parent, name, None)
        for name in methods
    )


def check_subclass(estimator: Estimator, methods: Collection[str]) -> list[SMIWarning]:
    if not overrides(estimator, methods):
        return []
    message = (
        f"{type(split_pipeline(estimator)[1]).__name__} has its own {' or '.join(methods)}, but "
        "these numbers are those of its parent's model. If it changes that model, say so in a "
        "formula instead, or fit each imputation yourself and use inference.pool."
    )
    return [SMIWarning(message)]


class PreprocessingSteps(Pipeline):
    """The steps of a pipeline before its model.

    A Pipeline counts as fitted if its last step does, which a stateless transformer never shows.
    Here each step answers for itself when it is called, as it does in the user's pipeline.
    """

    def __sklearn_is_fitted__(self) -> bool:
        return True


def split_pipeline(estimator: Estimator) -> tuple[Pipeline | None, Estimator]:
    """Return the steps before the last one, flattened but not copied, and the last step."""
    steps = []
    while isinstance(estimator, Pipeline):
        steps += [step for _, step in estimator.steps[:-1] if step not in (None, "passthrough")]
        estimator = estimator.steps[-1][1]
    named = [(f"step{i}", step) for i, step in enumerate(steps)]
    return PreprocessingSteps(named) if steps else None, estimator


def with_last_step(estimator: Estimator, model: Estimator) -> Estimator:
    """Return a pipeline that shares all its steps with this one, except the last."""
    if not isinstance(estimator, Pipeline):
        return model
    *steps, (name, last) = estimator.steps
    pipeline = copy(estimator)
    pipeline.steps = [*steps, (name, with_last_step(last, model))]
    return pipeline


def intercept_switches(model: Estimator) -> dict[str, bool]:
    """Return the ``fit_intercept`` parameters of a model and of any models that it wraps."""
    parameters = model.get_params() if isinstance(model, BaseEstimator) else {}
    return {
        key: value for key, value in parameters.items() if key.split("__")[-1] == "fit_intercept"
    }


def has_intercept(model: Estimator) -> bool:
    """Return True unless the model, or every model that it wraps, has no intercept."""
    switches = intercept_switches(model)
    return any(switches.values()) if switches else bool(getattr(model, "fit_intercept", True))


def read_family(estimator: Estimator) -> Tweedie | None:
    """Return the link and the variance of a model for numbers, with or without a penalty."""
    model = split_pipeline(estimator)[1]
    if isinstance(model, linear_model.Ridge):
        return LINEAR
    return specify(model).family


def is_cox(estimator: Estimator) -> bool:
    return specify(split_pipeline(estimator)[1]).kind == "Cox"


@singledispatch
def specify(estimator: Estimator) -> Specification:
    """Return an estimator's model. One that the engine lacks has an objection, and no response."""
    return _UNKNOWN


def _objection(problem: str, fix: str) -> str:
    """Word an objection, to follow the name of the estimator."""
    return f"{problem}, which invalidates the test. Set {fix}."


def _for_numbers(estimator: Estimator, family: Tweedie) -> Specification:
    """Specify a GLM for a numeric outcome, objecting to a constraint or a penalty."""
    objection = None
    if getattr(estimator, "positive", False):
        objection = _objection("constrains its coefficients", "positive=False")
    elif getattr(estimator, "alpha", 0) != 0:
        objection = _objection(f"has a penalty (alpha={estimator.alpha})", "alpha=0")
    return Specification(
        partial(read_amounts, family), bool(estimator.fit_intercept), objection, family
    )


specify.register(linear_model.LinearRegression, partial(_for_numbers, family=LINEAR))
specify.register(linear_model.PoissonRegressor, partial(_for_numbers, family=Poisson()))
specify.register(
    linear_model.GammaRegressor, partial(_for_numbers, family=Tweedie(2, log_link=True))
)


@specify.register(linear_model.Ridge)
@specify.register(linear_model.ElasticNet)  # and so Lasso
def _penalised_least_squares(estimator: Estimator) -> Specification:
    """With alpha=0 these are ordinary least squares."""
    return _UNKNOWN if np.any(estimator.alpha) else _for_numbers(estimator, LINEAR)


@specify.register(linear_model.TweedieRegressor)
def _tweedie(estimator: Estimator) -> Specification:
    check_option("link", estimator.link, ("auto", "identity", "log"))
    power = float(estimator.power)
    if 0 < power < 1:
        raise ValueError(f"No Tweedie distribution has power={power}. Use 0, or 1 or more.")
    log_link = power > 0 if estimator.link == "auto" else estimator.link == "log"
    return _for_numbers(estimator, Tweedie(power, log_link))


@specify.register(linear_model.LogisticRegression)
def _logistic(estimator: Estimator) -> Specification:
    """Specify a logistic model, objecting to whatever makes it no maximum-likelihood fit."""
    if isinstance(estimator, linear_model.LogisticRegressionCV):
        return _UNKNOWN
    objection = None
    if np.inf != estimator.C and getattr(estimator, "penalty", "l2") is not None:
        objection = _objection(f"has a penalty (C={estimator.C})", "C=np.inf")
    elif estimator.class_weight is not None:
        objection = _objection("has a class_weight", "class_weight=None")
    elif getattr(estimator, "multi_class", None) == "ovr":
        objection = _objection("fits each class against the rest", "multi_class='multinomial'")
    return Specification(read_classes, bool(estimator.fit_intercept), objection)
