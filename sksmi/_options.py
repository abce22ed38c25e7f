"""Checks of scalar arguments, and the wording that error messages share."""

import math
import secrets
from collections.abc import Collection, Iterable
from difflib import get_close_matches
from numbers import Integral, Real
from operator import length_hint
from typing import Any, TypeGuard

import numpy as np

from sksmi._limits import TooLarge, check_limit
from sksmi._typing import Seed


def listing(items: Iterable[object], limit: int = 8) -> str:
    """Quote the first few items: ``'a', 'b' and 3 more``."""
    shown = [repr(item.item() if isinstance(item, np.generic) else item) for item in items]
    more = f" and {len(shown) - limit} more" if len(shown) > limit else ""
    return ", ".join(shown[:limit]) + more


def suggestion(value: object, known: Iterable[object]) -> str:
    """Return " Did you mean ...?" if a known name resembles ``value``."""
    by_spelling = {str(name).lower(): name for name in known}
    close = get_close_matches(str(value).lower(), by_spelling, n=1)
    return f" Did you mean {by_spelling[close[0]]!r}?" if close else ""


def as_list(given: Any) -> list[Any]:
    """Return one item, or the items of any iterable, as a list. A string is one item."""
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def check_flag(name: str, value: object) -> None:
    """Refuse anything but True and False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")


def check_option(name: str, value: object, allowed: Collection[str]) -> None:
    """Refuse a value that is not one of the allowed strings, and suggest the nearest."""
    if not (isinstance(value, str) and value in allowed):
        raise ValueError(
            f"{name}={value!r} is not an option.{suggestion(value, allowed)} "
            f"Use one of {listing(allowed)}."
        )


def is_integer(value: object) -> TypeGuard[int]:
    """Return True for a Python or NumPy integer, but not for a boolean."""
    return isinstance(value, Integral) and not isinstance(value, bool)


def check_integer(name: str, value: object, minimum: int, maximum: float = math.inf) -> None:
    """Refuse anything but an integer from ``minimum`` to ``maximum``."""
    if not is_integer(value) or value < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}; got {value!r}.")
    if value > maximum:
        raise TooLarge(f"{name} is {value:,}, and the limit is {maximum:,}. Pass a smaller number.")


def check_length(name: str, values: object, maximum: int) -> None:
    """Refuse too long a sequence, before a range of that length is turned into an array."""
    check_limit(name, length_hint(values), maximum, "Pass fewer.")


def check_probability(name: str, value: object, *, allow_one: bool = False) -> None:
    """Refuse anything but a number strictly between 0 and 1, or 1 itself with ``allow_one``."""
    if not (isinstance(value, Real) and (0 < float(value) < 1 or (allow_one and value == 1))):
        raise ValueError(f"{name} must be a number between 0 and 1; got {value!r}.")


def make_rng(random_state: Seed) -> np.random.Generator:
    """Return a generator for any of the seeds that scikit-learn or NumPy accept."""
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31 - 1, size=4))
    return np.random.default_rng(random_state)


def draw_seeds(random_state: Seed, count: int) -> list[int]:
    """Return distinct integer seeds."""
    return [int(seed) for seed in make_rng(random_state).choice(2**31 - 1, count, replace=False)]


def one_seed(random_state: Seed) -> int:
    """Return an integer seed: the given one, or one drawn from the given source."""
    if isinstance(random_state, Integral):
        check_integer("random_state", random_state, 0)
        return int(random_state)
    return secrets.randbits(31) if random_state is None else draw_seeds(random_state, 1)[0]
