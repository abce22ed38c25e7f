"""Doubts about whether some copies suit an analysis."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from sksmi._analysis.analysis import Analysis, Role
from sksmi._analysis.design import Clusters
from sksmi._data.copies import Carried, Copies
from sksmi._data.origin import Origin
from sksmi._data.variable import Variable
from sksmi._impute.demands import Curves, bends, can_bias, family_of
from sksmi._options import listing
from sksmi._typing import ColumnName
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
    if not _matter([analysis.y, *map(analysis.X.column, analysis.model_columns)]):
        return []
    found: list[SMIWarning] = [_NO_CLUSTERS] if _lacks_clusters(analysis, origin) else []
    if lacking := list(_lacking(analysis, origin)):
        remedy = origin.excuse or _REMEDY
        if spared := [name for name in analysis.model_columns if name in origin.spared]:
            remedy = (
                f"The imputer's passthrough has {listing(spared)}, which the model still uses. "
                "Leave such columns out of the model with a formula, or out of passthrough."
            ) + f" {remedy}" * (len(lacking) > 1)
        message = (
            f"The imputation model lacks {' and '.join(lacking)}, so estimates are biased, mostly "
            f"towards zero. {remedy}"
        )
        found.append(ImputationWarning(message))
    return found


_REMEDY = (
    "Pass the table with its holes, which is then imputed under this model; or tell the imputer, "
    "with MultipleImputer(model=..., formula=...) and y."
)


_NO_CLUSTERS = ImputationWarning(
    "These copies were imputed without the design's clusters, so the standard errors may be too "
    "small. Pass the table with its holes, or tell the imputer with MultipleImputer(cluster=...)."
)


def _lacks_clusters(analysis: Analysis, origin: Origin) -> bool:
    """An imputer that had the clusters as labels gave each its own effect."""
    clusters, design = analysis.columns_for(Role.CLUSTER), analysis.design
    if origin.has_clusters or not (clusters and isinstance(design, Clusters)):
        return False
    if design.of_copies is not None:  # they were formed after imputing, as matched pairs are
        return False
    if any(name in origin.sources and v.levels is not None for name, v in clusters.items()):
        return False
    return bool(np.bincount(design.of_row).max() > 1)


def _lacking(analysis: Analysis, origin: Origin) -> Iterator[str]:
    X, y = analysis.X, analysis.vectors["y"]
    named = set(analysis.outcome_columns)
    is_same_outcome = not (named and origin.outcome - {Carried.Y}) or bool(named & origin.outcome)
    # A vector may be a column that the imputer saw, and that has since been taken out.
    may_be_seen = origin.renamed or not all(map(X.has, origin.sources)) or named & origin.sources
    if not may_be_seen:
        yield "the outcome"
    imputed = {name: X.column(name) for name in analysis.model_columns} | {Carried.Y: y}

    def harms(names: Iterable[ColumnName], *, is_had: bool) -> bool:
        """Tell whether enough of these columns' cells were drawn without what is in question."""
        lacking = set(names) & origin.plain if is_had else set(names) - origin.flexible
        lacking -= {Carried.Y} if named & origin.flexible else set()
        return not origin.is_flexible and _matter([imputed[name] for name in lacking])

    family = family_of(analysis)
    if family and harms(imputed, is_had=family == origin.family and is_same_outcome):
        yield f"the {family} model"
    made = [name for name in analysis.model_columns if name not in origin.sources]
    if not (origin.curves or origin.is_flexible) and (origin.is_bent or _are_bent(X, made, origin)):
        yield "the interactions or curves that a later step made"
    if not origin.renamed and (absent := [name for name in made if _varies(X.column(name))]):
        yield f"the columns {listing(absent)}"
    had = origin.curves if is_same_outcome else frozenset()
    terms = []
    for term, own in ({} if origin.is_flexible else Curves(analysis).described()).items():
        sources = frozenset(source for name in own for source in origin.derived.get(name, [name]))
        is_had = any(
            curve == other or (len(curve) > 1 and curve < other)
            for curve in (own, sources)
            for other in had
        ) or bool(origin.renamed and had and not own <= origin.sources)
        if harms(own if is_had else [Carried.Y, *own], is_had=is_had):
            terms.append(term)
    if terms:
        yield f"the interactions or curves in {listing(terms, 4)}"


def _are_bent(X: Copies, made: list[ColumnName], origin: Origin) -> bool:
    """Judge the columns that a step has added, if it has kept those that they came from."""
    kept = origin.sources - {Carried.Y}
    if not (origin.renamed and made and all(map(X.has, kept))):
        return False
    before, after = ({name: X.column(name) for name in names} for names in (kept, made))
    return bends(X.replace(variables=before), X.replace(variables=after))


def _varies(variable: Variable) -> bool:
    return bool(np.any(variable.values != variable.values[0]))


def _matter(columns: Sequence[Variable]) -> bool:
    rows = np.unique(np.concatenate([np.empty(0, int), *(own.rows for own in columns)]))
    return bool(columns and can_bias(len(rows), len(columns[0].values)))
