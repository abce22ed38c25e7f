"""The one way from a table to a model's columns, for a test, a table, new rows and effects."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
from sklearn.pipeline import Pipeline

from sksmi._analysis.analysis import Analysis
from sksmi._data.copies import Copies
from sksmi._data.variable import Variable
from sksmi._formula.coder import Coder
from sksmi._limits import FEWER_COLUMNS, check_limit
from sksmi._options import is_integer, listing
from sksmi._regression.pipelines import PROBE_ROWS, fit_on_stack, trace_columns, transform_copies
from sksmi._typing import ColumnName, Columns
from sksmi._warnings import emit
from sksmi.exceptions import SMIWarning

_NOT_TOLD_APART = (
    "The estimator's pipeline changes the columns that the formula builds, so its terms cannot be "
    "told apart. Put the transformations in the formula."
)


class Encoding:
    """A coder; or a formula's coder, then a pipeline's steps, then a coder of their output."""

    def __init__(self, coder: Coder, steps: Pipeline | None = None, first: Coder | None = None):
        self.coder, self._steps, self._first = coder, steps, first

    def columns(self, X: Copies, terms: Collection[ColumnName] | None = None) -> Iterator[Variable]:
        if self._steps is not None:
            X = self._first.build(X) if self._first else X
            X = transform_copies(self._steps, X, named=False)
        return self.coder.columns(X, terms)

    def reads(self, X: Copies, name: ColumnName) -> bool:
        """Tell whether a column of one copy reaches the model, since a pipeline may drop it."""
        if self._steps is None or self._first is not None:
            return True
        firsts = np.unique(X.column(name).values, return_index=True)[1]
        spread = np.linspace(0, len(X) - 1, PROBE_ROWS).astype(int)
        rows = np.union1d(firsts[:: 1 + len(firsts) // PROBE_ROWS], spread)
        X = X.take(np.random.default_rng(0).permutation(rows))
        moved = X.updated({name: X.column(name).take(np.roll(np.arange(len(X)), 1))})
        try:
            with np.errstate(all="ignore"):
                pairs = zip(self.columns(X), self.columns(moved), strict=True)
                return any(np.any(before.values != after.values) for before, after in pairs)
        except ValueError:  # a step has read the column, and found the new rows impossible
            return True

    def terms_using(self, names: Collection[ColumnName]) -> tuple[set[ColumnName], list[bool]]:
        """Return the last coder's terms that may depend on some columns, and mark their columns."""
        coder = self.coder
        terms = {t for t, own in coder.sources.items() if self._steps or set(own) & set(names)}
        return terms, [term in terms for term, labels in coder.labels.items() for _ in labels]


class Terms:
    """Learns an analysis's encoding, and knows its terms by the names that a user gives them."""

    def __init__(
        self,
        analysis: Analysis,
        steps: Pipeline | None,
        *,
        reference: bool,
        most: int,
        submodels: bool = False,
    ) -> None:
        """``steps`` are fitted in place. More than ``most`` columns are refused."""
        self._formula, self._steps, self._inputs = analysis.formula, steps, analysis.X
        self.of_formula = None
        if self._formula is not None:
            analysis.check_complete(self._formula.columns)
            self.of_formula = Coder(self._formula, analysis.X, analysis.counts)
            self.of_formula = self.of_formula.for_submodels() if submodels else self.of_formula
        self.X, coder = analysis.X, self.of_formula
        """The table that the last coder takes."""
        if steps is not None:
            self._inputs = coder.build(self.X) if coder else self.X
            self.X, coder = _transformed(steps, replace(analysis, X=self._inputs)), None
        if coder is None:
            check_limit("columns", len(self.X.variables), most, FEWER_COLUMNS)
            replace(analysis, X=self.X).check_complete(self.X.variables)
            coder = Coder.of_columns(self.X, reference=reference)
        self.encoding = Encoding(coder, steps, self.of_formula)
        edges = pairwise(accumulate(map(len, coder.labels.values()), initial=0))
        self.positions: dict[ColumnName, list[int]] = {
            term: list(range(*own)) for term, own in zip(coder.labels, edges, strict=True)
        }
        """For each term, its places among the encoding's columns."""
        if steps is not None and self.of_formula is not None and (traced := self._traced):
            self.positions = {
                term: [j for label in labels for j in self.positions[traced[label]]]
                for term, labels in self.of_formula.labels.items()
            }

    @property
    def names(self) -> list[ColumnName]:
        if self._formula and self._steps and len(self.X.names) != len(self._inputs.names):
            raise ValueError(_NOT_TOLD_APART)
        return list(self.positions)

    @property
    def input_names(self) -> list[ColumnName] | None:
        """What the model itself, as the last step, knows its columns by."""
        is_named = self.X.is_named or self._formula is not None
        if self._steps is not None:
            is_named = hasattr(
                self._steps.transform(self._inputs.take(np.arange(2)).table(0)), "columns"
            )
        return list(self.encoding.coder.names) if is_named else None

    def resolve(self, terms: Columns, argument: str) -> list[ColumnName]:
        """Return the terms that a user named."""
        names = self.names
        if self._formula is not None:
            if self._steps is not None and self._traced is None:
                raise ValueError(_NOT_TOLD_APART)
            return self._formula.resolve(terms, argument)
        if not self._inputs.is_named and self.X.is_named:  # a pipeline has named an array's columns
            listed = [terms] if isinstance(terms, str) or is_integer(terms) else terms
            positions = range(-len(names), len(names))
            terms = [names[t] if is_integer(t) and t in positions else t for t in listed]  # type: ignore[union-attr]
        return self.X.resolve(terms, argument)

    @property
    def of_inputs(self) -> dict[ColumnName, ColumnName] | None:
        """The term for each column of X or term of a formula; None if a pipeline mixes them."""
        if self._formula is None:
            return self._traced
        return {term: term for term in self.resolve(self._formula.names, "formula")}

    @cached_property
    def _traced(self) -> dict[ColumnName, ColumnName] | None:
        if self._steps is None:
            return {name: name for name in self._inputs.names}
        return trace_columns(self._steps, self._inputs, self.X)

    def warn_if_renumbered(self, terms: list[ColumnName]) -> None:
        """Warn if positions that could be those of X are those of a pipeline's other columns."""
        if self.X.is_named or self._formula or len(self.X.names) != len(self._inputs.names):
            return
        inputs = dict(zip(self.X.names, self._inputs.names, strict=True))
        if {(self._traced or {}).get(inputs[term]) for term in terms} != set(terms):
            message = (
                f"The terms {listing(terms)} are positions in the output of the estimator's "
                "pipeline, which reorders or mixes the columns of X and does not name them. Give "
                "its steps names (feature_names_out= for a FunctionTransformer), and test by name."
            )
            emit([SMIWarning(message)])


def _transformed(steps: Pipeline, analysis: Analysis) -> Copies:
    try:
        X = transform_copies(fit_on_stack(steps, analysis), analysis.X, named=True)
        replace(analysis, X=X).check_complete(X.variables)
    except ValueError:
        analysis.check_complete(analysis.X.variables)  # name the input column, if it is the cause
        raise
    return X
