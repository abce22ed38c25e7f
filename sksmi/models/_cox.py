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
    strata : column name or list of them, optional
        Each combination of their values has its own baseline hazard. They are no features.

    Attributes
    ----------
    coef_ : ndarray
        Log hazard ratios, in the order of `summary`; zero for a redundant column.
    covariance_ : ndarray
        The inverse information.
    log_likelihood_ : float
        The log partial likelihood.
    event_times_ : ndarray
    n_features_in_, feature_names_in_
        As in scikit-learn.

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

    def _finish(self, fit: ExactFit) -> None:
        self.event_times_ = fit.event_times

    def predict(self, X: Table, *, offset: Vector = None) -> Array:
        """Return the risk score: the log hazard, relative to a row of zeros."""
        return self._predictions(X, offset)[0]

    def predict_survival_function(
        self, X: Table, times: ArrayLike | None = None, *, offset: Vector = None
    ) -> pd.DataFrame:
        """Return each row's probability of outlasting each of ``times``.

        Returns
        -------
        DataFrame
            One row for each of X, and one column for each time; by default ``event_times_``. A
            curve stays level after its stratum's last event.
        """
        data, shift = self._read(X, offset)
        return self._exact.survival(data, shift, times)


@specify.register(CoxRegression)
def _specification(model: CoxRegression) -> Specification:
    check_option("ties", model.ties, ("efron", "breslow"))
    read = partial(_read_survival, efron=model.ties == "efron")
    return Specification(read, intercept=False, strata=model.strata, kind="Cox")


def _read_survival(analysis: Analysis, *, efron: bool) -> Response:
    if analysis.y is None or analysis.event is None:
        raise ValueError(f"A Cox model needs a survival outcome as y: {FORMS}.")
    time, event, weight = analysis.y, analysis.event, analysis.sample_weight
    require_known(time, event)
    strata = analysis.columns_for(Role.STRATA)
    for name, variable in strata.items():
        if variable.has_missing:
            raise ValueError(
                f"The strata column {name!r} has missing values (NaN). Impute it beforehand with "
                "MultipleImputer, or drop those rows."
            )

    if efron and (counts := analysis.counts) is not None and np.any(counts[event.values > 0] > 1):
        emit([_EFRON_WEIGHTS])

    def risk_sets(copy: int) -> RiskSets:
        seen = (event.encoded(copy) > 0) & (weight is None or weight.encoded(copy) > 0)
        if not seen.any():
            raise ValueError(
                "y has no events: every time is censored, or has weight zero. Check that the event "
                "is 1 where it was seen."
            )
        codes = joint_codes(strata.values(), len(seen), copy)
        return RiskSets(time.encoded(copy), seen, codes, efron=efron)

    varies = any(len(v.rows) for v in (time, event, weight, *strata.values()) if v is not None)
    sets = (
        [risk_sets(copy) for copy in range(analysis.m)] if varies else [risk_sets(0)] * analysis.m
    )
    return Response(Cox(sets), [event])
