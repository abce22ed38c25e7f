"""The one way from a table to a model's columns, for a test, a table, new rows and effects."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
from sklearn.pipeline import Pipeline

from sksmi._analysis.analysis import Analysis
from sksmi._data.imputed_data import ImputedData
from sksmi._data.variable import Variable
from sksmi._formula.coder import Coder
from sksmi._limits import FEWER_COLUMNS, check_limit
from sksmi._options import as_list, is_integer, listing
from sksmi._regression.pipelines import (
    PROBE_ROWS,
    fit_transformer,
    trace_columns,
    transform_imputations,
)
from sksmi._typing import ColumnName, Columns
from sksmi._warnings import emit
from sksmi.exceptions import SMIWarning

_TERMS_ARE_MIXED = (
    "The estimator's pipeline changes the columns that the formula builds, so its terms cannot be "
    "distinguished. Put the transformations in the formula."
)


@dataclass(frozen=True)
class Encoding:
    """Turns a table into the numeric columns of a model.

    Without a pipeline, ``coder`` does it alone. With one, the table passes through any
    ``formula_coder``, then the ``steps``, and then ``coder``, which dummy-codes their output.
    """

    coder: Coder
    steps: Pipeline | None = None
    formula_coder: Coder | None = None

    def columns(
        self, X: ImputedData, terms: Collection[ColumnName] | None = None
    ) -> Iterator[Variable]:
        """Yield the model's columns for the rows of X: all, or those of some ``terms``."""
        if self.steps is not None:
            if self.formula_coder is not None:
                X = self.formula_coder.build(X)
            X = transform_imputations(self.steps, X, named=False)
        return self.coder.columns(X, terms)

    def reads(self, X: ImputedData, name: ColumnName) -> bool:
        """Return True if a column of one data set reaches the model, as a pipeline may drop it.

        That is so if rotating the column's values among some rows changes the model's columns.
        """
        if self.steps is None or self.formula_coder is not None:
            return True
        _, first_of_each_value = np.unique(X.column(name).values, return_index=True)
        stride = 1 + len(first_of_each_value) // PROBE_ROWS
        evenly_spaced = np.linspace(0, len(X) - 1, PROBE_ROWS).astype(int)
        rows = np.union1d(first_of_each_value[::stride], evenly_spaced)
        X = X.take(np.random.default_rng(0).permutation(rows))
        rotated = X.updated({name: X.column(name).take(np.roll(np.arange(len(X)), 1))})
        try:
            with np.errstate(all="ignore"):
                pairs = zip(self.columns(X), self.columns(rotated), strict=True)
                return any(np.any(before.values != after.values) for before, after in pairs)
        except ValueError:  # a step has read the column, and refused the rotated rows
            return True

    def terms_using(self, names: Collection[ColumnName]) -> tuple[set[ColumnName], list[bool]]:
        """Return the terms of ``coder`` that may depend on some columns of the table.

        The second result marks those terms' columns among the model's.
        """
        terms = {
            term
            for term, sources in self.coder.sources.items()
            if self.steps is not None or set(sources) & set(names)
        }
        mask = [term in terms for term, labels in self.coder.labels.items() for _ in labels]
        return terms, mask


