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
from sksmi._data.matching import read_numbers
from sksmi._options import listing
from sksmi._regression.table import CoefficientTable
from sksmi._typing import Array, Columns
from sksmi.inference._foreign_fits.alignment import line_up, list_fits
from sksmi.inference._foreign_fits.reading import Fit, read_complete_df
from sksmi.inference._foreign_fits.scales import find_ancillary
from sksmi.inference._foreign_fits.terms import find_terms, terms_of_labels

_MIN_EIGENVALUE = 1e-12
"""A correlation matrix with a smaller eigenvalue is singular."""
_INTERCEPTS = ("Intercept", "const", "(Intercept)")


@dataclass(frozen=True)
class JointTest:
    """The adaptive test of several pooled coefficients.

    Parameters
    ----------
    statistic : float
        The test statistic, whose reference is an F distribution.
    pvalue : float
        The p-value.
    log_pvalue : float
        Its natural logarithm, which does not underflow.
    k : int
        The number of coefficients that were tested.
    df : tuple of (float, float)
        The numerator's and the denominator's degrees of freedom.
    r : ndarray of shape (k,)
        The odds of missing information, largest first.

    See Also
    --------
    PooledResults.test : The method that returns it.

    Examples
    --------
    >>> from sksmi.inference import pool
    >>> pool([[1.0], [1.2], [0.8]], [[[0.04]]] * 3).test(0).k
    1
    """

    statistic: float
    pvalue: float
    log_pvalue: float
    k: int
    df: tuple[float, float]
    r: Array


