"""Impute inside ``fit``, when X is one table."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
from sklearn.base import clone, is_classifier

from sksmi._analysis.analysis import Analysis
from sksmi._analysis.left_side import with_formula
from sksmi._data.copies import Copies
from sksmi._data.kinds import is_usable
from sksmi._data.variable import Variable
from sksmi._impute.derived import examples
from sksmi._impute.foreign import impute_with
from sksmi._impute.formula_terms import nonlinear_terms
from sksmi._impute.imputer import MultipleImputer
from sksmi._impute.outcome import Extra, outcome_columns
from sksmi._limits import MAX_PREDICTORS, check_limit
from sksmi._options import draw_seeds
from sksmi._parallel import Workers
from sksmi._typing import ColumnName, Estimator
from sksmi._warnings import emit
from sksmi.exceptions import CompleteDataWarning, ImputationWarning, SMIWarning

_FOREIGN_IMPUTATIONS = 20
_MOST_EXPANDED = 100_000
"""A table of counts is expanded to at most so many rows, or to twice its own."""
_IGNORES_THE_DESIGN = ImputationWarning(
    "The missing values are imputed by a model that ignores the design's clusters and strata, so "
    "the standard errors may be too small. Prefer imputations that were made with the design."
)


def needs_imputing(analysis: Analysis, used: Iterable[ColumnName]) -> bool:
    """Tell whether one table has holes in the ``used`` columns, or in those of its formula."""
    used = list(analysis.formula.columns if analysis.formula else used)
    if not all(map(analysis.X.has, used)):  # the imputer derives one
        return True
    variables = (*map(analysis.X.column, used), *analysis.vectors.values())
    return analysis.m == 1 and any(variable.has_missing for variable in variables)


def complete_data_warnings(analysis: Analysis, result: str = "test") -> list[SMIWarning]:
    if analysis.m > 1:
        return []
    return [
        CompleteDataWarning(
            "X is one data set with nothing missing, so this is the ordinary complete-data "
            f"{result}. If it was imputed, pass all the imputed copies or the incomplete original."
        )
    ]


@dataclass(frozen=True)
class InsideFit:
    """How an estimator imputes one table."""

    imputer: Estimator
    """The user's, or None."""
    estimator: Estimator
    seed: int
    workers: Workers
    weights_are_counts: bool | None
    """None where that is for the user's own device to say."""

    @property
    def n_imputations(self) -> int:
        imputer = self._own_imputer()
        if imputer is None:
            return _FOREIGN_IMPUTATIONS
        imputer._check_options()
        return imputer.n_imputations

    def _own_imputer(self) -> MultipleImputer | None:
        if self.imputer is None:
            return MultipleImputer(
                n_jobs=self.workers.n_jobs, random_state=self.seed, verbose=self.workers.verbose
            )
        if not isinstance(self.imputer, MultipleImputer):
            return None
        imputer = clone(self.imputer)
        return (
            imputer.set_params(random_state=self.seed) if imputer.random_state is None else imputer
        )

    def impute(
        self, analysis: Analysis, rehearse: Callable[[Analysis], object] | None = None
    ) -> tuple[Analysis, MultipleImputer | None]:
        """Return the completed sample, and the fitted imputer if it is ours.

        The outcome, the offset and the weights all bear on the analysis, so they all go into the
        imputation model. Rows of weight zero do not, so they stay out of it. ``rehearse``
        is called first, with stand-ins in the gaps, to refuse bad settings before the slow part.
        """
        check_limit("columns", len(analysis.X.variables), MAX_PREDICTORS, "Impute fewer.")
        if analysis.has_design:
            emit([_IGNORES_THE_DESIGN])
        if rehearse is not None:
            filled = self._with_derived(analysis.with_stand_ins())
            if not needs_imputing(filled, filled.X.names):  # else the imputer names the column
                rehearse(filled)
        formula = analysis.formula
        if formula and len(formula.outcome) == 1 and len(formula.outcome_columns) > 1:
            # An outcome such as I(after - before) must agree with its parts, so they are imputed.
            parts = {name: analysis.X.column(name) for name in formula.outcome_columns}
            X = analysis.X.replace(
                variables=analysis.X.variables | parts,
                carried={name: v for name, v in analysis.X.carried.items() if name not in parts},
            )
            vectors = {role: v for role, v in analysis.vectors.items() if role != "y"}
            completed, imputer = self._impute(replace(analysis, X=X, vectors=vectors))
            return with_formula(completed, formula), imputer
        return self._impute(analysis)

    def _impute(self, analysis: Analysis) -> tuple[Analysis, MultipleImputer | None]:
        analysis = self._expanded(analysis)
        weight = analysis.sample_weight
        counted = np.arange(len(analysis.X)) if weight is None else np.flatnonzero(weight.values)
        training = analysis if len(counted) == len(analysis.X) else analysis.take(counted)
        X, y, imputer = self._complete(training)
        if training is not analysis:  # the other rows get any values, which their weight cancels
            donors = np.resize(np.arange(len(counted)), len(analysis.X))
            donors[counted] = np.arange(len(counted))
            X, y = X.take(donors), y and y.take(donors)
        repeated = analysis.repeated(X.m)
        vectors = repeated.vectors | ({"y": y} if y else {})
        X = repeated.X.replace(variables=repeated.X.variables | X.variables, container=X.container)
        return replace(repeated, X=X, vectors=vectors), imputer

    def for_new_rows(self, analysis: Analysis) -> MultipleImputer | None:
        """Return an imputer for holes in later rows, if one can be made of a complete table."""
        analysis = _without_useless_helpers(analysis)
        imputer, variables = self._own_imputer(), analysis.X.variables.values()
        if (
            imputer is None
            or not 0 < len(variables) <= MAX_PREDICTORS
            or not all(map(is_usable, variables))
        ):
            return None
        if analysis.sample_weight is not None:
            analysis = analysis.take(np.flatnonzero(analysis.sample_weight.values))
        imputer._fit(analysis, [], _declared_categories(analysis))
        return imputer

    def _with_derived(self, analysis: Analysis) -> Analysis:
        derived = getattr(self._own_imputer(), "derived", None)
        if not derived:
            return analysis
        variables = analysis.X.variables | examples(derived, analysis.X)
        return replace(analysis, X=analysis.X.replace(variables=variables))

    def _complete(
        self, analysis: Analysis
    ) -> tuple[Copies, Variable | None, MultipleImputer | None]:
        """Return the completed features, y if it had holes, and our imputer."""
        classifier = hasattr(self.estimator, "__sklearn_tags__") and is_classifier(self.estimator)
        extras = outcome_columns(analysis, classifier=classifier)
        for role in ("sample_weight", "offset"):
            if role in analysis.vectors and np.ptp(analysis.vectors[role].values):
                extras.append(Extra(role, analysis.vectors[role]))
        extras += self._formula_columns(analysis)
        analysis, categorical = _without_useless_helpers(analysis), _declared_categories(analysis)
        if imputer := self._own_imputer():
            X, completed = imputer._fit(analysis, extras, categorical)
        else:
            features = [Extra(n, v, n in categorical) for n, v in analysis.X.variables.items()]
            seeds = draw_seeds(self.seed, _FOREIGN_IMPUTATIONS)
            completed = impute_with(self.imputer, features + extras, seeds, self.workers)
            variables = dict(zip(analysis.X.names, completed, strict=False))
            X, completed = (
                analysis.X.repeated(len(seeds)).replace(variables=variables),
                completed[len(features) :],
            )
        return (
            X,
            completed[0] if analysis.y is not None and analysis.y.has_missing else None,
            imputer,
        )

    def _formula_columns(self, analysis: Analysis) -> list[Extra]:
        if analysis.formula is None:
            return []
        incomplete = {
            name for name, variable in analysis.X.variables.items() if variable.has_missing
        }
        imputer = self._own_imputer()
        if incomplete:
            incomplete.update(getattr(imputer, "derived", None) or ())
        filled = self._with_derived(analysis.with_stand_ins()).X
        extras, doubts = nonlinear_terms(analysis.formula, filled, incomplete)
        if imputer is None or imputer.estimator is None:  # a user's regressor may have curves
            emit(doubts)
        return extras

    def _expanded(self, analysis: Analysis) -> Analysis:
        """Give each unit of a table of counts its own row, and so its own draws."""
        weight = analysis.sample_weight
        if weight is None or self.weights_are_counts is False:
            return analysis
        if np.any(weight.values % 1) or weight.values.max() <= 1:
            return analysis
        if not self.weights_are_counts or weight.values.sum() > max(
            _MOST_EXPANDED, 2 * len(analysis.X)
        ):
            message = (
                f"sample_weight counts {weight.values.sum():,.0f} units, but each row is imputed "
                "once, as one unit, so the imputations carry the wrong uncertainty. If the weights "
                "are counts, repeat the rows first. If they are survey weights, use cov='robust'."
            )
            emit([ImputationWarning(message)])
            return analysis
        rows = np.repeat(np.arange(len(analysis.X)), weight.values.astype(int))
        expanded = analysis.take(rows)
        ones = Variable.shared(np.ones(len(rows)), 1)
        return replace(expanded, vectors=expanded.vectors | {"sample_weight": ones})


def _declared_categories(analysis: Analysis) -> list[ColumnName]:
    named = analysis.formula.categorical if analysis.formula else []
    return [name for name in named if name in analysis.X.variables]


def _without_useless_helpers(analysis: Analysis) -> Analysis:
    """Drop columns such as names and dates, unless the analysis uses them."""
    if analysis.formula is None:
        return analysis
    used = {*analysis.formula.columns, *analysis.formula.outcome_columns}
    kept = {
        name: variable
        for name, variable in analysis.X.variables.items()
        if is_usable(variable) or (name in used and variable.has_missing)
    }
    return replace(analysis, X=analysis.X.replace(variables=kept))
