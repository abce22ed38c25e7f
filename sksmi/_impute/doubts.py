"""Doubts about whether some copies suit an analysis."""

from collections.abc import Iterable, Iterator

import numpy as np

from sksmi._analysis.analysis import Analysis
from sksmi._data.copies import Carried
from sksmi._data.origin import Origin
from sksmi._data.variable import Variable
from sksmi._impute.demands import Curves, family_of
from sksmi._options import listing
from sksmi.exceptions import CompleteDataWarning, ImputationWarning, SMIWarning


def doubts_about_copies(analysis: Analysis, result: str = "test") -> list[SMIWarning]:
    if analysis.m == 1:
        message = (
            "X is one data set with nothing missing, so this is the ordinary complete-data "
            f"{result}. If it was imputed, pass all the imputed copies or the incomplete original."
        )
        return [CompleteDataWarning(message)]
    origin = analysis.X.origin
    if origin is None or not origin.sources or analysis.estimator is None or analysis.y is None:
        return []
    if not (lacking := list(_lacking(analysis, origin))):
        return []
    message = (
        f"The imputation model lacks {' and '.join(lacking)}, so estimates are biased, mostly "
        f"towards zero. {origin.excuse or _REMEDY}"
    )
    return [ImputationWarning(message)]


_REMEDY = (
    "Pass the table with its holes, which is then imputed under this model; or tell the imputer, "
    "with MultipleImputer(model=..., formula=...) and y."
)


def _lacking(analysis: Analysis, origin: Origin) -> Iterator[str]:
    X, y = analysis.X, analysis.vectors["y"]
    if not _matter([y, *map(X.column, analysis.model_columns)]):
        return
    named = set(analysis.outcome_columns)
    is_same_outcome = not (named and origin.outcome - {Carried.Y}) or bool(named & origin.outcome)
    # A vector may be a column that the imputer saw, and that has since been taken out.
    may_be_seen = origin.renamed or not all(map(X.has, origin.sources)) or named & origin.sources
    if not may_be_seen:
        yield "the outcome"
    family = family_of(analysis)
    if family and not (family == origin.family and is_same_outcome) and not origin.is_flexible:
        yield f"the {family} model"
    if origin.is_bent and not (origin.curves or origin.is_flexible):
        yield "the interactions or curves that a transformer made"
    if origin.renamed:
        return
    if absent := [
        name
        for name in analysis.model_columns
        if name not in origin.sources and _varies(X.column(name))
    ]:
        yield f"the columns {listing(absent)}"
    had = origin.curves if is_same_outcome else frozenset()
    terms = [
        term
        for term, own in ({} if origin.is_flexible else Curves(analysis).described()).items()
        if not any(own == other or (len(own) > 1 and own < other) for other in had)
        and _matter([y, *map(X.column, own)])
    ]
    if terms:
        yield f"the interactions or curves in {listing(terms, 4)}"


def _varies(variable: Variable) -> bool:
    return bool(np.any(variable.values != variable.values[0]))


def _matter(columns: Iterable[Variable]) -> bool:
    """A bias grows with the share of imputed rows, and a standard error falls as 1 / √n."""
    columns = list(columns)
    return len(np.unique(np.concatenate([v.rows for v in columns]))) ** 2 > len(columns[0].values)