@dataclass(frozen=True, repr=False)
class PooledResults:
    """The fits of one model on m imputations, as `pool` returns them.

    Parameters
    ----------
    estimates : DataFrame of shape (m, n_coefficients)
        The estimates from each imputation.
    covariances : ndarray of shape (m, n_coefficients, n_coefficients)
        Their covariance matrices.
    complete_df : float
        The degrees of freedom that one complete data set would give.
    _terms : mapping, default={}
        Private: the term of each coefficient, where the fits say.
    _ancillary : sequence of int, default=()
        Private: the positions of the parameters that are no slopes.
    _spreads : sequence of int, default=()
        Private: among those, a dispersion, or the variances and covariances of random effects.
    _variances : sequence of int, default=()
        Private: among those, the variances.

    See Also
    --------
    pool : The function that returns it.

    Examples
    --------
    >>> from sksmi.inference import pool
    >>> pooled = pool([{"dose": 1.0}, {"dose": 1.5}, {"dose": 0.5}], [[[0.04]]] * 3)
    >>> pooled.summary()["estimate"].to_dict()
    {'dose': 1.0}
    """

    estimates: pd.DataFrame
    covariances: Array
    complete_df: float
    _: KW_ONLY
    _terms: Mapping[Hashable, str] = field(default_factory=dict)
    _ancillary: Sequence[int] = ()
    _spreads: Sequence[int] = ()
    _variances: Sequence[int] = ()

    def __repr__(self) -> str:
        return f"<PooledResults: {len(self.estimates)} fits of {listing(self.estimates.columns)}>"

    def summary(
        self, confidence_level: float = 0.95, *, exponentiate: bool = False
    ) -> pd.DataFrame:
        """Return the table of coefficients, pooled by Rubin's rules.

        A random effect's variance has limits from the log scale, and no test against zero.

        Parameters
        ----------
        confidence_level : float, default=0.95
            The coverage of the confidence intervals, between 0 and 1.
        exponentiate : bool, default=False
            Give ``estimate``, ``ci_low`` and ``ci_high`` as ratios. The variances of random effects
            and a count model's dispersion stay as they are.

        Returns
        -------
        DataFrame
            Indexed by term, with the columns of `sksmi.PooledEstimator.summary`.
        """
        names = self.estimates.columns
        variances = np.diagonal(self.covariances, axis1=1, axis2=2)
        variances = np.where(variances > 0, variances, np.nan)
        rows = np.flatnonzero(np.isfinite(self.estimates).all())
        estimates = self.estimates.to_numpy()
        pooled = rubins_rules(estimates[:, rows], variances[:, rows], self.complete_df)

        labels = names.get_level_values(-1)
        spreads = list(self._spreads)
        intercepts = [name for name in _INTERCEPTS if name in labels]
        not_slopes = [*intercepts, *labels[list(self._ancillary)]]
        table = CoefficientTable(
            pooled,
            names if names.nlevels > 1 else names.rename("term"),
            rows,
            "exp(coefficient)",
            list(dict.fromkeys(not_slopes)),
            counts={"imputations": len(estimates)},
        )
        frame = table.frame(confidence_level, exponentiate)
        if spreads:  # they are no logarithms of ratios
            frame.iloc[spreads] = table.frame(confidence_level, exponentiate=False).iloc[spreads]
            positive = list(self._variances)
            frame.iloc[positive] = _with_log_scale_limits(frame.iloc[positive])
        return frame

    def test(self, terms: Columns, value: ArrayLike = 0) -> JointTest:
        """Test jointly that some coefficients equal ``value``, by the adaptive test.

        Parameters
        ----------
        terms : str, int, tuple or list of them
            The names or positions of the coefficients. A term such as "C(race)" stands for all of
            "C(race)[T.b]", "C(race)[T.c]" and so on, in every class or equation. A pair such as
            ``(2, "C(race)")`` names one class.
        value : float or array-like of shape (k,), default=0
            Their values under the null hypothesis.

        Returns
        -------
        JointTest
            The ``statistic``, ``pvalue``, ``log_pvalue``, ``k``, ``df`` and ``r``.
        """
        tested = find_terms(terms, self.estimates.columns, self._terms)
        names = self.estimates.columns[tested]
        null = read_numbers(value, list(names), "value").ravel()
        if null.size not in (1, len(tested)) or not np.isfinite(null).all():
            raise ValueError(
                f"value must be one finite number, or one for each of {listing(names)}."
            )
        on_boundary = np.isin(tested, self._variances) & (null <= 0)
        if on_boundary.any():
            raise ValueError(
                f"{listing(names[on_boundary])} is a variance, which this test cannot compare with "
                "zero, the edge of its range. Read its limits in summary()."
            )
        estimates = self.estimates.to_numpy()[:, tested]
        within = self.covariances.mean(axis=0)[np.ix_(tested, tested)]
        if np.isnan(within).any() and np.isfinite(np.diag(within)).all():
            raise ValueError(
                f"The fits have standard errors for {listing(names)} but no covariances, as with "
                "lifelines' robust errors. Test one coefficient at a time, or give pool the robust "
                "matrices as covariances."
            )
        if not (np.isfinite(estimates).all() and _is_positive_definite(within)):
            raise ValueError(
                f"The estimates of {listing(names)} are missing in some fit, or their covariance "
                "is singular. Leave out those that are redundant or on a boundary."
            )
        # The adaptive test works in a basis in which the covariance within imputations is I.
        whitening = np.linalg.inv(np.linalg.cholesky(within)).T
        mean = estimates.mean(axis=0)
        z = (mean - null) @ whitening
        deviations = (estimates - mean) @ whitening
        [result] = adaptive_results(Spectrum.of(z, deviations, self.complete_df))
        assert isinstance(result.reference, ShiftedF)
        df = (result.reference.df1, result.reference.df2)
        return JointTest(result.D, result.pvalue, result.log_pvalue, result.k, df, result.r)


