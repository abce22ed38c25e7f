"""The baseline hazards of one copy's Cox fit, and the survival curves that follow from them."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sksmi._analysis.analysis import Role
from sksmi._data.copies import Copies
from sksmi._data.levels import find_levels
from sksmi._glm.cox import Cox, log_hazards
from sksmi._limits import MAX_CELLS, check_limit
from sksmi._options import listing
from sksmi._regression.data import RegressionData
from sksmi._typing import Array


class Baselines:
    def __init__(self, data: RegressionData, number: int, eta: Array) -> None:
        assert isinstance(data.likelihood, Cox)
        analysis, sets = data.analysis, data.likelihood.risk_sets[number]
        weight, offset = analysis.sample_weight, analysis.offset
        weights = weight.encoded(number) if weight else np.ones(len(eta))
        jumps = log_hazards(sets, eta + offset.encoded(number) if offset else eta, weights)[::-1]
        rows = sets.order[sets.events][::-1]  # in order of time, within each stratum
        self.times = analysis.vectors["y"].encoded(number)[rows]
        self._levels = {n: v.used_levels for n, v in analysis.columns_for(Role.STRATA).items()}
        keys = self._keys(analysis.X, number)
        self._strata = keys.unique()
        self._stratum = self._strata.get_indexer(keys)[rows]
        """Of each event. A stratum without events has no hazard."""
        parts = np.split(jumps, np.flatnonzero(np.diff(self._stratum)) + 1)
        self._logs = np.concatenate([np.logaddexp.accumulate(part) for part in parts])

    def _keys(self, X: Copies, number: int) -> pd.Index:
        if absent := [n for n in self._levels if n not in X.carried and n not in X.index.names]:
            raise ValueError(f"X lacks the strata column {listing(absent)}. Pass it as in fit.")
        codes = []
        for name, known in self._levels.items():
            coded = X.role_column(name).categorical()
            codes.append(np.append(find_levels(coded.levels, known), -1)[coded.encoded(number)])
        return pd.MultiIndex.from_arrays(codes) if codes else pd.Index(np.zeros(len(X), int))

    def survival(self, X: Copies, eta: Array, times: Array) -> Array:
        """Return each row's probability of outlasting each of ``times``."""
        strata = self._strata.get_indexer(self._keys(X, 0))
        if np.any(strata < 0):
            raise ValueError(
                f"Row {listing(X.index[strata < 0][:1])} has a value of {listing(self._levels)} "
                "that is missing or that fit did not see, so it has no baseline hazard."
            )
        used, which = np.unique(strata, return_inverse=True)
        logs = [
            np.append(-np.inf, self._logs[own])[np.searchsorted(self.times[own], times, "right")]
            for own in (self._stratum == stratum for stratum in used)
        ]
        with np.errstate(over="ignore"):
            return np.exp(-np.exp(eta[:, None] + np.array(logs)[which]))


def read_times(given: ArrayLike, rows: int) -> Array:
    times = np.atleast_1d(np.asarray(given, dtype=float))
    if times.ndim != 1 or not np.all(times >= 0):
        raise ValueError(f"times must be a vector of times, none negative; got {times!r}.")
    check_limit("points of survival curves", rows * len(times), MAX_CELLS, "Pass fewer times.")
    return times
