"""Any other estimator is cloned, and fitted on each copy by its own method."""

import re
from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from sklearn import config_context
from sklearn.base import clone, is_classifier
from sklearn.compose import ColumnTransformer
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.model_selection import PredefinedSplit
from sklearn.pipeline import Pipeline

from sksmi._analysis.analysis import Analysis, stacked_rows
from sksmi._analysis.estimators import (
    has_intercept,
    intercept_switches,
    split_pipeline,
    with_last_step,
)
from sksmi._data.copies import Copies
from sksmi._data.dtypes import declares_categories
from sksmi._data.kinds import Kind, kind_of
from sksmi._data.levels import match_levels
from sksmi._data.tables import Container
from sksmi._data.variable import Variable
from sksmi._formula.coder import Coder
from sksmi._parallel import Workers
from sksmi._pooling.offsets import log_link_power
from sksmi._pooling.votes import Responses, mean_probabilities, predict_classes
from sksmi._regression.exact import mean, paired
from sksmi._sklearn import fit_with_routing
from sksmi._typing import Array, ColumnName, Estimator, Table

_REFUSED_SIGNS = {"lightgbm": '[]{}":,', "xgboost": "[]<"}
"""In the names of columns, such as "kind[b]"."""
_HAND_ON_FRAMES = "SearchCV|Calibrated|Threshold|TransformedTarget|Voting|Stacking|OneVsRest"
"""In the names of the wrappers that leave X as it is. The others make it an array of numbers."""
_CATEGORY_OPTIONS = "categorical_features", "categorical_feature"


class ByClones:
    def __init__(self, analysis: Analysis, workers: Workers) -> None:
        estimator, formula, X = analysis.estimator, analysis.formula, analysis.X
        if formula is None:
            native = _native(estimator, X)
            self._coder = Coder.of_columns(X, reference=has_intercept(estimator), native=native)
        else:
            analysis.check_complete(formula.columns)
            self._coder = Coder(formula, X, analysis.counts)
            if not formula.intercept:
                model = clone(split_pipeline(estimator)[1])
                model.set_params(**dict.fromkeys(intercept_switches(model), False))
                estimator = with_last_step(estimator, model)
        self._libraries = _other_libraries(estimator)
        columns = self._coder.build(X).variables if _reads_categories(estimator) else {}
        self._levels = {n: v.levels for n, v in columns.items() if declares_categories(v.dtype)}
        self._fixed = _names_to_keep(X, estimator, self._libraries)
        self._estimator, coded = estimator, replace(analysis, X=self._coded(X), estimator=estimator)
        self.estimators = workers.map(_fit_copy, coded, range(analysis.m), "Copies")

    def _coded(self, X: Copies) -> Copies:
        X = self._coder.build(X)
        sparse = {n: v for n, v in X.variables.items() if isinstance(v.dtype, pd.SparseDtype)}
        X = X.updated({name: replace(v, dtype=v.dtype.subtype) for name, v in sparse.items()})
        if self._levels:
            labels = {n: _as_fitted(n, X.column(n), own) for n, own in self._levels.items()}
            X = X.updated(labels).replace(container=Container("pandas"))
        return _for_other_libraries(X, self._fixed) if self._libraries else X

    @property
    def names(self) -> list[str]:
        """Of the columns that the last step was fitted on."""
        steps = split_pipeline(self.estimators[0])[0]
        if steps is not None:
            return list(steps.get_feature_names_out())
        return [name if isinstance(name, str) else f"x{name}" for name in self._coder.names]

    @property
    def classes(self) -> Array:
        return np.unique(np.concatenate([model.classes_ for model in self.estimators]))

    def _responses(self, X: Copies) -> Responses:
        X = self._coded(X)

        def responses(method: str) -> Iterator[tuple[Estimator, Array]]:
            for copy in range(X.m):
                table = _table(X, copy)
                for number in paired(copy, X.m, len(self.estimators)):
                    yield self.estimators[number], _respond(self.estimators[number], method, table)

        return responses

    def predict(self, X: Copies, shift: Array | float) -> Array:
        responses = self._responses(X)
        if is_classifier(self._estimator):
            return predict_classes(self.estimators, responses, self.classes)
        found = mean(values for _, values in responses("predict"))
        if not np.any(shift):
            return found
        return found + shift if log_link_power(self._estimator) is None else found * np.exp(shift)

    def predict_proba(self, X: Copies, shift: Array | float) -> Array:
        return mean_probabilities(self._responses(X), self.classes)

    def decision_function(self, X: Copies) -> Array:
        if any(len(model.classes_) < len(self.classes) for model in self.estimators):
            raise ValueError(
                "Some copies of y lack a class, so their scores do not line up. Use predict_proba."
            )
        return mean(scores for _, scores in self._responses(X)("decision_function"))


def refuse_fixed_folds(estimator: Estimator, dropped: int) -> None:
    """Folds that list positions would point at other rows once some are left out."""
    folds = (own for key, own in estimator.get_params().items() if key.split("__")[-1] == "cv")
    if dropped and any(isinstance(own, list | tuple | PredefinedSplit) for own in folds):
        raise ValueError(
            f"The estimator's cv lists rows by position, but {dropped} rows are left out, since "
            "they are blank or have weight zero. Drop those rows before you make the folds."
        )


def _other_libraries(estimator: Estimator) -> set[str]:
    """Return those whose estimators get our columns, with no step that picks them by name."""
    if any(isinstance(part, ColumnTransformer) for part in estimator.get_params().values()):
        return set()
    last = split_pipeline(estimator)[1]
    parts = [p for p in (last, *last.get_params().values()) if hasattr(p, "fit")]
    modules = {cls.__module__.split(".")[0] for p in parts for cls in type(p).__mro__}
    return modules - {"sklearn", "sksmi", "builtins", "abc", "typing"}