def pool(
    results: Iterable[Fit],
    covariances: Iterable[ArrayLike] | None = None,
    *,
    complete_df: float | Literal["auto"] | None = None,
) -> PooledResults:
    """Pool the fits of any model, one on each imputed data set.

    Parameters
    ----------
    results : list of m fitted results, or of m vectors of estimates
        A result is a regression of statsmodels, lifelines or linearmodels, statsmodels'
        ``get_margeff()``, a model of `sksmi.models`, a `PooledEstimator` that was fitted on one
        imputation, or anything with ``params`` and ``cov_params()``.
        Coefficients are matched by name if they have names, and otherwise by position.
    covariances : list of m matrices, default=None
        Needed with vectors of estimates. With results, they replace the results' covariances, and
        are on the scale of ``params``. Frames are matched by label.
    complete_df : float or "auto", default=None
        The degrees of freedom that one complete data set would give, such as the residual ones
        or the clusters less one. "auto" reads them from the fits. By default the sample is taken
        to be large.

    Returns
    -------
    PooledResults
        An object with the methods ``summary()`` and ``test(terms)``.

    See Also
    --------
    sksmi.PooledEstimator : Fit and pool a scikit-learn estimator.

    Notes
    -----
    From statsmodels it reads linear, generalised linear, robust, GEE, ``PHReg`` and count models.
    From lifelines it reads Cox, start-stop Cox and accelerated failure time models, and from
    linearmodels panels, instrumental variables and systems. Some rows differ from the fit's:

    - ``MixedLM`` gives the random effects' variances, with delta-method errors, where ``params``
      has ratios.
    - ``OrderedModel`` gives the thresholds, where ``params`` has logarithms of steps.
    - ``MNLogit`` gives pairs of a class and a term, against the first class.

    A level that an imputation lacks has NaN, with a warning. Any other coefficient that a fit lacks
    is an error.

    lifelines keeps robust errors but not their matrix, so a joint test then needs ``covariances``.
    Neither it nor a panel fit publishes its number of clusters, so with clustered errors give
    ``complete_df`` as a number. "auto" takes the fewest degrees of freedom of any fit.

    References
    ----------
    .. [1] D. B. Rubin, "Multiple Imputation for Nonresponse in Surveys", Wiley, 1987.

    Examples
    --------
    >>> from sksmi.inference import pool
    >>> pooled = pool([{"dose": 1.0}, {"dose": 1.2}, {"dose": 0.8}], [[[0.04]]] * 3)
    >>> round(pooled.test("dose").pvalue, 3)
    0.016
    """
    check_complete_df(complete_df)
    fits = list_fits(results)
    estimates, stacked_covariances = line_up(fits, covariances)
    if isinstance(complete_df, str):
        complete_df = min(map(read_complete_df, fits))
    ancillary = find_ancillary(fits[0])
    return PooledResults(
        estimates,
        stacked_covariances,
        np.inf if complete_df is None else float(complete_df),
        _terms=terms_of_labels(fits[0]),
        _ancillary=[*ancillary.baseline, *ancillary.spreads],
        _spreads=ancillary.spreads,
        _variances=ancillary.variances,
    )


def check_complete_df(complete_df: object) -> None:
    """Accept None, "auto" or a positive number."""
    is_positive = isinstance(complete_df, Real) and float(complete_df) > 0
    if not (is_positive or complete_df is None or str(complete_df) == "auto"):
        raise ValueError(
            f"complete_df must be None, 'auto' or a positive number; got {complete_df!r}."
        )


def _with_log_scale_limits(rows: pd.DataFrame) -> pd.DataFrame:
    """Keep the limits of variances positive, and drop the test of zero, the edge of their range."""
    estimate = rows["estimate"]
    with np.errstate(over="ignore"):
        factor = np.exp(rows["ci_high"] / estimate - 1)  # the exponential of margin / estimate
    return rows.assign(
        statistic=np.nan, pvalue=np.nan, ci_low=estimate / factor, ci_high=estimate * factor
    )


def _is_positive_definite(covariance: Array) -> bool:
    variances = np.diag(covariance)
    if not (np.isfinite(covariance).all() and np.all(variances > 0)):
        return False
    correlation = covariance / np.sqrt(np.outer(variances, variances))
    return bool(np.linalg.eigvalsh(correlation)[0] > _MIN_EIGENVALUE)
