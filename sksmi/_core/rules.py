"""Selection rules: which stacks to evaluate, and how their statistics give T.

A *stack* is a data set made by putting some of the m imputations one below the other. It is given
as a vector of m counts. A *selection rule* (Chan, 2022, section 3.2) is a list of pairs of stacks,
S1 and S2. With d the complete-data test statistic, each pair gives one SMI statistic T, which is a
multiple of d(S1) + d(S2) - d(S1 + S2). The named rules pair each imputation with all the others
("jackknife"), with all ("full"), or with each other one ("pair").
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from sksmi._limits import MAX_IMPUTATIONS, MAX_PAIRED_IMPUTATIONS, check_limit
from sksmi._options import as_list, is_integer
from sksmi._typing import Array, Rule, Stacks

RULES = ("jackknife", "full", "pair")
_TRIPLE_SIGNS = np.array([1.0, 1.0, -1.0])
"""The signs in d(S1) + d(S2) - d(S1 + S2)."""


@dataclass(frozen=True)
class StackPlan:
    """The distinct stacks that a test needs. The full stack comes first."""

    stacks: Stacks
    rule: str
    """One of ``RULES``, or "custom"."""
    triples: Array
    """For each T of the rule, the positions of the stacks S1, S2 and S1 + S2."""
    pair_triples: Array | None
    """The same for all pairs of imputations, if they are wanted."""

    @property
    def m(self) -> int:
        return self.stacks.shape[1]

    @cached_property
    def sizes(self) -> Array:
        """The number of imputations in each stack, repeats included."""
        return self.stacks.sum(axis=1, dtype=float)

    @cached_property
    def contrasts(self) -> Array:
        """For each T, the unit vector c with T = |cᵀθ|², where θ has the m whitened estimates."""
        difference = self._mean_difference(self.triples)
        return difference / np.linalg.norm(difference, axis=1, keepdims=True)

    @cached_property
    def effective_df(self) -> float:
        """Degrees of freedom in the mean T: one over the contrasts' mean squared correlation."""
        if self.rule != "custom":
            return self.m - 1.0
        return len(self.triples) ** 2 / float(np.sum((self.contrasts.T @ self.contrasts) ** 2))

    def _mean_difference(self, triples: Array) -> Array:
        """Return the weights on the imputations that give the mean of S1 less the mean of S2."""
        first = triples[:, 0]
        second = triples[:, 1]
        sizes = self.sizes[:, None]
        return self.stacks[first] / sizes[first] - self.stacks[second] / sizes[second]

    @cached_property
    def _factors(self) -> Array:
        """The factor that gives each T the same distribution.

        If no stack repeats an imputation, it is (|S1| + |S2|) / (|S1| + |S2| - 2 |S1 ∩ S2|).
        """
        first_size, second_size, joint_size = self.sizes[self.triples.T]
        squared_lengths = np.sum(self._mean_difference(self.triples) ** 2, axis=1)
        return joint_size / (first_size * second_size * squared_lengths)

    def smi_statistics(self, statistics: Array) -> Array:
        """Return the rule's T statistics, given the device's statistic on each stack."""
        return self._factors * (statistics[self.triples] @ _TRIPLE_SIGNS)

    def singles(self, statistics: Array) -> Array:
        """Return the statistic of each imputation alone, for a plan that has them all."""
        alone = np.flatnonzero(self.sizes == 1)
        return statistics[alone] @ self.stacks[alone]

    def pair_matrix(self, statistics: Array) -> Array:
        """Return the symmetric matrix of T for every two imputations."""
        matrix = np.zeros((self.m, self.m))
        matrix[np.triu_indices(self.m, 1)] = statistics[self.pair_triples] @ _TRIPLE_SIGNS
        return matrix + matrix.T


@lru_cache(maxsize=16)
def full_stack(m: int) -> Stacks:
    """Return the stack that holds each imputation once, with shape (1, m). It is read-only."""
    stack = np.ones((1, m), np.int16)
    stack.flags.writeable = False
    return stack


def make_stack_plan(rule: Rule, m: int, *, with_pairs: bool = False) -> StackPlan:
    """List the stacks of a rule for m imputations: one of `RULES`, or pairs, which are validated.

    ``with_pairs`` adds the stacks of all pairs of imputations, whatever the rule.
    """
    with_pairs = with_pairs or (isinstance(rule, str) and rule == "pair")
    if with_pairs and m > MAX_PAIRED_IMPUTATIONS:
        raise ValueError(
            "rule='pair' and odds='spectral' need every pair of imputations, as does "
            f"method='adaptive' without a regression device. That is {m * (m + 1) // 2:,} stacks "
            f"for m = {m}; the limit is m = {MAX_PAIRED_IMPUTATIONS}. Use rule='jackknife' with "
            "odds='moments', or fewer imputations."
        )
    check_limit("imputations", m, MAX_IMPUTATIONS, "Use fewer.")
    if m == 1:
        return StackPlan(
            np.ones((1, 1), np.int16), "jackknife", triples=np.empty((0, 3), int), pair_triples=None
        )
    if isinstance(rule, str):
        return _named_plan(rule, m, with_pairs)
    return _plan_from_sides("custom", _custom_sides(rule, m), with_pairs)


