"""Read a sampling design against the table, before any row is left out."""

from collections.abc import Iterable

import numpy as np

from sksmi._analysis.analysis import Analysis, Role
from sksmi._analysis.design import SCALES, Clusters, Replicates, SurveyDesign
from sksmi._data.validation import check_no_infinity
from sksmi._data.variable import Variable, joint_codes
from sksmi._options import listing
from sksmi._typing import Array, ColumnName, Columns
from sksmi._warnings import emit
from sksmi.exceptions import SMIWarning


def design_columns(design: SurveyDesign) -> dict[Role, Columns]:
    """Return the columns that a design names, as the user wrote them."""
    return {
        Role.CLUSTER: design.cluster,
        Role.DESIGN_STRATA: design.strata,
        Role.REPLICATES: design.replicate_weights,
    }


def read_design(design: SurveyDesign, analysis: Analysis) -> Clusters | Replicates:
    """Return each row's cluster and each cluster's stratum, or the replicate weights."""
    if design.replicate_weights is not None:
        return _read_replicates(design, analysis)
    strata = analysis.columns_for(Role.DESIGN_STRATA)
    clusters = analysis.columns_for(Role.CLUSTER)
    if len(clusters) == 1 and not strata and _differs_between_imputations(*clusters.values()):
        return _read_matched_sets(design, analysis)
    return _read_clusters(design, clusters, strata, len(analysis.X))


def _differs_between_imputations(variable: Variable) -> bool:
    return bool(np.any(variable.draws != variable.draws[:1]))


def _read_clusters(
    design: SurveyDesign,
    clusters: dict[ColumnName, Variable],
    strata: dict[ColumnName, Variable],
    n: int,
) -> Clusters:
    """Read clusters and strata that all imputations share."""
    for name, variable in (strata | clusters).items():
        _require_observed(name, variable, variable.cells())
        if _differs_between_imputations(variable):
            raise ValueError(
                f"The design column {name!r} differs between the imputations, so it seems to have "
                "been imputed. Give them all the same strata. Pairs that were matched within "
                "each imputation need one cluster column and no strata; or use inference.pool."
            )
    of_row = _primary_units(clusters, strata, n) if clusters else np.arange(n)
    first_rows = np.unique(of_row, return_index=True)[1]
    stratum_of_cluster = joint_codes(strata.values(), n)[first_rows]
    n_clusters = len(first_rows)
    if n_clusters == stratum_of_cluster.max() + 1:
        raise ValueError(
            f"The design has {n_clusters} cluster(s) in as many strata, so it cannot give a "
            "variance. Check that cluster and strata name the right columns, or merge strata."
        )

    lonely_rows = first_rows[np.bincount(stratum_of_cluster)[stratum_of_cluster] == 1]
    if len(lonely_rows) and design.lonely == "error":
        columns = [v.decode(v.values[lonely_rows]).tolist() for v in strata.values()]
        labels = columns[0] if len(columns) == 1 else zip(*columns, strict=True)
        raise ValueError(
            f"The stratum {listing(labels)} has only one cluster. For a subpopulation, keep all "
            "rows and give the others weight zero. Otherwise merge strata, or set lonely to "
            "'adjust', 'average', 'certainty' or 'remove'."
        )
    return Clusters(
        of_row,
        stratum_of_cluster,
        design.lonely,
        are_rows=n_clusters == n,
        small_sample=bool(design.small_sample),
    )


