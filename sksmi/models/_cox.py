"""Cox's proportional-hazards model."""

from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sksmi._analysis.analysis import Analysis, Role, read_sample
from sksmi._analysis.estimators import Specification, specify
from sksmi._analysis.response import Response
from sksmi._analysis.survival import FORMS, require_known
from sksmi._data.copies import Copies
from sksmi._data.levels import find_levels
from sksmi._data.variable import joint_codes
from sksmi._glm.cox import Cox, log_hazards
from sksmi._glm.risk_sets import RiskSets
from sksmi._options import check_option, listing
from sksmi._regression.data import RegressionData
from sksmi._typing import Array, Columns, Table, Vector
from sksmi.models._base import EngineModel
from sksmi.models._concordance import concordance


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

    def _finish(self, data: RegressionData, ancillary: Array) -> None:
        analysis = data.analysis
        assert isinstance(data.likelihood, Cox)
        [sets], strata = data.likelihood.risk_sets, analysis.columns_for(Role.STRATA)
        eta = self._linear_predictor(analysis.X) + (
            analysis.offset.values if analysis.offset else 0
        )
        jumps = log_hazards(sets, eta, data.models.rows.w)[::-1]
        rows = sets.order[sets.events][::-1]  # in order of time, within each stratum
        times = analysis.vectors["y"].values[rows]
        self._strata = {name: variable.used_levels for name, variable in strata.items()}
        keys = self._stratum_keys(analysis.X)
        # A stratum without events has no hazard.
        self._baselines = dict.fromkeys(keys, (times[:0], jumps[:0]))
        for key, own in (
            pd.Series(times).groupby(pd.Series([keys[i] for i in rows])).indices.items()
        ):
            self._baselines[key] = times[own], np.logaddexp.accumulate(jumps[own])
        self.event_times_ = np.unique(times)

    def _stratum_keys(self, X: Copies) -> list[tuple[int, ...]]:
        if absent := [
            name for name in self._strata if name not in X.carried and name not in X.index.names
        ]:
            raise ValueError(f"X lacks the strata column {listing(absent)}. Pass it as in fit.")
        columns = Analysis(X, {}, aside={Role.STRATA: list(self._strata)}).columns_for(Role.STRATA)
        codes = [[0] * len(X)]
        for name, known in self._strata.items():
            coded = columns[name].categorical()
            codes.append(np.append(find_levels(coded.levels, known), -1)[coded.values].tolist())
        return list(zip(*codes, strict=True))

    def predict(self, X: Table, *, offset: Vector = None) -> Array:
        """Return the risk score: the log hazard, relative to a row of zeros."""
        return self._predict(self._read(X, offset)[1])

    def _predict(self, eta: Array) -> Array:
        return eta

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
        data, eta = self._read(X, offset)
        return self._survival(data, eta, self.event_times_ if times is None else times)

    def _survival(self, X: Copies, eta: Array, times: ArrayLike) -> pd.DataFrame:
        times = np.atleast_1d(np.asarray(times, dtype=float))
        if times.ndim != 1 or not np.all(times >= 0):
            raise ValueError(f"times must be a vector of times, none negative; got {times!r}.")
        keys, curves = self._stratum_keys(X), {}
        for row, key in enumerate(keys):
            if key not in self._baselines:
                raise ValueError(
                    f"Row {listing(X.index[row : row + 1])} has a value of {listing(self._strata)} "
                    "that is missing or that fit did not see, so it has no baseline hazard."
                )
            if key not in curves:
                known, logs = self._baselines[key]
                curves[key] = np.append(-np.inf, logs)[np.searchsorted(known, times, side="right")]
        with np.errstate(over="ignore"):
            survival = np.exp(-np.exp(eta[:, None] + [curves[key] for key in keys]))
        return pd.DataFrame(survival, X.index, pd.Index(times, name="time"))

    def score(
        self, X: Table, y: Vector, sample_weight: Vector = None, *, offset: Vector = None
    ) -> float:
        """Return Harrell's concordance index, over the pairs within each stratum."""
        analysis = read_sample(X, y=y, sample_weight=sample_weight)
        return concordance(
            analysis.setting_aside({Role.STRATA: self.strata}), self.predict(X, offset=offset)
        )


@specify.register(CoxRegression)
def _specification(model: CoxRegression) -> Specification:
    check_option("ties", model.ties, ("efron", "breslow"))
    read = partial(_read_survival, efron=model.ties == "efron")
    return Specification(read, intercept=False, strata=model.strata)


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
