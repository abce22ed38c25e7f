"""A survival outcome: a time, and whether it ended in the event or was censored."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np

from sksmi._data.imputed_data import ImputedData
from sksmi._data.validation import check_no_infinity, find_invalid_values
from sksmi._data.variable import Variable
from sksmi._options import listing
from sksmi._typing import Array, Vector

FORMS = (
    "a pair of column names such as ('time', 'event'), a structured array with those two "
    "fields, or Surv(time, event) on a formula's left side"
)


def split_survival(y: Vector, X: ImputedData) -> tuple[Vector, Vector] | None:
    """Return the time and the event, each as a vector or a name, if y is a survival outcome."""
    if _is_structured(y):
        return _time_and_event(y)
    if not isinstance(y, tuple | list) or not y:
        return None
    if all(map(_is_structured, y)):  # one for each imputation
        times, events = zip(*map(_time_and_event, y), strict=True)
        return list(times), list(events)
    return (y[0], y[1]) if _is_pair_of_names(y, X) else None


def _is_pair_of_names(y: Sequence[Vector], X: ImputedData) -> bool:
    """Return True if a sequence names two columns, rather than holding two values of y."""
    if len(y) != 2 or not all(isinstance(name, str | Integral) for name in y):
        return False
    if len(X) == 2:
        return X.is_named and all(map(X.has, y))
    return isinstance(y[0], str) or X.has(y[0])  # other numbers are a vector that is too short


def _is_structured(y: Vector) -> bool:
    return isinstance(y, np.ndarray) and y.dtype.names is not None


def _time_and_event(y: Array) -> tuple[Array, Array]:
    """Split a structured array into its two fields.

    The event is the boolean field; failing that, the one without "time" in its name; then the
    one of zeros and ones; and then the first, as in scikit-survival.
    """
    names = list(y.dtype.fields)  # type: ignore[arg-type]
    if len(names) != 2:
        raise ValueError(f"A structured y needs two fields, event and time; got {listing(names)}.")

    def likeness_to_event(name: str) -> tuple[bool, bool, bool]:
        is_binary = set(y[name].ravel().tolist()) <= {0, 1}
        return y[name].dtype.kind == "b", "time" not in name.lower(), is_binary

    event, time = sorted(names, key=likeness_to_event, reverse=True)
    return y[time], y[event]


def as_survival(time: Variable, event: Variable) -> tuple[Variable, Variable]:
    """Return the time and the event as numbers. Impossible values are refused, missing ones not."""
    if time.dtype.kind in "mM":
        raise ValueError("The survival time holds dates or durations. Convert it to days or years.")
    time = time.numeric("The survival time")
    check_no_infinity(time, "the survival time")
    if offence := find_invalid_values(time, lambda values: values < 0):
        where, count, example = offence
        raise ValueError(
            f"{where} has negative survival times ({count} rows), such as "
            f"{example:g}. Measure time from each subject's entry."
        )
    levels = event.used_levels
    if not all(level in (0, 1) for level in levels):
        raise ValueError(
            f"The event must be 1 or True where it was seen, and 0 or False where the time is "
            f"censored; it holds {listing(levels, 4)}. Recode it, as with status == 2, and check "
            "that the time comes first in (time, event)."
        )
    return time, event.numeric("The event")


def require_known(time: Variable, event: Variable) -> None:
    """Refuse a survival outcome that has missing values."""
    if time.has_missing or event.has_missing:
        raise ValueError(
            "The survival time or the event has missing values (NaN), and those are not imputed. "
            "Drop such rows, or censor them at the last time that they were seen."
        )


def structured(time: Array, event: Array) -> Array:
    """Return an outcome as scikit-survival takes it."""
    y = np.empty(len(time), dtype=[("event", bool), ("time", float)])
    y["event"] = event
    y["time"] = time
    return y
