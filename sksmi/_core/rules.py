"""Selection rules: which stacks to evaluate, and how their statistics give T."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from sksmi._limits import MAX_IMPUTATIONS, MAX_PAIRED_IMPUTATIONS, check_limit
from sksmi._options import check_option, is_integer
from sksmi._typing import Array, Rule, Stacks

RULES = ("jackknife", "full", "pair")


@dataclass(frozen=True)
class Plan:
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
        return self.stacks.sum(axis=1, dtype=float)

    @cached_property
    def contrasts(self) -> Array:
        """Unit vectors c such that each T of the rule is the squared length of c'θ."""
        difference = self._mean_difference(self.triples)
        return difference / np.linalg.norm(difference, axis=1, keepdims=True)

    @cached_property
    def effective_df(self) -> float:
        """Degrees of freedom in the mean T: one over the contrasts' mean squared correlation."""
        if self.rule != "custom":
            return self.m - 1.0
        return len(self.triples) ** 2 / float(np.sum((self.contrasts.T @ self.contrasts) ** 2))

    def _mean_difference(self, triples: Array) -> Array:
        first, second = triples[:, 0], triples[:, 1]
        sizes = self.sizes[:, None]
        return self.stacks[first] / sizes[first] - self.stacks[second] / sizes[second]

    @cached_property
    def _factors(self) -> Array:
        # For sets this is the paper's (|S1| + |S2|) / (|S1| + |S2| - 2 |S1 ∩ S2|).
        first, second, both = self.sizes[self.triples.T]
        return both / (first * second * np.sum(self._mean_difference(self.triples) ** 2, axis=1))

    def smi_statistics(self, statistics: Array) -> Array:
        """Return the rule's T statistics, given the device's statistic on each stack."""
        return self._factors * (statistics[self.triples] @ [1.0, 1.0, -1.0])

    def singles(self, statistics: Array) -> Array:
        """Return the statistic of each imputation alone, for a plan that has them all."""
        alone = np.flatnonzero(self.sizes == 1)
        return statistics[alone] @ self.stacks[alone]

    def pair_matrix(self, statistics: Array) -> Array:
        """Return the symmetric matrix of T for every two imputations."""
        matrix = np.zeros((self.m, self.m))
        matrix[np.triu_indices(self.m, 1)] = statistics[self.pair_triples] @ [1.0, 1.0, -1.0]
        return matrix + matrix.T


@lru_cache(maxsize=16)
def full_stack(m: int) -> Stacks:
    stack = np.ones((1, m), np.int16)
    stack.flags.writeable = False
    return stack


def make_plan(rule: Rule, m: int, *, with_pairs: bool = False) -> Plan:
    """Validate a rule for m imputations and list its stacks."""
    if isinstance(rule, str):
        check_option("rule", rule, RULES)
    if (with_pairs or (isinstance(rule, str) and rule == "pair")) and m > MAX_PAIRED_IMPUTATIONS:
        raise ValueError(
            "rule='pair' and odds='spectral' need every pair of imputations, as does "
            f"method='adaptive' without a regression device. That is {m * (m + 1) // 2:,} stacks "
            f"for m = {m}; the limit is m = {MAX_PAIRED_IMPUTATIONS}. Use rule='jackknife' with "
            "odds='moments', or fewer imputations."
        )
    check_limit("imputations", m, MAX_IMPUTATIONS, "Use fewer.")
    if m == 1:
        return Plan(np.ones((1, 1), np.int16), "jackknife", np.empty((0, 3), int), None)
    if isinstance(rule, str):
        return _named_plan(rule, m, with_pairs or rule == "pair")
    return _plan("custom", _custom_sides(rule, m), with_pairs)


@lru_cache(maxsize=4)
def _named_plan(rule: str, m: int, with_pairs: bool) -> Plan:
    return _plan(rule, _named_sides(rule, m), with_pairs)


def _named_sides(rule: str, m: int) -> tuple[Stacks, Stacks]:
    singles = np.eye(m, dtype=np.int16)
    if rule == "pair":
        first, second = np.triu_indices(m, 1)
        return singles[first], singles[second]
    return singles, 1 - singles if rule == "jackknife" else np.ones_like(singles)


def _custom_sides(rule: Any, m: int) -> tuple[Stacks, Stacks]:
    try:
        pairs = [(_members(first), _members(second)) for first, second in rule]
    except (TypeError, ValueError):
        pairs = []
    numbers = [number for pair in pairs for side in pair for number in side]
    if not pairs or not all(map(is_integer, numbers)) or not all(map(all, pairs)):
        raise ValueError(
            "rule must be 'jackknife', 'full', 'pair', or a list of pairs of non-empty sets of "
            f"imputation numbers, such as [([1], [2, 3]), ([2], [3])]; got {rule!r}."
        )
    # Imputations are exchangeable, so either way of counting gives a valid test.
    base = 0 if 0 in numbers else 1
    outside = [number for number in numbers if not base <= number < m + base]
    if outside:
        raise ValueError(
            f"rule names imputation {outside[0]}, but there are {m}. "
            f"Number them 1 to {m}, or 0 to {m - 1}."
        )
    counts = np.array(
        [[np.bincount(np.subtract(side, base), minlength=m) for side in pair] for pair in pairs]
    )
    shares = counts / counts.sum(axis=2, keepdims=True)
    alike = np.flatnonzero(np.isclose(shares[:, 0], shares[:, 1]).all(axis=1))
    if alike.size:
        raise ValueError(f"The two sets in a pair of rule must differ; got {pairs[alike[0]]}.")
    return counts[:, 0].astype(np.int16), counts[:, 1].astype(np.int16)


def _members(side: Any) -> list[Any]:
    return list(side) if isinstance(side, Iterable) else [side]


def _plan(rule: str, sides: tuple[Stacks, Stacks], with_pairs: bool) -> Plan:
    m = sides[0].shape[1]
    positions = {np.ones(m, np.int16).tobytes(): 0}

    def register(first: Stacks, second: Stacks) -> Array:
        return np.array(
            [
                [positions.setdefault(stack.tobytes(), len(positions)) for stack in triple]
                for triple in zip(first, second, first + second, strict=True)
            ]
        )

    triples = register(*sides)
    pair_triples = register(*_named_sides("pair", m)) if with_pairs else None
    stacks = np.frombuffer(b"".join(positions), np.int16).reshape(-1, m)
    return Plan(stacks, rule, triples, pair_triples)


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