def _primary_units(
    clusters: dict[ColumnName, Variable], strata: dict[ColumnName, Variable], n: int
) -> Array:
    """Number each row's first-stage cluster. Labels count within strata.

    If all the cluster columns are nested in one of them, that is the first stage. Otherwise ids
    restart or columns cross, which look alike, and the clusters are the combinations of the
    columns before the first one that is nested in them.
    """

    def codes(names: Iterable[ColumnName]) -> Array:
        return joint_codes([*strata.values(), *(clusters[name] for name in names)], n)

    def is_nested(inner: list[ColumnName], outer: list[ColumnName]) -> bool:
        return bool(codes([*inner, *outer]).max() == codes(inner).max())

    names = [name for name in clusters if not is_nested([], [name])]  # the rest repeat the strata
    if len(names) < 2:
        return codes(names)
    for name in names:
        if all(is_nested([other], [name]) for other in names):
            return codes([name])

    nested = (i for i in range(1, len(names)) if is_nested([names[i]], names[:i]))
    combined = names[: next(nested, len(names))]
    of_row = codes(combined)
    if np.bincount(of_row).max() == 1:
        raise ValueError(
            f"The cluster columns {listing(combined)} cross, or their ids restart, and together "
            "they make each row its own cluster. There are no two-way errors. Name the one column "
            f"within which rows are most alike, or the first stage, such as cluster={names[0]!r}; "
            "for crossed columns such as firm and year, make the other a term of the model. If "
            "the rows are independent, leave cluster out."
        )
    message = (
        f"The cluster columns {listing(names)} are not nested, and ids that restart look like "
        f"columns that cross. Here each combination of {listing(combined)} is one cluster. If "
        "that is right, say so with one column of unique ids, or pass a region within which ids "
        "restart as strata=. Otherwise the standard errors may be too small: of stages name only "
        f"the first, as in cluster={names[0]!r}; of crossed columns name one, and make the other "
        "a term."
    )
    emit([SMIWarning(message)])
    return of_row


def _read_matched_sets(design: SurveyDesign, analysis: Analysis) -> Clusters:
    """Read clusters that were formed within each imputation. A row of weight zero needs none."""
    [(name, labels)] = analysis.columns_for(Role.CLUSTER).items()
    is_matched = _has_positive_weight(analysis)
    codes = np.zeros(is_matched.shape, dtype=np.int64)
    for i, matched in enumerate(is_matched):
        values = labels.encoded(i)[matched]
        _require_observed(name, labels, values)
        codes[i, matched] = np.unique(values, return_inverse=True)[1]
    return Clusters(
        of_row=codes[0],
        strata=np.zeros(codes.max() + 1, dtype=int),
        lonely=design.lonely,
        are_rows=False,
        small_sample=design.small_sample,
        by_imputation=Variable.from_encoded(list(codes), levels=None, dtype=codes.dtype),
    )


def _read_replicates(design: SurveyDesign, analysis: Analysis) -> Replicates:
    """Read replicate weights. They may be missing in rows of weight zero."""
    columns = analysis.columns_for(Role.REPLICATES)
    try:
        scale = np.broadcast_to(np.asarray(design.scale, dtype=float), len(columns))
    except (TypeError, ValueError):
        scale = np.array([np.nan])
    if not (np.isfinite(scale).all() and np.all(scale >= 0) and scale.any()):
        raise ValueError(
            f"scale must be one positive number, or one for each of the {len(columns)} "
            f"replicates; got {design.scale!r}. {SCALES}"
        )
    if len(columns) < 2:
        raise ValueError("replicate_weights names one column. Pass a list of them all.")

    analysed_rows = np.flatnonzero(_has_positive_weight(analysis).any(axis=0))
    weights = {}
    for name, variable in columns.items():
        weights[name] = variable.numeric(f"The replicate weight {name!r}")
        analysed = weights[name].take(analysed_rows)
        _require_observed(name, analysed, analysed.cells())
        check_no_infinity(analysed, f"the replicate weight {name!r}")
        if np.nansum(weights[name].values) < 0:
            raise ValueError(
                f"The replicate weight {name!r} has a negative total, so it stands for no "
                "population. If its negative values are codes for a blank, set them to zero."
            )
    return Replicates(weights, scale)


def _has_positive_weight(analysis: Analysis) -> Array:
    """Return a mask of shape (m, rows)."""
    weight = analysis.weight_or_ones
    return np.array([weight.encoded(i) > 0 for i in range(analysis.m)])


def _require_observed(name: ColumnName, column: Variable, values: Array) -> None:
    """Refuse a design column if any of these values of it is missing."""
    if column.is_missing(values).any():
        raise ValueError(
            f"The design column {name!r} has missing values (NaN), and a design is never imputed. "
            "Fill them in from the survey's records, or drop those rows."
        )
