"""Raise warnings where the user can see what caused them."""

import inspect
import warnings
from collections.abc import Iterable

_LIBRARIES = ("sksmi", "sklearn", "joblib")


def emit(found: Iterable[Warning]) -> list[str]:
    """Raise each distinct warning at the user's line, even from inside a pipeline."""
    distinct = {str(warning): warning for warning in found}
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        level, frame = level + 1, frame.f_back
    for warning in distinct.values():
        warnings.warn(warning, stacklevel=level)
    return list(distinct)
