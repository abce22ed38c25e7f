"""Raise warnings where the user can see what caused them."""

import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_LIBRARIES = ("sksmi", "sklearn", "joblib", "contextlib")
_RAISED: ContextVar[list[str] | None] = ContextVar("raised", default=None)
_HELD: ContextVar[list[Warning] | None] = ContextVar("held", default=None)


@contextmanager
def each_warning_once() -> Iterator[list[str]]:
    """Within this, `emit` repeats no message. Yields the messages, as they are raised."""
    raised: list[str] = []
    token = _RAISED.set(raised)
    try:
        yield raised
    finally:
        _RAISED.reset(token)


@contextmanager
def holding_warnings() -> Iterator[list[Warning]]:
    """Within this, `emit` only collects. Unlike a filter, that is safe in threads."""
    held: list[Warning] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def emit(found: Iterable[Warning]) -> None:
    """Raise each distinct warning at the user's line, even from inside a pipeline."""
    if (held := _HELD.get()) is not None:
        held.extend(found)
        return
    raised = _RAISED.get()
    raised = [] if raised is None else raised
    for warning in found:
        if str(warning) in raised:
            continue
        raised.append(str(warning))
        level, frame = 1, inspect.currentframe()
        while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
            level, frame = level + 1, frame.f_back
        warnings.warn(warning, stacklevel=level)