@lru_cache(maxsize=4)
def _named_plan(rule: str, m: int, with_pairs: bool) -> StackPlan:
    return _plan_from_sides(rule, _named_sides(rule, m), with_pairs)


def _named_sides(rule: str, m: int) -> tuple[Stacks, Stacks]:
    """Return the stacks S1 and the stacks S2 of a named rule."""
    singles = np.eye(m, dtype=np.int16)
    if rule == "pair":
        first, second = np.triu_indices(m, 1)
        return singles[first], singles[second]
    return singles, 1 - singles if rule == "jackknife" else np.ones_like(singles)


def _custom_sides(rule: Any, m: int) -> tuple[Stacks, Stacks]:
    """Validate a user's pairs of sets of imputation numbers, and return the stacks S1 and S2."""
    try:
        pairs = [(as_list(first), as_list(second)) for first, second in rule]
    except (TypeError, ValueError):
        pairs = []
    numbers = [number for pair in pairs for side in pair for number in side]
    has_empty_side = not all(map(all, pairs))
    if not pairs or has_empty_side or not all(map(is_integer, numbers)):
        raise ValueError(
            "rule must be 'jackknife', 'full', 'pair', or a list of pairs of non-empty sets of "
            f"imputation numbers, such as [([1], [2, 3]), ([2], [3])]; got {rule!r}."
        )
    # Imputations are exchangeable, so counting from 0 or from 1 gives an equally valid test.
    first_number = 0 if 0 in numbers else 1
    out_of_range = [number for number in numbers if not first_number <= number < m + first_number]
    if out_of_range:
        raise ValueError(
            f"rule names imputation {out_of_range[0]}, but there are {m}. "
            f"Number them 1 to {m}, or 0 to {m - 1}."
        )

    def as_stack(side: list[int]) -> Array:
        return np.bincount(np.subtract(side, first_number), minlength=m)

    counts = np.array([[as_stack(first), as_stack(second)] for first, second in pairs])
    shares = counts / counts.sum(axis=2, keepdims=True)
    proportional = np.flatnonzero(np.isclose(shares[:, 0], shares[:, 1]).all(axis=1))
    if proportional.size:
        raise ValueError(
            f"The two sets in a pair of rule must differ; got {pairs[proportional[0]]}."
        )
    return counts[:, 0].astype(np.int16), counts[:, 1].astype(np.int16)


def _plan_from_sides(rule: str, sides: tuple[Stacks, Stacks], with_pairs: bool) -> StackPlan:
    """Build the plan for the stacks S1 and S2 in ``sides``, listing each distinct stack once."""
    m = sides[0].shape[1]
    positions = {np.ones(m, np.int16).tobytes(): 0}

    def register(first: Stacks, second: Stacks) -> Array:
        """Return the positions of each S1, S2 and S1 + S2, adding the stacks that are new."""
        return np.array(
            [
                [positions.setdefault(stack.tobytes(), len(positions)) for stack in triple]
                for triple in zip(first, second, first + second, strict=True)
            ]
        )

    triples = register(*sides)
    pair_triples = register(*_named_sides("pair", m)) if with_pairs else None
    stacks = np.frombuffer(b"".join(positions), np.int16).reshape(-1, m)
    return StackPlan(stacks, rule, triples, pair_triples)


def describe_stack(stack: Array) -> str:
    """Name a stack for a message, counting imputations from 1."""
    m = len(stack)
    members = np.repeat(np.arange(1, m + 1), stack.astype(int))
    if m == 1:
        return "the data"
    if len(members) == 1:
        return f"the stack of imputation {members[0]} alone"
    if stack.max() == 1 and len(members) == m:
        return f"the stack of all {m} imputations"
    if stack.max() == 1 and len(members) == m - 1:
        return f"the stack of all imputations but {np.argmin(stack) + 1}"
    if stack.min() == 1 and len(members) == m + 1:
        return f"the stack of all imputations, with {np.argmax(stack) + 1} twice"
    return f"the stack of imputations {', '.join(map(str, members))}"