class EncodedTerms:
    """Learns the encoding of an analysis, and finds its terms by the names that a user gives them.

    Parameters
    ----------
    analysis : Analysis
    steps : Pipeline or None
        The steps before the model. They are fitted in place.
    reference : bool
        Whether the first level of a category is the reference, and has no dummy.
    most : int
        A table with more columns is refused.
    submodels : bool, default=False
        Code a formula's terms so that any of them may be left out.

    Attributes
    ----------
    encoding : Encoding
    of_formula : Coder or None
        The coder of the formula, if there is one.
    X : ImputedData
        The table that ``encoding.coder`` takes.
    positions : dict
        For each term, the positions of its columns among the encoding's.
    steps_use_y : bool
        Whether a step has learnt from y.
    """

    def __init__(
        self,
        analysis: Analysis,
        steps: Pipeline | None,
        *,
        reference: bool,
        most: int,
        submodels: bool = False,
    ) -> None:
        self._formula = analysis.formula
        self._steps = steps
        self._inputs = analysis.X  # of the steps, if there are any
        self.X = analysis.X
        self.steps_use_y = False
        self.of_formula = None
        if self._formula is not None:
            analysis.check_complete(self._formula.columns)
            self.of_formula = Coder(self._formula, analysis.X, analysis.counts)
            if submodels:
                self.of_formula = self.of_formula.for_submodels()

        coder = self.of_formula
        if steps is not None:
            if coder is not None:
                self._inputs = coder.build(analysis.X)
            self._apply_steps(replace(analysis, X=self._inputs))
            coder = None
        if coder is None:
            check_limit("columns", len(self.X.variables), most, FEWER_COLUMNS)
            replace(analysis, X=self.X).check_complete(self.X.variables)
            coder = Coder.of_columns(self.X, reference=reference)
        self.encoding = Encoding(coder, steps, self.of_formula)
        self.positions = self._find_positions()

    def _apply_steps(self, analysis: Analysis) -> None:
        """Fit the steps, and keep their output as ``X``."""
        try:
            self.steps_use_y = fit_transformer(self._steps, analysis)
            self.X = transform_imputations(self._steps, analysis.X, named=True)
            replace(analysis, X=self.X).check_complete(self.X.variables)
        except ValueError:
            # If missing values in an input column are the cause, name that column.
            analysis.check_complete(analysis.X.variables)
            raise

    def _find_positions(self) -> dict[ColumnName, list[int]]:
        """Return each term's columns, following a formula's terms through the steps if possible."""
        labels = self.encoding.coder.labels
        bounds = pairwise(accumulate(map(len, labels.values()), initial=0))
        positions = {term: list(range(*ends)) for term, ends in zip(labels, bounds, strict=True)}
        if self._steps is None or self.of_formula is None or not self._traced:
            return positions
        return {
            term: [position for name in names for position in positions[self._traced[name]]]
            for term, names in self.of_formula.labels.items()
        }

    @cached_property
    def _traced(self) -> dict[ColumnName, ColumnName] | None:
        """The output of the steps for each of their inputs, or None if they mix the inputs."""
        if self._steps is None:
            return {name: name for name in self._inputs.names}
        return trace_columns(self._steps, self._inputs, self.X)

    @property
    def names(self) -> list[ColumnName]:
        """The names of the terms."""
        if self._formula and self._steps and len(self.X.names) != len(self._inputs.names):
            raise ValueError(_TERMS_ARE_MIXED)
        return list(self.positions)

    @property
    def has_named_inputs(self) -> bool:
        """Whether the model itself, as the last step, would get a data frame."""
        if self._steps is None:
            return self.X.is_named or self._formula is not None
        two_rows = self._inputs.take(np.arange(2)).table(0)
        return hasattr(self._steps.transform(two_rows), "columns")

    @property
    def of_inputs(self) -> dict[ColumnName, ColumnName] | None:
        """The term for each column of X or term of a formula; None if a pipeline mixes them."""
        if self._formula is None:
            return self._traced
        return {term: term for term in self.resolve(self._formula.names, "formula")}

    def resolve(self, terms: Columns, argument: str) -> list[ColumnName]:
        """Return the terms that a user has named in ``argument``."""
        names = self.names
        if self._formula is not None:
            if self._traced is None:
                raise ValueError(_TERMS_ARE_MIXED)
            return self._formula.resolve(terms, argument)
        if not self._inputs.is_named and self.X.is_named:
            # A pipeline has named the columns of an array, which the user may know by position.
            positions = range(-len(names), len(names))
            terms = [
                names[term] if is_integer(term) and term in positions else term
                for term in as_list(terms)
            ]
        return self.X.resolve(terms, argument)

    def warn_if_renumbered(self, terms: list[ColumnName]) -> None:
        """Warn if ``terms`` look like positions in X, but a pipeline has moved those columns."""
        if self.X.is_named or self._formula or len(self.X.names) != len(self._inputs.names):
            return
        input_at = dict(zip(self.X.names, self._inputs.names, strict=True))
        traced = self._traced or {}
        if {traced.get(input_at[term]) for term in terms} != set(terms):
            message = (
                f"The terms {listing(terms)} are positions in the output of the estimator's "
                "pipeline, which reorders or mixes the columns of X and does not name them. Give "
                "its steps names (feature_names_out= for a FunctionTransformer), and test by name."
            )
            emit([SMIWarning(message)])