def _names_to_keep(X: Copies, estimator: Estimator, libraries: set[str]) -> set[ColumnName]:
    """Return the user's names, by which an option or a step may look for a column, but for those
    that would reach a booster which refuses them."""
    is_direct = split_pipeline(estimator)[0] is None
    refused = {sign for own in libraries if is_direct for sign in _REFUSED_SIGNS.get(own, "")}
    return {name for name in X.names if not refused.intersection(str(name))}


def _as_fitted(name: ColumnName, column: Variable, known: pd.Index) -> Variable:
    """A booster needs a category of plain labels, in whatever dtype new rows bring them."""
    is_plain = known.inferred_type in ("string", "integer", "floating", "boolean")
    column, labels = column.categorical(), known if is_plain else known.map(str)
    codes = np.append(match_levels(name, column.levels, known, "they count as missing"), -1)
    values, draws = codes[column.values], codes[column.draws]
    return Variable(values, column.rows, draws, labels, pd.CategoricalDtype(labels))


def _for_other_libraries(X: Copies, fixed: set[ColumnName]) -> Copies:
    """Boosters refuse some signs in names, and numbers as objects."""
    signs = dict.fromkeys(map(ord, "".join(_REFUSED_SIGNS.values())), "_")
    variables: dict[ColumnName, Variable] = {}
    for name, column in X.variables.items():
        plain = name.translate(signs) if isinstance(name, str) and name not in fixed else name
        while plain != name and (plain in variables or plain in X.variables):
            plain = f"{plain}_"
        is_boxed = column.dtype.kind == "O" and kind_of(column) in (Kind.NUMBER, Kind.BOOLEAN)
        variables[plain] = column.numeric(repr(name)) if is_boxed else column
    return X.replace(variables=variables)


def _fit_copy(analysis: Analysis, imputation: int) -> Estimator:
    bare = replace(analysis, X=analysis.X.replace(variables={}))
    estimator, vectors = analysis.estimator, stacked_rows(bare, [imputation])[1]
    X, y, weight = _table(analysis.X, imputation), vectors["y"], vectors.get("sample_weight")
    model = clone(estimator)
    if (offset := vectors.get("offset")) is not None:
        # An offset is the same as a change of y, and under a log link of the weights too.
        power = log_link_power(estimator)
        y = y - offset if power is None else y / np.exp(offset)
        if power is not None:
            factors = np.exp((2 - power) * offset)
            # scikit-learn divides the loss by the total weight, which must not change the penalty.
            split_pipeline(model)[1].alpha /= np.average(factors, weights=weight)
            weight = factors if weight is None else weight * factors
    if not analysis.X.variables:  # a selector chose nothing
        model = DummyClassifier() if is_classifier(estimator) else DummyRegressor()
    if weight is None:
        model.fit(X, y)
    elif not fit_with_routing(model, X, y, weight):
        with config_context(enable_metadata_routing=False):
            model.fit(X, y, **{_weight_parameter(model): weight})
    return model


def _table(X: Copies, imputation: int) -> Table:
    """A polars frame without columns has no rows, so give an empty array instead."""
    return X.table(imputation) if X.variables else np.empty((len(X), 0))


def _weight_parameter(estimator: Estimator) -> str:
    """Name the weights of a pipeline's last step, however deep it lies."""
    if not isinstance(estimator, Pipeline):
        return "sample_weight"
    name, last = estimator.steps[-1]
    return f"{name}__{_weight_parameter(last)}"


def _respond(model: Estimator, method: str, data: Table) -> Array:
    if isinstance(model, DummyClassifier) and method == "decision_function":
        logs = np.log(model.predict_proba(data))
        return logs[:, 1] - logs[:, 0] if logs.shape[1] == 2 else logs
    return np.asarray(getattr(model, method)(data))


def _native(estimator: Estimator, X: Copies) -> Collection[ColumnName]:
    """Return the columns that the estimator codes for itself."""
    parameters = estimator.get_params()
    if any(isinstance(part, Pipeline) for part in (estimator, *parameters.values())):
        return X.variables
    for key, named in parameters.items():
        if key.split("__")[-1] in _CATEGORY_OPTIONS and not isinstance(named, str | None):
            # Dummies would shift the positions that a mask or a list of numbers refers to.
            return list(named) if all(isinstance(name, str) for name in named) else X.variables
    labels = [v for v in X.variables.values() if kind_of(v) not in (Kind.NUMBER, Kind.BOOLEAN)]
    are_declared = all(declares_categories(v.dtype) for v in labels)
    return X.variables if are_declared and _reads_categories(estimator) else ()


def _reads_categories(estimator: Estimator) -> bool:
    """Tell whether every model that gets X finds its categories by their dtype."""
    options = estimator.get_params(deep=False)
    if isinstance(estimator, Pipeline):  # whose steps get X as it is
        return False
    members = [own for _, own in options.get("estimators", ())]
    members += [options.get("estimator"), options.get("regressor")]
    if members := [own for own in members if hasattr(own, "fit")]:
        hands_on = re.search(_HAND_ON_FRAMES, type(estimator).__name__)
        is_alone = not options.get("passthrough")  # which gives X to a stack's last model too
        return bool(hands_on) and is_alone and all(map(_reads_categories, members))
    by_dtype = any(isinstance(options.get(key), str) for key in _CATEGORY_OPTIONS)
    is_lightgbm = "lightgbm" in _other_libraries(estimator)
    return by_dtype or is_lightgbm or bool(options.get("enable_categorical"))
