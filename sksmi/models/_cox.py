"""Cox's proportional-hazards model."""

from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sksmi._analysis.analysis import Analysis, Role
from sksmi._analysis.estimators import Specification, specify
from sksmi._analysis.response import Response
from sksmi._analysis.survival import FORMS, require_known
from sksmi._data.variable import joint_codes
from sksmi._glm.cox import Cox
from sksmi._glm.risk_sets import RiskSets
from sksmi._options import check_option
from sksmi._regression.exact import ExactFit
from sksmi._typing import Array, Columns, Table, Vector
from sksmi._warnings import emit
from sksmi.exceptions import SMIWarning
from sksmi.models._base import EngineModel

_EFRON_WEIGHTS = SMIWarning(
    "Under Efron's ties, an event of weight 2 is one event, as in R's coxph, and not two tied "
    "ones. So the result differs from that of repeated rows. If the weights are counts, repeat "
    "the rows or use ties='breslow'."
)


class CoxRegression(EngineModel):
    """Cox regression for right-censored times, without a penalty.

    y is a pair of column names ``(time, event)``, or a structured array as in scikit-survival.
    The event is 1 or True where it was seen, and 0 or False where the time is censored.

    Parameters
    ----------
    ties : {"efron", "breslow"}, default="efron"
        The approximation to the partial likelihood for events at the same time.
    strata : column name or list of them, default=None
        Each combination of these columns' values has its own baseline hazard. They are not
        features.

    Attributes
    ----------
    coef_ : ndarray of shape (n_coefficients,)
        The log hazard ratios, in the order of `summary`. A redundant column has zero.
    covariance_ : ndarray of shape (n_coefficients, n_coefficients)
        The inverse information.
    log_likelihood_ : float
        The log partial likelihood.
    event_times_ : ndarray of shape (n_event_times,)
        The distinct times of the events, in increasing order.
    n_features_in_ : int
        The number of features seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        The names of those features, if they are all strings.

    See Also
    --------
    sksmi.PooledEstimator : Fits this model on a table with missing values.
    sksmi.StackedMITest : Tests its coefficients on such a table.

    Notes
    -----
    A weight equals repeated rows only under Breslow's rule. Under Efron's it is R's case weight, so
    whole-number weights draw a warning. Each imputation has separate risk sets, so the partial
    likelihood of a stack is the sum of its imputations'.

    The default times of a survival curve are those of the events in all strata, so read each curve
    only up to its stratum's follow-up.

    References
    ----------
    .. [1] D. R. Cox, "Regression models and life-tables", Journal of the Royal Statistical
       Society B 34, 1972.
    .. [2] B. Efron, "The efficiency of Cox's likelihood function for censored data", Journal of
       the American Statistical Association 72, 1977.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from sksmi.models import CoxRegression
    >>> rng = np.random.default_rng(0)
    >>> dose = rng.normal(size=2000)
    >>> time = rng.exponential(2.0**-dose)
    >>> frame = pd.DataFrame({"dose": dose, "time": time.clip(max=2), "died": time < 2})
    >>> model = CoxRegression().fit(frame, ("time", "died"))
    >>> model.summary(exponentiate=True)["estimate"].round().to_dict()
    {'dose': 2.0}
    """

    def __init__(self, ties: str = "efron", strata: Columns = None) -> None:
        self.ties = ties
        self.strata = strata

    def _set_model_attributes(self, fit: ExactFit) -> None:
        self.event_times_ = fit.event_times

    def predict(self, X: Table, *, offset: Vector = None) -> Array:
        """Return the risk score of each row.

        Parameters
        ----------
        X : {array-like, dataframe} of shape (n_samples, n_features)
            The rows to predict, without missing values.
        offset : array-like of shape (n_samples,) or column name, default=None
            The offset of each row. It is required if, and only if, `fit` had one.

        Returns
        -------
        ndarray of shape (n_samples,)
            The log hazard, relative to a row of zeros.
        """
        return self._predictions(X, offset)[0]

    def predict_survival_function(
        self, X: Table, times: ArrayLike | None = None, *, offset: Vector = None
    ) -> pd.DataFrame:
        """Return the survival curve of each row.

        A curve stays level after the last event of its stratum. Times beyond the stratum's
        follow-up draw a warning.

        Parameters
        ----------
        X : {array-like, dataframe} of shape (n_samples, n_features)
            The rows to predict, without missing values.
        times : array-like of shape (n_times,), default=None
            The times at which to evaluate the curves. By default, ``event_times_``.
        offset : array-like of shape (n_samples,) or column name, default=None
            The offset of each row. It is required if, and only if, `fit` had one.

        Returns
        -------
        DataFrame of shape (n_samples, n_times)
            Each row's probability of surviving beyond each time.
        """
        rows, offsets = self._read(X, offset)
        return self._exact.survival(rows, offsets, times)


@specify.register(CoxRegression)
def _specification(model: CoxRegression) -> Specification:
    check_option("ties", model.ties, ("efron", "breslow"))
    read = partial(_read_survival, efron=model.ties == "efron")
    return Specification(read, intercept=False, strata=model.strata, kind="Cox")


def _read_survival(analysis: Analysis, *, efron: bool) -> Response:
    """Check a survival outcome, and return its partial likelihood."""
    event = analysis.event
    if event is None:
        raise ValueError(f"A Cox model needs a survival outcome as y: {FORMS}.")
    time = analysis.vectors["y"]
    require_known(time, event)
    strata = analysis.columns_for(Role.STRATA)
    for name, column in strata.items():
        if column.has_missing:
            raise ValueError(
                f"The strata column {name!r} has missing values (NaN). Impute it beforehand with "
                "MultipleImputer, or drop those rows."
            )
    if efron and np.any(analysis.counts[event.values > 0] > 1):
        emit([_EFRON_WEIGHTS])
    weight = analysis.weight_or_ones

    def risk_sets(imputation: int) -> RiskSets:
        is_event = (event.encoded(imputation) > 0) & (weight.encoded(imputation) > 0)
        if not is_event.any():
            raise ValueError(
                "y has no events: every time is censored, or has weight zero. Check that the event "
                "is 1 where it was seen."
            )
        stratum = joint_codes(strata.values(), len(is_event), imputation)
        return RiskSets(time.encoded(imputation), is_event, stratum, efron=efron)

    if any(len(column.rows) for column in (time, event, weight, *strata.values())):
        all_risk_sets = [risk_sets(imputation) for imputation in range(analysis.m)]
    else:  # they are the same in every imputation
        all_risk_sets = [risk_sets(0)] * analysis.m
    return Response(Cox(all_risk_sets), [event])
