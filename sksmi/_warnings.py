"""Raise warnings where the user can see what caused them."""

import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_LIBRARIES = ("sksmi", "sklearn", "joblib", "contextlib")
_RAISED: ContextVar[list[str]] = ContextVar("raised")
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


def emit(candidates: Iterable[Warning]) -> None:
    """Raise each distinct warning at the user's line, even from inside a pipeline."""
    held = _HELD.get()
    if held is not None:
        held.extend(candidates)
        return
    raised = _RAISED.get([])
    for warning in candidates:
        if str(warning) not in raised:
            raised.append(str(warning))
            warnings.warn(warning, stacklevel=_user_stack_level())


def _user_stack_level() -> int:
    """Return the ``stacklevel``, as the caller counts it, of the first frame outside libraries."""
    level = 0
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        level += 1
        frame = frame.f_back
    return level
