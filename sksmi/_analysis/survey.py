"""Read a sampling design against the table, before any row is left out."""

import numpy as np

from sksmi._analysis.analysis import Analysis, Role
from sksmi._analysis.design import SCALES, Clusters, Replicates, SurveyDesign
from sksmi._analysis.stages import first_stage
from sksmi._data.variable import Variable, joint_codes
from sksmi._options import listing
from sksmi._typing import Array, ColumnName, Columns
from sksmi._warnings import emit
from sksmi.exceptions import SMIWarning

_UNLIKE = 0.1
"""The mean replicate weight may be off from the weight by this share, besides chance."""


def design_columns(design: SurveyDesign) -> dict[Role, Columns]:
    return {
        Role.CLUSTER: design.cluster,
        Role.DESIGN_STRATA: design.strata,
        Role.REPLICATES: design.replicate_weights,
    }


def read_design(design: SurveyDesign, analysis: Analysis) -> Clusters | Replicates:
    if design.replicate_weights is None:
        return _read_clusters(design, analysis)
    return _read_replicates(design, analysis)


def _read_clusters(design: SurveyDesign, analysis: Analysis) -> Clusters:
    n, strata, units = (
        len(analysis.X),
        *map(analysis.columns_for, (Role.DESIGN_STRATA, Role.CLUSTER)),
    )
    if (
        len(units) == 1
        and not strata
        and any(np.any(v.draws != v.draws[:1]) for v in units.values())
    ):
        own = _of_each_copy(*next(iter(units.items())), analysis)
        one_stratum = np.zeros(own.cells().max() + 1, dtype=int)
        return Clusters(own.values, one_stratum, design.lonely, False, design.small_sample, own)
    for name, variable in (strata | units).items():
        _require_known(name, variable.has_missing)
        if not np.all(variable.draws == variable.draws[:1]):
            raise ValueError(
                f"The design column {name!r} differs between the imputations, so it seems to have "
                "been imputed. Give every copy the same strata. Pairs that were matched within "
                "each copy need one cluster column and no strata; or use inference.pool."
            )
    of_row = first_stage(units, strata, n) if units else np.arange(n)
    first_rows = np.unique(of_row, return_index=True)[1]
    codes = joint_codes(strata.values(), n)[first_rows]
    if len(codes) == codes.max() + 1:
        raise ValueError(
            f"The design has {len(codes)} cluster(s) in as many strata, so it cannot give a "
            "variance. Check that cluster and strata name the right columns, or merge strata."
        )
    alone = first_rows[np.bincount(codes)[codes] == 1]
    if len(alone) and design.lonely == "error":
        labels = zip(
            *(variable.decode(variable.values[alone]).tolist() for variable in strata.values()),
            strict=True,
        )
        raise ValueError(
            f"The stratum {listing(own[0] if len(own) == 1 else own for own in labels)} has only "
            "one cluster. For a subpopulation, keep all rows and give the others weight zero. "
            "Otherwise merge strata, or set lonely to 'adjust', 'average', 'certainty' or 'remove'."
        )
    return Clusters(of_row, codes, design.lonely, len(codes) == n, bool(design.small_sample))


def _of_each_copy(name: ColumnName, labels: Variable, analysis: Analysis) -> Variable:
    """Number the clusters of each copy. A row of weight zero was not matched, and needs none."""
    copies, weight = [], analysis.sample_weight
    for number in range(analysis.m):
        cells = labels.encoded(number)
        counted = np.ones(len(cells), dtype=bool) if weight is None else weight.encoded(number) > 0
        _require_known(name, bool(labels.is_missing(cells[counted]).any()))
        copies.append(np.zeros(len(cells), dtype=np.int64))
        copies[-1][counted] = np.unique(cells[counted], return_inverse=True)[1]
    return Variable.from_encoded(copies, None, copies[0].dtype)


def _read_replicates(design: SurveyDesign, analysis: Analysis) -> Replicates:
    columns, weight = analysis.columns_for(Role.REPLICATES), analysis.sample_weight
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
    main = np.array(
        [
            np.ones(len(analysis.X)) if weight is None else weight.encoded(i)
            for i in range(analysis.m)
        ]
    )
    counted, weights = np.flatnonzero(main.any(axis=0)), {}
    for name, variable in columns.items():
        weights[name] = variable.numeric(f"The replicate weight {name!r}")
        cells = weights[name].take(counted).cells()
        _require_known(name, bool(np.isnan(cells).any()))
        if np.isinf(cells).any():
            raise ValueError(f"The replicate weight {name!r} has infinite values. Correct them.")
        if np.nansum(weights[name].values) < 0:
            raise ValueError(
                f"The replicate weight {name!r} has a negative total, so it stands for no "
                "population. If its negative values are codes for a blank, set them to zero."
            )
    inside = main[0] > 0
    _warn_if_unlike(np.array([v.values[inside] for v in weights.values()]) / main[0, inside])
    return Replicates(weights, scale)


def _require_known(name: ColumnName, has_missing: bool) -> None:
    if has_missing:
        raise ValueError(
            f"The design column {name!r} has missing values (NaN), and a design is never imputed. "
            "Fill them in from the survey's records, or drop those rows."
        )


def _warn_if_unlike(ratios: Array) -> None:
    """Each row's replicate weights should scatter about its weight, up to a common factor."""
    means = ratios.mean(axis=0)
    chance = ratios.var(axis=0).mean() / (len(ratios) - 1)
    if means.var() > 4 * chance + (_UNLIKE * means.mean()) ** 2:
        message = (
            "The replicate weights do not scatter about sample_weight, so the standard errors are "
            "wrong. Pass the survey's main weight as sample_weight; and if the replicates are "
            "multipliers, multiply them by it."
        )
        emit([SMIWarning(message)])
