"""A regression problem: the data of a sample, coded for the GLM engine."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

from sksmi._data.blocks import RowBlocks
from sksmi._data.design import build_design
from sksmi._data.sample import Sample
from sksmi._data.transform import fit_on_stack, transform_copies
from sksmi._glm.regression import Regression
from sksmi._glm.rows import Rows
from sksmi._options import is_integer, listing
from sksmi.devices._estimator import read_estimator, read_outcome


class Problem:
    """What all tests of one estimator on one sample have in common."""

    def __init__(self, estimator: Any, sample: Sample) -> None:
        specification = read_estimator(estimator)
        if sample.y is None:
            raise ValueError(
                "A regression test requires y to be passed, but the target y is None. Pass a "
                "vector, a list of m vectors, or the name of a column of X."
            )
        if len(sample.X) < 2:
            raise ValueError("X has 1 sample, and a test needs more. Pass one row for each unit.")
        sample.check_complete([])
        self.family, y, self.classes = read_outcome(specification.family, sample.y)
        self._positional = not sample.X._is_named
        if specification.transformer is not None:
            sample = _transformed(specification.transformer, sample)
        self.X = sample.X
        sample.check_complete(self.X._variables)
        blocks = RowBlocks(sample, self.X._variables.values())
        self.varies = blocks.varies
        self.design = build_design(self.X, blocks, intercept=specification.intercept)
        offset = None if sample.offset is None else blocks.expand(sample.offset)
        response = self.family.prepare(blocks.expand(y))
        rows = Rows(self.design.matrix, response, blocks.weights(), offset, blocks.edges)
        self.regression = Regression(self.family, rows, intercept=self.design.intercept)

    def resolve(self, terms: Any, argument: str) -> list[Hashable]:
        """Return the features that ``terms`` names."""
        names = list(self.design.terms)
        if self._positional and self.X._is_named:  # a pipeline has named an array's columns
            terms = [terms] if isinstance(terms, str) or is_integer(terms) else terms
            terms = [names[t] if is_integer(t) and 0 <= t < len(names) else t for t in terms]
        resolved = self.X._resolve(terms, argument)
        if not resolved:
            fix = f"Name at least one of {listing(names)}" if names else "Give X some features"
            raise ValueError(f"{argument} is empty. {fix}.")
        return resolved

    def model_columns(self, terms: Iterable[Hashable]) -> list[int]:
        return [0] * self.design.intercept + self.design.columns(terms)

    def separating_columns(self, terms: Iterable[Hashable]) -> set[int]:
        """Return those columns of the terms that separate the outcome on their own."""
        design, found = self.design, set()
        if not design.intercept or not self.family.events(self.regression.rows.y[:, :1]):
            return set()
        for term in terms:
            columns = list(design.terms[term])
            found |= {j for j in columns if self.regression.separates(design.matrix[j])}
            if term in design.categorical and len(columns) > 1:
                others = (
                    design.scale[columns] @ design.matrix[columns] + design.centre[columns].sum()
                )
                if self.regression.separates((others < 0.5).astype(float)):  # the reference level
                    found.update(columns)
        return found

    def degeneracy(self, columns: Iterable[int]) -> str:
        """Describe a fit that has no finite, unique coefficients for some design columns."""
        owners = [name for name, own in self.design.terms.items() if set(own) & set(columns)]
        culprit = f"column {listing(owners)}" if owners else "the intercept"
        return (
            f"The coefficients of {culprit} have no finite, unique estimate in some imputations: "
            "a category is absent there, or there is separation of y."
        )


def _transformed(transformer: Any, sample: Sample) -> Sample:
    try:
        X = transform_copies(fit_on_stack(transformer, sample), sample.X, named=True)
        replace(sample, X=X).check_complete(X._variables)
    except ValueError:
        sample.check_complete(sample.X._variables)  # name the input column, if it is the cause
        raise
    return replace(sample, X=X)
