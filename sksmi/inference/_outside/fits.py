"""Line up the coefficients of m fits."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sksmi._layouts.reading import require_several
from sksmi._options import listing
from sksmi._typing import Array
from sksmi._warnings import emit
from sksmi.exceptions import SMIWarning
from sksmi.inference._outside.absent import aliased, without_evidence
from sksmi.inference._outside.own import as_result
from sksmi.inference._outside.reading import Fit, Matrix, attribute, read_fit
from sksmi.inference._outside.scales import on_true_scale


def list_fits(results: Iterable[Fit]) -> list[Fit]:
    if isinstance(results, pd.DataFrame):
        results = [row for _, row in results.iterrows()]
    if hasattr(results, "params") or not isinstance(results, Iterable):
        raise TypeError("results must be a list with one fit for each imputation.")
    fits = list(map(as_result, results))
    require_several(len(fits))
    return fits


def line_up(fits: list[Fit], covariances: Iterable[ArrayLike] | None) -> tuple[pd.DataFrame, Array]:
    """Return one row of estimates for each fit, and their covariances, in the first fit's order."""
    matrices: list[Matrix] = [None] * len(fits) if covariances is None else list(covariances)
    if len(matrices) != len(fits):
        raise ValueError(
            f"There are {len(fits)} results but {len(matrices)} covariances. Pass one for each."
        )
    read = [_read(*pair, number) for number, pair in enumerate(zip(fits, matrices, strict=True), 1)]
    names = read[0][0].index
    for number, (own, _) in enumerate(read, 1):
        if len(odd := names.symmetric_difference(own.index, sort=False)):
            raise ValueError(
                f"Fits 1 and {number} have different coefficients: only one of them has "
                f"{listing(odd)}. Fit the same model, with the same categories, on every copy."
            )
    orders = [own.index.get_indexer(names) for own, _ in read]
    estimates = pd.DataFrame(
        [own.to_numpy()[o] for (own, _), o in zip(read, orders, strict=True)], columns=names
    )
    stacked = np.array([matrix[np.ix_(o, o)] for (_, matrix), o in zip(read, orders, strict=True)])
    estimates = estimates.mask(without_evidence(np.diagonal(stacked, axis1=1, axis2=2)))
    emit(_doubts(fits, estimates, stacked))
    return estimates, stacked


def _read(fit: Fit, covariance: Matrix, number: int) -> tuple[pd.Series, Array]:
    given, matrix = read_fit(fit, covariance, number)
    estimates, matrix = on_true_scale(fit, given.to_numpy(), matrix)
    return pd.Series(estimates, given.index).mask(aliased(fit, matrix)), matrix


def _doubts(fits: list[Fit], estimates: pd.DataFrame, covariances: Array) -> list[SMIWarning]:
    found, variances = [], np.diagonal(covariances, axis1=1, axis2=2)
    lacking = ~(
        np.isfinite(estimates).all() & np.all(np.isfinite(variances) & (variances > 0), axis=0)
    )
    if lacking.any():
        found.append(
            "Some fits have no estimate or no positive variance for "
            f"{listing(estimates.columns[lacking])}, "
            "so their rows of the table have NaN. Check those fits: a copy may lack a level, "
            "which you can merge with another, or columns may be redundant."
        )
    if failed := [number for number, fit in enumerate(fits, 1) if not _has_converged(fit)]:
        found.append(
            f"Fit {listing(failed)} did not converge, so the pooled numbers may be wrong. Refit it."
        )
    return [SMIWarning(message) for message in found]


def _has_converged(fit: Fit) -> bool:
    details = attribute(fit, "mle_retvals")
    flag = details.get("converged") if isinstance(details, Mapping) else attribute(fit, "converged")
    return flag is None or bool(flag)
