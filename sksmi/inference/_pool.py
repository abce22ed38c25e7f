"""Rubin's rules and the adaptive test, for models that were fitted elsewhere."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sksmi._core.adaptive import Spectrum
from sksmi._core.classical import rubins_rules
from sksmi._core.methods import adaptive_results
from sksmi._core.references import ShiftedF
from sksmi._data.labelled import read_numbers
from sksmi._options import listing
from sksmi._regression.table import CoefficientTable
from sksmi._typing import Array, Columns
from sksmi.inference._outside.df import read_complete_df
from sksmi.inference._outside.fits import line_up, list_fits
from sksmi.inference._outside.reading import Fit
from sksmi.inference._outside.scales import (
    ancillary_positions,
    spread_positions,
    variance_positions,
)
from sksmi.inference._outside.terms import find_terms, terms_of_labels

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
    _: KW_ONLY
    _terms: Mapping[Hashable, str] = field(default_factory=dict)
    _ancillary: Sequence[int] = ()
    """The positions of thresholds and of the spreads."""
    _spreads: Sequence[int] = ()
    """Those of a dispersion, or of the random effects' variances and covariances."""
    _variances: Sequence[int] = ()

    def __repr__(self) -> str:
        return f"<PooledResults: {len(self.estimates)} fits of {listing(self.estimates.columns)}>"

    def summary(
        self, confidence_level: float = 0.95, *, exponentiate: bool = False
    ) -> pd.DataFrame:
        """Return Rubin's table, as `PooledEstimator.summary` does.

        A random effect's variance has limits from the log scale, and no test against zero. Neither
        it nor a count model's dispersion is exponentiated.
        """
        names, variances = self.estimates.columns, np.diagonal(self.covariances, axis1=1, axis2=2)
        rows = np.flatnonzero(np.isfinite(self.estimates).all())
        known = np.where(variances > 0, variances, np.nan)
        pooled = rubins_rules(self.estimates.to_numpy()[:, rows], known[:, rows], self.complete_df)
        index = names if names.nlevels > 1 else names.rename("term")
        labels = names.get_level_values(-1)
        baseline = [name for name in _INTERCEPTS if name in labels]
        baseline += [name for name in labels[[*self._ancillary]] if name not in baseline]
        table = CoefficientTable(
            pooled,
            index,
            rows,
            "exp(coefficient)",
            baseline,
            counts={"imputations": len(self.estimates)},
        )
        frame = table.frame(confidence_level, exponentiate)
        if spreads := list(self._spreads):  # they are no logarithms of ratios
            frame.iloc[spreads] = table.frame(confidence_level, False).iloc[spreads]
        if positive := list(self._variances):
            frame.iloc[positive] = _as_variances(frame.iloc[positive])
        return frame

    def test(self, terms: Columns, value: ArrayLike = 0) -> JointTest:
        """Test jointly that some coefficients equal ``value``, by the adaptive test.

        Parameters
        ----------
        terms : name or list of names
            Or positions. A term such as "C(race)" stands for all of "C(race)[T.b]", "C(race)[T.c]"
            and so on, in every class or equation. A pair such as ``(2, "C(race)")`` names one.
        value : float or array-like, default=0

        Returns
        -------
        JointTest
            With ``statistic``, ``pvalue``, ``log_pvalue``, ``k``, ``df`` and ``r``.
        """
        chosen = find_terms(terms, self.estimates.columns, self._terms)
        names, estimates = self.estimates.columns[chosen], self.estimates.to_numpy()[:, chosen]
        null = read_numbers(value, list(names), "value").ravel()
        if null.size not in (1, len(chosen)) or not np.isfinite(null).all():
            raise ValueError(
                f"value must be one finite number, or one for each of {listing(names)}."
            )
        if (on_boundary := np.isin(chosen, self._variances) & (null <= 0)).any():
            raise ValueError(
                f"{listing(names[on_boundary])} is a variance, which this test cannot compare with "
                "zero, the edge of its range. Read its limits in summary()."
            )
        within = self.covariances.mean(axis=0)[np.ix_(chosen, chosen)]
        if np.isnan(within).any() and np.isfinite(np.diag(within)).all():
            raise ValueError(
                f"The fits have standard errors for {listing(names)} but no covariances, as with "
                "lifelines' robust errors. Test one coefficient at a time, or give pool the robust "
                "matrices as covariances."
            )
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


def pool(
    results: Iterable[Fit],
    covariances: Iterable[ArrayLike] | None = None,
    *,
    complete_df: float | Literal["auto"] | None = None,
) -> PooledResults:
    """Pool the fits of any model, one on each imputed copy.

    Parameters
    ----------
    results : m fitted results, or m vectors of estimates
        A result is a regression of statsmodels, lifelines or linearmodels, statsmodels'
        ``get_margeff()``, a model of `sksmi.models`, a `PooledEstimator` that was fitted on one
        copy, or anything with ``params`` and ``cov_params()``.
        Coefficients are matched by name if they have names, and otherwise by position.
    covariances : m matrices, optional
        Needed with vectors of estimates. With results, they replace their own, and are on the
        scale of ``params``. Frames are matched by label.
    complete_df : float or "auto", optional
        The degrees of freedom that one complete data set would give, such as the residual ones
        or the clusters less one. "auto" reads them from the fits. By default the sample is taken
        to be large.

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
    fits = list_fits(results)
    estimates, stacked = line_up(fits, covariances)
    return PooledResults(
        estimates,
        stacked,
        _complete_df(complete_df, fits),
        _terms=terms_of_labels(fits[0]),
        _ancillary=ancillary_positions(fits[0]),
        _spreads=spread_positions(fits[0]),
        _variances=variance_positions(fits[0]),
    )


def _complete_df(given: object, fits: list[Fit]) -> float:
    if given is None:
        return np.inf
    if isinstance(given, str) and given == "auto":
        return read_complete_df(fits)
    if isinstance(given, Real) and float(given) > 0:
        return float(given)
    raise ValueError(f"complete_df must be None, 'auto' or a positive number; got {given!r}.")


def _as_variances(rows: pd.DataFrame) -> pd.DataFrame:
    """Keep the limits positive, and drop the test of zero, which is the edge of the range."""
    estimate = rows["estimate"]
    with np.errstate(over="ignore"):
        factor = np.exp(rows["ci_high"] / estimate - 1)
    limits = {"ci_low": estimate / factor, "ci_high": estimate * factor}
    return rows.assign(statistic=np.nan, pvalue=np.nan, **limits)


def _is_regular(covariance: Array) -> bool:
    variances = np.diag(covariance)
    if not (np.isfinite(covariance).all() and np.all(variances > 0)):
        return False
    return bool(
        np.linalg.eigvalsh(covariance / np.sqrt(np.outer(variances, variances)))[0] > _SINGULAR
    )
