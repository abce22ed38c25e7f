"""The baseline hazards of one imputation's Cox fit, and the survival curves that they give."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sksmi._analysis.analysis import Role
from sksmi._data.imputed_data import ImputedData
from sksmi._data.levels import find_levels
from sksmi._glm.cox import Cox, log_hazards
from sksmi._limits import MAX_CELLS, check_limit
from sksmi._options import listing
from sksmi._regression.data import RegressionData
from sksmi._typing import Array
from sksmi._warnings import emit
from sksmi.exceptions import SMIWarning


class Baselines:
    """The cumulative baseline hazard of each stratum, given one imputation's linear predictor."""

    def __init__(self, data: RegressionData, imputation: int, eta: Array) -> None:
        assert isinstance(data.likelihood, Cox)
        analysis = data.analysis
        risk_sets = data.likelihood.risk_sets[imputation]
        weights = analysis.weight_or_ones.encoded(imputation)
        eta = eta + analysis.offset_or_zeros.encoded(imputation)
        strata_columns = analysis.columns_for(Role.STRATA)
        self._levels = {name: column.used_levels for name, column in strata_columns.items()}
        keys = self._stratum_keys(analysis.X, imputation)
        self._strata = keys.unique()
        stratum_of_row = self._strata.get_indexer(keys)

        times = analysis.vectors["y"].encoded(imputation)
        self._follow_up = np.zeros(len(self._strata))
        """The longest time in each stratum, censored or not."""
        np.maximum.at(self._follow_up, stratum_of_row, times)

        # Reversed, the events are in order of time within each stratum.
        event_rows = risk_sets.order[risk_sets.events][::-1]
        log_jumps = log_hazards(risk_sets, eta, weights)[::-1]
        self.times = times[event_rows]
        self._stratum_of_event = stratum_of_row[event_rows]
        by_stratum = np.split(log_jumps, np.flatnonzero(np.diff(self._stratum_of_event)) + 1)
        self._log_cumulative = np.concatenate([np.logaddexp.accumulate(j) for j in by_stratum])

    def _stratum_keys(self, X: ImputedData, imputation: int) -> pd.Index:
        """Return each row's codes of the strata columns, with -1 for a missing or unseen value."""
        absent = [name for name in self._levels if name not in (*X.carried, *X.index.names)]
        if absent:
            raise ValueError(f"X lacks the strata column {listing(absent)}. Pass it as in fit.")
        codes = []
        for name, levels in self._levels.items():
            column = X.role_column(name).categorical()
            recoded = np.append(find_levels(column.levels, levels), -1)
            codes.append(recoded[column.encoded(imputation)])
        return pd.MultiIndex.from_arrays(codes) if codes else pd.Index(np.zeros(len(X), int))

    def _find_strata(self, X: ImputedData) -> Array:
        """Return the number of each new row's stratum."""
        strata = self._strata.get_indexer(self._stratum_keys(X, 0))
        if np.any(strata < 0):
            raise ValueError(
                f"Row {listing(X.index[strata < 0][:1])} has a value of {listing(self._levels)} "
                "that is missing or that fit did not see, so it has no baseline hazard."
            )
        return strata

    def follow_up(self, X: ImputedData) -> float:
        """Return the last time at which the stratum of every row of X still had a row at risk."""
        return self._follow_up[self._find_strata(X)].min(initial=np.inf)

    def survival(self, X: ImputedData, eta: Array, times: Array) -> Array:
        """Return each row's probability of outlasting each of ``times``: exp(-H(t) exp(eta))."""
        strata, stratum_of_row = np.unique(self._find_strata(X), return_inverse=True)
        log_baselines = []
        for stratum in strata:
            is_in_stratum = self._stratum_of_event == stratum
            steps = np.append(-np.inf, self._log_cumulative[is_in_stratum])
            log_baselines.append(steps[np.searchsorted(self.times[is_in_stratum], times, "right")])
        with np.errstate(over="ignore"):
            return np.exp(-np.exp(eta[:, None] + np.array(log_baselines)[stratum_of_row]))


def read_times(given: ArrayLike, n_rows: int) -> Array:
    """Check the times at which the survival of ``n_rows`` rows is asked for."""
    times = np.atleast_1d(np.asarray(given, dtype=float))
    if times.ndim != 1 or not np.all(times >= 0):
        raise ValueError(f"times must be a vector of times, none negative; got {times!r}.")
    check_limit("points of survival curves", n_rows * len(times), MAX_CELLS, "Pass fewer times.")
    return times


def warn_beyond_follow_up(baselines: Sequence[Baselines], X: ImputedData, times: Array) -> None:
    """Warn of times at which no imputation had a row at risk, in the stratum of some row of X."""
    follow_up = float(max(baseline.follow_up(X) for baseline in baselines))
    late = times[times > follow_up]
    if late.size:
        message = (
            f"The times {listing(late, 4)} lie beyond the follow-up, which for some of these rows "
            f"ends at {follow_up}. The data say nothing of survival after that, and the curve "
            "merely stays level. Check the unit of time, and pass times up to that end."
        )
        emit([SMIWarning(message)])
