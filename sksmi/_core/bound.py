"""The interface between a testing device and the procedures that combine imputations.

A *device* is a complete-data test whose statistic is on the χ² scale. A *stack* is a data set made
by putting some imputations one below the other. It is given as a vector of m counts, which say how
often it holds each imputation. Once a device is bound to the data, it can compute the statistic of
any stack.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sksmi._core.adaptive import Spectrum
from sksmi._core.rules import describe_stack, full_stack, make_stack_plan
from sksmi._typing import Array, Stacks
from sksmi.exceptions import SMIWarning, StackError

_NEGATIVE_TOLERANCE = 1e-4
"""Rounding error may take a statistic this far below zero."""


class ImpossibleValue(StackError):
    """A statistic is infinite: the data rule the null value out."""


@dataclass(frozen=True)
class SearchStart:
    """The null value that fits the full stack best, where a search for confidence limits starts."""

    estimate: Array
    scale: Array
    """Roughly the standard error of each element."""
    low: float = -np.inf
    """The smallest possible null value."""
    high: float = np.inf
    """The largest possible null value."""
    reach: float = np.inf
    """An interval is unbounded on one side if the value this far away is not rejected."""


def stacks_to_compute(stacks: Stacks, *, varies: bool) -> Stacks:
    """Return the stacks to evaluate: all, or only the first imputation if none ``varies``.

    If the imputations are identical, a stack's statistic is its size times that of one imputation.
    """
    return stacks if varies else np.eye(1, stacks.shape[1], dtype=stacks.dtype)


class BoundDevice(ABC):
    """A device with its data. ``warnings`` grows as statistics are computed."""

    k: int
    """The degrees of freedom of the complete-data test."""
    hypothesis: str
    """The null hypothesis in words."""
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
        """A label for each element of the null value."""
        return ["null value"] if self.k == 1 else [f"null value {i + 1}" for i in range(self.k)]

    def locate(self) -> SearchStart:
        """Estimate the tested quantity, for a device whose test can be inverted."""
        raise NotImplementedError

    def statistics(self, stacks: Stacks) -> Array:
        """Return the statistic of each stack, refusing any that is negative, infinite or NaN."""
        computed_stacks = stacks_to_compute(stacks, varies=self.varies)
        statistics = self.compute(computed_stacks)
        if not self.varies:
            statistics = statistics * stacks.sum(axis=1)
        is_invalid = ~(statistics > -_NEGATIVE_TOLERANCE) | np.isinf(statistics)
        if is_invalid.any():
            first = int(np.argmax(is_invalid))
            error_type = ImpossibleValue if np.all(statistics[is_invalid] == np.inf) else StackError
            stack = computed_stacks[first if self.varies else 0]
            raise error_type(
                f"The device returned {statistics[first]:g} on {describe_stack(stack)}. It must "
                "return a finite, non-negative statistic on the chi-squared scale for every stack: "
                "square a z or t statistic, and check those data for degenerate columns."
            )
        return statistics

    def spectrum(self, m: int) -> Spectrum:
        """Return the input of the adaptive test, by default from every pair of imputations."""
        if not self.varies:
            # All the odds are zero, so only the length of z matters: spread it evenly.
            statistic = self.statistics(full_stack(m))[0]
            z = np.full(self.k, np.sqrt(max(statistic, 0) / (m * self.k)))
            return Spectrum.of(z, deviations=np.zeros((m, self.k)))
        plan = make_stack_plan("pair", m)
        statistics = self.statistics(plan.stacks)
        return Spectrum.from_pairs(
            plan.pair_matrix(statistics), plan.singles(statistics), statistics[0], self.k
        )

    def odds_at_estimate(self) -> float | None:
        """Return the mean odds of missing information at the estimate, or None if unavailable.

        Unlike the odds at the null value, they are not distorted by a strong effect.
        """
        return None

    def warn(self, warning: SMIWarning) -> None:
        """Record a warning, unless one with the same message is recorded already."""
        if all(str(warning) != str(earlier) for earlier in self.warnings):
            self.warnings.append(warning)
