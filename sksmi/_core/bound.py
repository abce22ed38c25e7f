"""The seam between devices and the SMI core: a device bound to data answers for stacks."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sksmi._core.rules import describe_stack
from sksmi._typing import Array, Stacks
from sksmi.exceptions import SMIWarning, StackError


@dataclass(frozen=True)
class Location:
    """Where the null value fits the full stack best: the start of a search for limits."""

    estimate: Array
    scale: Array
    """Roughly the standard error of each element."""
    low: float = -np.inf
    high: float = np.inf
    reach: float = np.inf
    """A side is unbounded if it is not rejected this far from the estimate."""


def stacks_to_compute(stacks: Stacks, *, varies: bool) -> Stacks:
    """If the copies are identical, the statistic of one gives that of every stack."""
    return stacks if varies else np.eye(1, stacks.shape[1], dtype=stacks.dtype)


class BoundDevice(ABC):
    """A device with its data. ``warnings`` grows as statistics are computed."""

    k: int
    hypothesis: str
    varies: bool
    """Whether the data that the device uses differ between imputations."""

    def __init__(self) -> None:
        self.warnings: list[SMIWarning] = []

    @abstractmethod
    def compute(self, stacks: Stacks) -> Array:
        """Return the statistic of each stack."""

    def set_value(self, value: ArrayLike) -> None:
        """Change the null value, keeping all work that does not depend on it."""
        raise NotImplementedError

    @property
    def value_names(self) -> list[str]:
        """What each element of the null value stands for."""
        return ["null value"] if self.k == 1 else [f"null value {i + 1}" for i in range(self.k)]

    def locate(self) -> Location:
        raise NotImplementedError

    def statistics(self, stacks: Stacks, *, allow_infinite: bool = False) -> Array:
        """Return the checked statistics; ``allow_infinite`` admits an impossible null value."""
        asked = stacks_to_compute(stacks, varies=self.varies)
        values = self.compute(asked)
        if not self.varies:
            values = values * stacks.sum(axis=1)
        bad = ~(values > -1e-4) | (np.isinf(values) & (not allow_infinite))
        if bad.any():
            first = int(np.argmax(bad))
            raise StackError(
                f"The device returned {values[first]:g} on {describe_stack(asked[first])}. It must "
                "return a finite, non-negative statistic on the chi-squared scale for every "
                "stack: square a z or t statistic, and check those data for degenerate columns."
            )
        return values

    def warn(self, warning: SMIWarning) -> None:
        if all(str(warning) != str(earlier) for earlier in self.warnings):
            self.warnings.append(warning)
