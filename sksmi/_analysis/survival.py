"""A survival outcome: a time, and whether it ended in the event or was censored."""

import numpy as np

from sksmi._data.checks import check_no_infinity, first_offence
from sksmi._data.copies import Copies
from sksmi._data.variable import Variable
from sksmi._options import is_integer, listing
from sksmi._typing import Array, Vector

FORMS = (
    "a pair of column names such as ('time', 'event'), a structured array with those two "
    "fields, or Surv(time, event) on a formula's left side"
)


def split_survival(y: Vector, X: Copies) -> tuple[Vector, Vector] | None:
    """Return the time and the event, each as a vector or a name, if y is a survival outcome."""
    if _is_structured(y):
        return _fields(y)
    if not (isinstance(y, tuple | list) and y):
        return None
    if all(map(_is_structured, y)):
        times, events = zip(*map(_fields, y), strict=True)
        return list(times), list(events)
    are_names = all(isinstance(name, str) or is_integer(name) for name in y)
    if len(y) == 2 and are_names and (len(X) != 2 or (X.is_named and all(map(X.has, y)))):
        # Two numbers for a frame with other names are a vector that is too short.
        return (y[0], y[1]) if isinstance(y[0], str) or X.has(y[0]) else None
    return None


def _is_structured(y: Vector) -> bool:
    return isinstance(y, np.ndarray) and y.dtype.names is not None


def _fields(y: Array) -> tuple[Array, Array]:
    """The event comes first, as in scikit-survival, unless the fields show otherwise."""
    names = y.dtype.names or ()
    if len(names) != 2:
        raise ValueError(f"A structured y needs two fields, event and time; got {listing(names)}.")

    def likeness_to_event(name: str) -> tuple[bool, bool, bool]:
        is_binary = y[name].dtype.kind in "biuf" and bool(np.isin(y[name], (0, 1)).all())
        return y[name].dtype.kind == "b", "time" not in name.lower(), is_binary

    event, time = sorted(names, key=likeness_to_event, reverse=True)
    return y[time], y[event]


def as_survival(time: Variable, event: Variable) -> tuple[Variable, Variable]:
    """Return both as numbers, refusing what they cannot be. Missing values pass."""
    if time.dtype.kind in "mM":
        raise ValueError("The survival time holds dates or durations. Convert it to days or years.")
    time = time.numeric("The survival time")
    check_no_infinity(time, "the survival time")
    if offence := first_offence(time, lambda values: values < 0):
        raise ValueError(
            f"{offence[0]} has negative survival times ({offence[1]} rows), such as "
            f"{offence[2]:g}. Measure time from each subject's entry."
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
    if time.has_missing or event.has_missing:
        raise ValueError(
            "The survival time or the event has missing values (NaN), and those are not imputed. "
            "Drop such rows, or censor them at the last time that they were seen."
        )


def structured(time: Array, event: Array) -> Array:
    """Return an outcome as scikit-survival takes it."""
    y = np.empty(len(time), dtype=[("event", bool), ("time", float)])
    y["event"], y["time"] = event, time
    return y
