"""The one drawing loop, for the chains of a fit and for new rows: propose, weigh, choose, put."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from sksmi._glm.rows import chunks
from sksmi._impute.plan.plan import Part, Units
from sksmi._impute.state import State
from sksmi._typing import Array

CANDIDATES = 8
"""For each hole and stage, besides its current value, if anything weighs them."""
_LEAST_LOG_WEIGHT = -80.0
"""Smaller weights would be subnormal numbers, which are slow."""
_TRIAL_CELLS = 2**19
"""Holes are weighed in chunks, whose candidates' designs have at most so many cells."""


@dataclass
class Alternatives:
    """What some units could become. Each array has shape (alternatives, units)."""

    values: dict[int, Array]
    """Of the drawn column, and of any that move with it."""
    losses: Array | None = None
    """Minus the log of their weights in the column's own model, unless those are equal."""
    scores: Array | None = None
    """Where each lies in that model, for a later stage to stay near."""
    are_levels: bool = False
    """Whether they are all the levels of a category, in order, rather than draws."""

    def __len__(self) -> int:
        return len(next(iter(self.values.values())))

    def pick(self, which: Array) -> "Alternatives":
        at = which[None], np.arange(len(which))
        scores = None if self.scores is None else self.scores[at]
        return Alternatives({j: own[at] for j, own in self.values.items()}, None, scores)


@dataclass
class Trial:
    """Alternatives for some rows, and what they would make of the analysis model's columns."""

    state: State
    values: dict[int, Array]
    """Shape (alternatives, rows)."""
    rows: Array

    @cached_property
    def change(self) -> tuple[Array, Array]:
        """Which columns of the design move, and by how much: (moved, alternatives, rows)."""
        assert self.state.analysis_model is not None
        target, matrix = self.state.analysis_model, self.state.matrix
        moves = target.with_derived(matrix, self.values, self.rows)
        which, columns = target.columns(matrix, moves, self.rows)
        columns -= self.design[which, None]
        return which, columns

    @cached_property
    def design(self) -> Array:
        return np.nan_to_num(self.state.design.take(self.rows, axis=1), posinf=0, neginf=0)

    def eta(self, slopes: Array, rest: Array) -> Array:
        """Return the linear predictors, of shape (predictors, alternatives, rows).

        ``rest`` is what every row has besides the design's part, such as its offset.
        """
        which, change = self.change
        current = slopes @ self.design + rest[..., self.rows]
        moves = np.einsum("pw,war->par", slopes[:, which], change)
        return np.add(moves, current[:, None], out=moves)


class Evidence(ABC):
    """Gives each alternative a weight. The linear chain has none, and draws one value."""

    @abstractmethod
    def loss(self, trial: Trial, part: Part) -> Array:
        """Return minus the log of each weight: shape (alternatives, rows)."""


class RandomSource(ABC):
    """The source of a copy's random numbers."""

    @abstractmethod
    def uniforms(self, part: Part, heads: Array, count: int) -> Array:
        """Return numbers between 0 and 1, with shape (2, count, units)."""

    @abstractmethod
    def intercepts(self, part: Part, level: int, drawn: "Intercepts", heads: Array) -> Array:
        """Return the units' random intercepts at one level."""


@dataclass
class Intercepts:
    effects: Array
    """Shape (effects, clusters)."""
    spreads: Array


@dataclass
class Request:
    """The units for which alternatives are wanted, and how many besides the current value."""

    state: State
    part: Part
    heads: Array
    random: RandomSource
    count: int
    """Zero if nothing weighs them, so that one draw will do."""
    chosen: list[Alternatives] = field(default_factory=list)
    """What the earlier stages chose."""

    @property
    def current(self) -> Array:
        return self.state.drawn(self.part.column)[self.heads]


class PartModel(ABC):
    """A part's model, with its parameters drawn."""

    stages = 1

    @abstractmethod
    def propose(self, request: Request) -> Alternatives:
        """Return draws from the model. If they are weighed, the current value comes first.

        Choosing among values that are exchangeable with the current one, in proportion to their
        weights, keeps the weighted distribution. It needs no bound on the weights.
        """


def draw(
    state: State,
    part: Part,
    model: PartModel,
    random: RandomSource,
    evidence: Sequence[Evidence] = (),
) -> None:
    """Fill the holes of a part."""
    for units in in_chunks(part.units, state) if evidence else [part.units]:
        request = Request(state, part, units.heads, random, CANDIDATES * bool(evidence))
        for _ in range(model.stages):
            offered = model.propose(request)
            if len(offered) > 1:
                losses = weigh(offered, request, units, evidence)[1]
                offered = offered.pick(choose(losses, random.uniforms(part, units.heads, 1)[1, 0]))
                if state.layout.columns[part.column].coding.n_levels == 2:
                    _note_probabilities(state, part.column, units, losses)
            request.chosen.append(offered)
        state.put({j: units.spread(own[0]) for j, own in offered.values.items()}, units.rows)


def weigh(
    offered: Alternatives, request: Request, units: Units, evidence: Sequence[Evidence]
) -> tuple[Trial, Array]:
    """Return the trial of some alternatives, and the whole loss of each in each unit."""
    values = {j: units.spread(own) for j, own in offered.values.items()}
    trial = Trial(request.state, values, units.rows)
    losses = (
        np.zeros((len(offered), len(units.heads))) if offered.losses is None else offered.losses
    )
    if evidence:
        found = sum(own.loss(trial, request.part) for own in evidence)
        # An impossible value is still better than one that the table itself rules out.
        losses = losses + units.total(np.where(np.abs(found) < 1e290, found, 1e290))
    return trial, losses


def in_chunks(units: Units, state: State) -> Iterator[Units]:
    if units.unit is not None:
        yield units
        return
    size = _TRIAL_CELLS // (len(state.design) * CANDIDATES)
    for own in chunks(0, len(units.rows), max(size, 256)):
        yield Units(units.rows[own], units.rows[own])


def choose(losses: Array, uniforms: Array) -> Array:
    """Draw one alternative for each unit, by exp(-loss). If none will do, take the first."""
    # Single precision is ample for weights, and its exponential is several times quicker.
    totals = np.exp(np.maximum(losses.min(axis=0) - losses, _LEAST_LOG_WEIGHT), dtype=np.float32)
    for i in range(1, len(totals)):  # quicker than cumsum along so short an axis
        totals[i] += totals[i - 1]
    return np.sum(totals < uniforms * totals[-1], axis=0)


def _note_probabilities(state: State, j: int, units: Units, losses: Array) -> None:
    if j not in state.probabilities:
        state.probabilities[j] = state.drawn(j).copy()
    state.probabilities[j][units.rows] = units.spread(
        (1 + np.tanh((losses[0] - losses[1]) / 2)) / 2
    )
