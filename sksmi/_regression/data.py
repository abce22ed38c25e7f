"""The data of a sample, coded for the engine."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from sksmi._analysis.analysis import Analysis
from sksmi._analysis.estimators import read_estimator
from sksmi._data.copies import Copies
from sksmi._formula.coder import Coder
from sksmi._formula.formula import Formula
from sksmi._glm.factory import ModelFactory
from sksmi._glm.rows import Rows
from sksmi._limits import FEWER_COLUMNS, MAX_CANDIDATES, MAX_COEFFICIENTS, check_limit
from sksmi._options import is_integer, listing
from sksmi._regression.design import Design, build_design
from sksmi._regression.pipelines import fit_on_stack, trace_columns, transform_copies
from sksmi._typing import Array, ColumnName, Estimator
from sksmi._warnings import emit
from sksmi.exceptions import DegenerateFitWarning, SMIWarning

_DIGITS = 9
"""Sums of standardised columns that agree in so many digits are equal."""


class RegressionData:
    """What all tests of one estimator on one sample have in common.

    With ``wide``, no model will have all the columns, so there may be more of them. With
    ``submodels``, a formula's terms are coded so that any of them may be left out.
    """

    def __init__(
        self,
        estimator: Estimator,
        analysis: Analysis,
        *,
        wide: bool = False,
        submodels: bool = False,
    ) -> None:
        self.estimator = clone(estimator) if isinstance(estimator, Pipeline) else estimator
        """With its transformers fitted."""
        specification = read_estimator(self.estimator)
        _require_outcome(analysis)
        response = specification.read_response(analysis)
        self.analysis, self.likelihood, self.classes = (
            analysis,
            response.likelihood,
            response.classes,
        )
        self.term_columns, intercept = None, specification.intercept
        if analysis.formula is not None:
            analysis.check_complete(analysis.formula.columns)
            self.term_columns = Coder(analysis.formula, analysis.X)
            if submodels:
                self.term_columns = self.term_columns.for_submodels()
            analysis = replace(analysis, X=self.term_columns.build(analysis.X))
            intercept = intercept and self.term_columns.formula.intercept
        self._inputs, self._transformer = analysis.X, specification.transformer
        if specification.transformer is not None:
            analysis = _transformed(specification.transformer, analysis)
        self.X = analysis.X
        most = MAX_CANDIDATES if wide else MAX_COEFFICIENTS // self.likelihood.n_predictors
        check_limit("columns", len(self.X.variables), most, FEWER_COLUMNS)
        analysis.check_complete(self.X.variables)
        aside = [v for use in analysis.aside for v in analysis.columns_for(use).values()]
        self.blocks = blocks = analysis.blocks(
            [*self.X.variables.values(), *aside], share=self.likelihood.shares_rows
        )
        self.varies, self._is_centred = blocks.varies, intercept or self.likelihood.has_baseline
        self._separating: dict[ColumnName, set[int]] = {}
        self.design = build_design(
            self.X, blocks, intercept=intercept, centred=self._is_centred, most=most
        )
        if self.term_columns is not None:
            self.design = self._by_term(self.term_columns)
        offset = None if analysis.offset is None else blocks.expand(analysis.offset)
        y = self.likelihood.prepare(*map(blocks.expand, response.columns))
        rows = Rows(self.design.matrix, y, blocks.weights(), offset, blocks.edges)
        self.models = ModelFactory(self.likelihood, rows, intercept=intercept)

    def _by_term(self, built: Coder) -> Design:
        """Return the design with a formula's terms in place of their single columns."""
        if (traced := self._traced()) is None:
            raise ValueError(
                "The estimator's pipeline changes the columns that the formula builds, so its "
                "terms cannot be told apart. Put the transformations in the formula."
            )
        terms: dict[ColumnName, list[int]] = {
            name: self.design.columns(traced[label] for label in labels)
            for name, labels in built.labels.items()
        }
        return replace(self.design, terms=terms)

    @property
    def features(self) -> Copies | Formula:
        """What knows the terms by name."""
        return self.analysis.formula or self.X

    def resolve(self, terms: Any, argument: str) -> list[ColumnName]:
        """Return the features that ``terms`` names."""
        names = list(self.design.terms)
        if not self._inputs.is_named and self.X.is_named:  # a pipeline has named an array's columns
            terms = [terms] if isinstance(terms, str) or is_integer(terms) else terms
            terms = [names[t] if is_integer(t) and 0 <= t < len(names) else t for t in terms]
        resolved = self.features.resolve(terms, argument)
        if not resolved:
            fix = f"Name at least one of {listing(names)}" if names else "Give X some features"
            raise ValueError(f"{argument} is empty. {fix}.")
        return resolved

    @cached_property
    def term_of_input(self) -> dict[ColumnName, ColumnName] | None:
        """The term for each input column or term of a formula; None if a pipeline mixes them."""
        return self._traced() if self.term_columns is None else {t: t for t in self.design.terms}

    def _traced(self) -> dict[ColumnName, ColumnName] | None:
        inputs, terms = self._inputs.names, self.design.terms
        if self._transformer is not None and not self.X.is_named:
            traced = trace_columns(self._transformer, self._inputs)
            return None if traced is None else dict(zip(traced, terms, strict=True))
        found = {name: name if name in terms else f"x{name}" for name in inputs}
        return found if set(found.values()) == set(terms) else None

    def warn_if_renumbered(self, terms: list[ColumnName]) -> None:
        """Warn if positions that could be those of X are those of a pipeline's other columns."""
        if (
            self.X.is_named
            or self.term_columns is not None
            or self._transformer is None
            or len(self.X.names) != len(self._inputs.names)
        ):
            return
        found, inputs = (
            self.term_of_input or {},
            dict(zip(self.X.names, self._inputs.names, strict=True)),
        )
        if {found.get(inputs[term]) for term in terms} != set(terms):
            message = (
                f"The terms {listing(terms)} are positions in the output of the estimator's "
                "pipeline, which reorders or mixes the columns of X and does not name them. Give "
                "its steps names (feature_names_out= for a FunctionTransformer), and test by name."
            )
            emit([SMIWarning(message)])

    def model_columns(self, terms: Iterable[ColumnName]) -> list[int]:
        return [0] * self.design.intercept + self.design.columns(terms)

    def separating_columns(self, terms: Iterable[ColumnName]) -> set[int]:
        """Return those columns of the terms that separate the outcome on their own."""
        for term in terms:
            if term not in self._separating:
                self._separating[term] = self._find_separating(term) if self._is_centred else set()
        return set().union(*(self._separating[term] for term in terms))

    def _find_separating(self, term: ColumnName) -> set[int]:
        design, columns = self.design, list(self.design.terms[term])
        if len(columns) > 1:  # the sum of dummies marks the reference level
            total = design.scale[columns] @ design.matrix[columns]
            if self._separates(np.round(total / design.scale[columns].max(), _DIGITS)):
                return set(columns)
        return {j for j in columns if self._separates(design.matrix[j])}

    def _separates(self, x: Array) -> bool:
        return self.likelihood.separates(x, self.models.rows)

    def doubts_about_lone_columns(self, columns: Collection[int]) -> list[SMIWarning]:
        if not columns:
            return []
        message = (
            f"{listing(self.design.labels[j] for j in sorted(columns))} differs from the rest in "
            "only one cluster, so the design cannot measure its variance, and its p-value is too "
            "small. Merge it with other levels, or keep it only as an adjustment."
        )
        return [DegenerateFitWarning(message)]

    def degeneracy(self, columns: Iterable[int]) -> str:
        """Describe a fit that has no finite, unique coefficients for some design columns."""
        owners = [name for name, own in self.design.terms.items() if set(own) & set(columns)]
        culprit = f"column {listing(owners)}" if owners else "the intercept"
        return (
            f"The coefficients of {culprit} have no finite, unique estimate in some imputations: "
            f"{self.likelihood.degeneracy}."
        )


def _require_outcome(analysis: Analysis) -> None:
    if analysis.y is None:
        raise ValueError(
            "A regression requires y to be passed, but the target y is None. Pass a vector, a "
            "list of m vectors or the name of a column of X; or give the formula a left side."
        )
    if len(analysis.X) < 2:
        raise ValueError("X has 1 sample, and a model needs more. Pass one row for each unit.")
    analysis.check_complete([])


def _transformed(transformer: Estimator, analysis: Analysis) -> Analysis:
    try:
        X = transform_copies(fit_on_stack(transformer, analysis), analysis.X, named=True)
        replace(analysis, X=X).check_complete(X.variables)
    except ValueError:
        analysis.check_complete(analysis.X.variables)  # name the input column, if it is the cause
        raise
    return replace(analysis, X=X)
