"""The seam between devices and the SMI core: a device bound to data answers for stacks."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sksmi._core.adaptive import Spectrum
from sksmi._core.rules import describe_stack, full_stack, make_plan
from sksmi._typing import Array, Stacks
from sksmi.exceptions import SMIWarning, StackError


class ImpossibleValue(StackError):
    """A statistic is infinite: the data rule the null value out."""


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

    def statistics(self, stacks: Stacks) -> Array:
        """Return the checked statistics."""
        asked = stacks_to_compute(stacks, varies=self.varies)
        values = self.compute(asked)
        if not self.varies:
            values = values * stacks.sum(axis=1)
        bad = ~(values > -1e-4) | np.isinf(values)
        if bad.any():
            first = int(np.argmax(bad))
            failure = ImpossibleValue if np.all(values[bad] == np.inf) else StackError
            raise failure(
                f"The device returned {values[first]:g} on "
                f"{describe_stack(asked[first if self.varies else 0])}. It must return a finite, "
                "non-negative statistic on the chi-squared scale for every stack: square a z or t "
                "statistic, and check those data for degenerate columns."
            )
        return values

    def spectrum(self, m: int) -> Spectrum:
        """Return what the adaptive test needs. By default it comes from every pair of copies."""
        if not self.varies:
            statistic = self.statistics(full_stack(m))[0]
            return Spectrum.of(
                np.full(self.k, np.sqrt(max(statistic, 0) / (m * self.k))), np.zeros((m, self.k))
            )
        plan = make_plan("pair", m)
        statistics = self.statistics(plan.stacks)
        return Spectrum.from_pairs(
            plan.pair_matrix(statistics), plan.singles(statistics), statistics[0], self.k
        )

    def odds_at_estimate(self) -> float | None:
        """Return the mean odds free of the null hypothesis, if the device can tell them."""
        return None

    def warn(self, warning: SMIWarning) -> None:
        if all(str(warning) != str(earlier) for earlier in self.warnings):
            self.warnings.append(warning)
