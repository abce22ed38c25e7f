"""Warn if an analysis needs something that the imputation model of its data sets lacked."""

from collections.abc import Iterable, Iterator

import numpy as np

from sksmi._analysis.analysis import Analysis, Role
from sksmi._analysis.design import Clusters
from sksmi._data.imputed_data import Carried, ImputedData
from sksmi._data.origin import Curve, Origin
from sksmi._data.variable import Variable
from sksmi._impute.demands import Curves, bends, can_bias, family_of
from sksmi._options import listing
from sksmi._typing import ColumnName
from sksmi.exceptions import ImputationWarning, SMIWarning

_REMEDY = (
    "Pass the table with its missing values, which is then imputed compatibly with this model; or "
    "impute with MultipleImputer(model=..., formula=...) and y."
)
_NO_CLUSTERS = (
    "These data sets were imputed without the design's clusters, so the standard errors may be too "
    "small. Pass the table with its missing values, or impute with "
    "MultipleImputer(cluster=...)."
)


def check_compatibility(analysis: Analysis) -> list[SMIWarning]:
    """Compare an analysis with the record that our imputers leave on their data sets."""
    origin = analysis.X.origin
    if origin is None or not origin.sources or analysis.estimator is None or analysis.y is None:
        return []
    variables = [analysis.y, *map(analysis.X.column, analysis.model_columns)]
    if not _enough_imputed(variables, len(analysis.X)):
        return []
    messages = [_NO_CLUSTERS] if _lacks_clusters(analysis, origin) else []
    if lacking := list(_lacking(analysis, origin)):
        remedy = origin.fallback_reason or _REMEDY
        if passed := [name for name in analysis.model_columns if name in origin.passthrough]:
            remedy = (
                f"The imputer's passthrough has {listing(passed)}, which the model still uses. "
                "Leave such columns out of the model with a formula, or out of passthrough."
            )
        messages.append(
            f"The imputation model lacks {' and '.join(lacking)}, so estimates are biased, mostly "
            f"towards zero. {remedy}"
        )
    return [ImputationWarning(message) for message in messages]


def _lacks_clusters(analysis: Analysis, origin: Origin) -> bool:
    """True if the design has clusters of several rows, of which the imputer did not know.

    An imputer that had them as labels gave each its own effect. Clusters that differ between the
    data sets were formed after imputing, as matched pairs are.
    """
    design = analysis.design
    if origin.has_clusters or not isinstance(design, Clusters) or design.by_imputation is not None:
        return False
    clusters = analysis.columns_for(Role.CLUSTER)
    if any(name in origin.sources and v.levels is not None for name, v in clusters.items()):
        return False
    return bool(np.bincount(design.of_row).max() > 1)


def _lacking(analysis: Analysis, origin: Origin) -> Iterator[str]:
    """Name the parts of the analysis that the imputation model did not have."""
    X = analysis.X
    outcome = set(analysis.outcome_columns)
    # A vector y may be a column that the imputer saw, and that has since been taken out.
    lost_a_column = origin.renamed or not all(map(X.has, origin.sources))
    if not (lost_a_column or outcome & origin.sources):
        yield "the outcome"
    named_outcome = origin.outcome - {Carried.Y}
    is_same_outcome = not (outcome and named_outcome) or bool(outcome & named_outcome)
    variables = {name: X.column(name) for name in analysis.model_columns}
    variables[Carried.Y] = analysis.vectors["y"]

    def is_biased(names: Iterable[ColumnName], *, imputer_had_it: bool) -> bool:
        """True if enough values of these columns were drawn without the part in question."""
        affected = origin.incompatible.intersection(names) if imputer_had_it else names
        return _enough_imputed([variables[name] for name in affected], len(X))

    family = family_of(analysis)
    if family and is_biased(variables, imputer_had_it=family == origin.family and is_same_outcome):
        yield f"the {family} model"
    added = [name for name in analysis.model_columns if name not in origin.sources]
    if not origin.curves and (origin.is_bent or _are_bent(X, added, origin)):
        yield "the interactions or curves that a later step made"
    varying = [name for name in added if np.ptp(X.column(name).values)]
    if varying and not origin.renamed:
        yield f"the columns {listing(varying)}"
    terms = []
    for term, curve in Curves(analysis).described().items():
        had_it = is_same_outcome and _had_curve(origin, curve)
        if is_biased(curve if had_it else [Carried.Y, *curve], imputer_had_it=had_it):
            terms.append(term)
    if terms:
        yield f"the interactions or curves in {listing(terms, 4)}"


def _had_curve(origin: Origin, curve: Curve) -> bool:
    """True if the imputation model had this curve, or an interaction that contains it."""
    if origin.renamed and not curve <= origin.sources:
        return bool(origin.curves)  # the names can no longer be compared
    of_sources = frozenset(source for name in curve for source in origin.derived.get(name, [name]))
    return any(
        wanted == had or (len(wanted) > 1 and wanted < had)
        for wanted in (curve, of_sources)
        for had in origin.curves
    )


def _are_bent(X: ImputedData, added: list[ColumnName], origin: Origin) -> bool:
    """Judge the columns that a step has added, if it has kept those that they came from."""
    kept = origin.sources - {Carried.Y}
    if not (origin.renamed and added and all(map(X.has, kept))):
        return False
    before = X.replace(variables={name: X.column(name) for name in kept})
    return bends(before, X.replace(variables={name: X.column(name) for name in added}))


def _enough_imputed(variables: list[Variable], n_rows: int) -> bool:
    """True if the variables have imputed values in enough rows to bias an estimate."""
    rows = np.unique(np.concatenate([np.empty(0, int), *(v.rows for v in variables)]))
    return bool(can_bias(len(rows), n_rows))
