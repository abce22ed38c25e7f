"""Rubin's rules and the adaptive test, for models that were fitted elsewhere."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sksmi._core.adaptive import Spectrum
from sksmi._core.classical import rubins_rules
from sksmi._core.methods import adaptive_results
from sksmi._core.references import ShiftedF
from sksmi._data.labelled import read_numbers
from sksmi._options import listing, suggestion
from sksmi._regression.table import CoefficientTable
from sksmi._typing import Array, Columns
from sksmi.inference._outside_fits import read_fits

_SINGULAR = 1e-12
_INTERCEPTS = ("Intercept", "const", "(Intercept)")


@dataclass(frozen=True)
class JointTest:
    """The adaptive test: ``statistic`` is referred to F with the two ``df``."""

    statistic: float
    pvalue: float
    log_pvalue: float
    k: int
    df: tuple[float, float]
    r: Array
    """The odds of missing information, largest first."""


@dataclass(frozen=True, repr=False)
class PooledResults:
    """What `pool` returns: each copy's estimates, and their covariance matrices."""

    estimates: pd.DataFrame
    covariances: Array
    complete_df: float

    def __repr__(self) -> str:
        return f"<PooledResults: {len(self.estimates)} fits of {listing(self.estimates.columns)}>"

    def summary(
        self, confidence_level: float = 0.95, *, exponentiate: bool = False
    ) -> pd.DataFrame:
        """Return Rubin's table, as `PooledEstimator.summary` does."""
        names, variances = self.estimates.columns, np.diagonal(self.covariances, axis1=1, axis2=2)
        rows = np.flatnonzero(np.isfinite(self.estimates).all())
        known = np.where(variances > 0, variances, np.nan)
        pooled = rubins_rules(self.estimates.to_numpy()[:, rows], known[:, rows], self.complete_df)
        index = names if names.nlevels > 1 else names.rename("term")
        baseline = [name for name in _INTERCEPTS if name in names]
        table = CoefficientTable(pooled, index, rows, "exp(coefficient)", baseline)
        return table.frame(confidence_level, exponentiate)

    def test(self, terms: Columns, value: ArrayLike = 0) -> JointTest:
        """Test jointly that some coefficients equal ``value``, by the adaptive test.

        Parameters
        ----------
        terms : name or list of names
            Positions, if the coefficients have no names. A term such as "C(race)" stands for all
            of "C(race)[T.b]", "C(race)[T.c]" and so on.
        value : float or array-like, default=0

        Returns
        -------
        JointTest
            With ``statistic``, ``pvalue``, ``log_pvalue``, ``k``, ``df`` and ``r``.
        """
        chosen = self._positions(terms)
        names, estimates = self.estimates.columns[chosen], self.estimates.to_numpy()[:, chosen]
        null = read_numbers(value, list(names), "value").ravel()
        if null.size not in (1, len(chosen)) or not np.isfinite(null).all():
            raise ValueError(
                f"value must be one finite number, or one for each of {listing(names)}."
            )
        within = self.covariances.mean(axis=0)[np.ix_(chosen, chosen)]
        if not (np.isfinite(estimates).all() and _is_regular(within)):
            raise ValueError(
                f"The estimates of {listing(names)} are missing in some fit, or their covariance "
                "is singular. Leave out those that are redundant or on a boundary."
            )
        whitening, mean = np.linalg.inv(np.linalg.cholesky(within)).T, estimates.mean(axis=0)
        z, deviations = (mean - null) @ whitening, (estimates - mean) @ whitening
        [found] = adaptive_results(Spectrum.of(z, deviations, self.complete_df))
        assert isinstance(found.reference, ShiftedF)
        df = found.reference.df1, found.reference.df2
        return JointTest(found.D, found.pvalue, found.log_pvalue, found.k, df, found.r)

    def _positions(self, terms: Columns) -> list[int]:
        names, positions = self.estimates.columns.tolist(), []
        is_one = isinstance(terms, str) or not isinstance(terms, Iterable)
        for term in [terms] if is_one or (isinstance(terms, tuple) and terms in names) else terms:  # type: ignore[union-attr]
            own = (
                [names.index(term)]
                if term in names
                else [
                    j
                    for j, name in enumerate(names)
                    if re.sub(r"\[[^\]]*\](?=:|$)", "", str(name)) == term
                ]
            )
            if not own:
                raise ValueError(
                    f"{term!r}, in terms, is not a coefficient.{suggestion(term, names)} "
                    f"The coefficients are {listing(names)}."
                )
            positions += own
        if not positions or len(set(positions)) < len(positions):
            raise ValueError("terms must name at least one coefficient, and none of them twice.")
        return positions


def pool(
    results: Iterable[Any],
    covariances: Iterable[ArrayLike] | None = None,
    *,
    complete_df: float | None = None,
) -> PooledResults:
    """Pool the fits of any model, one on each imputed copy.

    Parameters
    ----------
    results : m fitted results, or m vectors of estimates
        A result has ``params`` and ``cov_params()``, or is statsmodels' ``get_margeff()``.
        Coefficients are matched by name if they have names, and otherwise by position.
    covariances : m matrices, optional
        Needed with vectors of estimates. With results, they replace their own.
    complete_df : float, optional
        The degrees of freedom that one complete data set would give, such as the residual ones
        or the clusters less one. By default the sample is taken to be large.

    Returns
    -------
    PooledResults
        With the methods ``summary()`` and ``test(terms)``.

    Examples
    --------
    >>> from sksmi.inference import pool
    >>> pooled = pool([{"dose": 1.0}, {"dose": 1.2}, {"dose": 0.8}], [[[0.04]]] * 3)
    >>> round(pooled.test("dose").pvalue, 3)
    0.016
    """
    if complete_df is not None and not (isinstance(complete_df, Real) and float(complete_df) > 0):
        raise ValueError(f"complete_df must be None or a positive number; got {complete_df!r}.")
    estimates, stacked = read_fits(results, covariances)
    return PooledResults(estimates, stacked, np.inf if complete_df is None else float(complete_df))


def _is_regular(covariance: Array) -> bool:
    variances = np.diag(covariance)
    if not (np.isfinite(covariance).all() and np.all(variances > 0)):
        return False
    return bool(
        np.linalg.eigvalsh(covariance / np.sqrt(np.outer(variances, variances)))[0] > _SINGULAR
    )
