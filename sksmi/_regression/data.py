"""The data of a sample, coded for the engine."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

from sklearn.base import clone
from sklearn.pipeline import Pipeline

from sksmi._data.blocks import RowBlocks
from sksmi._data.design import build_design
from sksmi._data.sample import Sample
from sksmi._glm.factory import ModelFactory
from sksmi._glm.rows import Rows
from sksmi._limits import FEWER_COLUMNS, MAX_COEFFICIENTS, check_limit
from sksmi._options import is_integer, listing
from sksmi._regression.estimators import read_estimator
from sksmi._regression.pipelines import fit_on_stack, trace_columns, transform_copies
from sksmi._typing import Array, ColumnName, Estimator
from sksmi._warnings import emit
from sksmi.exceptions import SMIWarning


class RegressionData:
    """What all tests of one estimator on one sample have in common."""

    def __init__(self, estimator: Estimator, sample: Sample) -> None:
        self.estimator = clone(estimator) if isinstance(estimator, Pipeline) else estimator
        """With its transformers fitted."""
        specification = read_estimator(self.estimator)
        if sample.y is None:
            raise ValueError(
                "A regression test requires y to be passed, but the target y is None. Pass a "
                "vector, a list of m vectors, or the name of a column of X."
            )
        if len(sample.X) < 2:
            raise ValueError("X has 1 sample, and a test needs more. Pass one row for each unit.")
        sample.check_complete([])
        response = specification.read_response(sample)
        self.likelihood, self.classes = response.likelihood, response.classes
        self._inputs, self._transformer = sample.X, specification.transformer
        if specification.transformer is not None:
            sample = _transformed(specification.transformer, sample)
        self.X = sample.X
        most = MAX_COEFFICIENTS // self.likelihood.n_predictors
        check_limit("columns", len(self.X.variables), most, FEWER_COLUMNS)
        sample.check_complete(self.X.variables)
        blocks = RowBlocks(sample, self.X.variables.values())
        self.varies = blocks.varies
        self._separating: dict[ColumnName, set[int]] = {}
        self.design = build_design(self.X, blocks, intercept=specification.intercept, most=most)
        offset = None if sample.offset is None else blocks.expand(sample.offset)
        y = self.likelihood.prepare(*map(blocks.expand, response.columns))
        rows = Rows(self.design.matrix, y, blocks.weights(), offset, blocks.edges)
        self.models = ModelFactory(self.likelihood, rows, intercept=self.design.intercept)

    def resolve(self, terms: Any, argument: str) -> list[ColumnName]:
        """Return the features that ``terms`` names."""
        names = list(self.design.terms)
        if not self._inputs.is_named and self.X.is_named:  # a pipeline has named an array's columns
            terms = [terms] if isinstance(terms, str) or is_integer(terms) else terms
            terms = [names[t] if is_integer(t) and 0 <= t < len(names) else t for t in terms]
        resolved = self.X.resolve(terms, argument)
        if not resolved:
            fix = f"Name at least one of {listing(names)}" if names else "Give X some features"
            raise ValueError(f"{argument} is empty. {fix}.")
        return resolved

    @cached_property
    def term_of_input(self) -> dict[ColumnName, ColumnName] | None:
        """The term that stands for each input column, or None if a pipeline mixes them."""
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
                self._separating[term] = (
                    self._find_separating(term) if self.design.intercept else set()
                )
        return set().union(*(self._separating[term] for term in terms))

    def _find_separating(self, term: ColumnName) -> set[int]:
        design, columns = self.design, list(self.design.terms[term])
        if term in design.categorical and len(columns) > 1:
            others = design.scale[columns] @ design.matrix[columns] + design.centre[columns].sum()
            if self._separates((others < 0.5).astype(float)):  # the reference level
                return set(columns)
        return {j for j in columns if self._separates(design.matrix[j])}

    def _separates(self, x: Array) -> bool:
        return self.likelihood.separates(x, self.models.rows)

    def degeneracy(self, columns: Iterable[int]) -> str:
        """Describe a fit that has no finite, unique coefficients for some design columns."""
        owners = [name for name, own in self.design.terms.items() if set(own) & set(columns)]
        culprit = f"column {listing(owners)}" if owners else "the intercept"
        return (
            f"The coefficients of {culprit} have no finite, unique estimate in some imputations: "
            "a category is absent there, or there is separation of y."
        )


def _transformed(transformer: Estimator, sample: Sample) -> Sample:
    try:
        X = transform_copies(fit_on_stack(transformer, sample), sample.X, named=True)
        replace(sample, X=X).check_complete(X.variables)
    except ValueError:
        sample.check_complete(sample.X.variables)  # name the input column, if it is the cause
        raise
    return replace(sample, X=X)
