"""The one drawing loop, for the chains of a fit and for new rows: propose, weigh, choose, put.

A *unit* is a row, or a whole cluster, that gets one draw; its *head* is one of its rows. A *loss*
is minus the logarithm of a weight.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from sksmi._glm.rows import chunks
from sksmi._impute.plan.plan import Part, Units
from sksmi._impute.state import State
from sksmi._typing import Array

CANDIDATES = 8
"""How many values are proposed for a unit at each stage, if any evidence weighs them."""


@dataclass
class Alternatives:
    """The values that some units could take. Each array has shape (alternatives, units)."""

    values: dict[int, Array]
    """By column: the one that is drawn, and any that move with it."""
    losses: Array | None = None
    """Their losses in the model that proposed them. None if their weights are equal."""
    scores: Array | None = None
    """Their standardised residuals in that model, for a later stage to stay near."""
    are_levels: bool = False
    """Whether they are all the levels of a category, in order, rather than draws."""

    def __len__(self) -> int:
        return len(next(iter(self.values.values())))

    def pick(self, which: Array) -> "Alternatives":
        """Keep one alternative for each unit: that at the position ``which[unit]``."""
        index = (which[None], np.arange(len(which)))
        values = {j: alternatives[index] for j, alternatives in self.values.items()}
        scores = None if self.scores is None else self.scores[index]
        return Alternatives(values, scores=scores)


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
        model = self.state.analysis_model
        assert model is not None
        matrix = self.state.matrix
        moves = model.with_derived(matrix, self.values, self.rows)
        moved, columns = model.columns(matrix, moves, self.rows)
        columns -= self.design[moved, None]
        return moved, columns

    @cached_property
    def design(self) -> Array:
        """The current design in these rows, with zeros where a term is not finite."""
        return np.nan_to_num(self.state.design.take(self.rows, axis=1), posinf=0, neginf=0)

    def eta(self, slopes: Array, rest: Array) -> Array:
        """Return the linear predictors, of shape (predictors, alternatives, rows).

        ``rest`` is what every row has besides the design's part, such as its offset.
        """
        moved, change = self.change
        current = slopes @ self.design + rest[..., self.rows]
        eta_change = np.einsum("pm,mar->par", slopes[:, moved], change)
        return np.add(eta_change, current[:, None], out=eta_change)


class Evidence(ABC):
    """Gives each alternative a weight. Plain chained equations have none, and draw one value."""

    @abstractmethod
    def loss(self, trial: Trial, part: Part) -> Array:
        """Return minus the log of each weight: shape (alternatives, rows)."""


class RandomSource(ABC):
    """The source of one imputation's random numbers."""

    @abstractmethod
    def uniforms(self, part: Part, heads: Array, count: int) -> Array:
        """Return numbers between 0 and 1, with shape (2, count, units)."""

    @abstractmethod
    def intercepts(self, part: Part, level: int, drawn: "Intercepts", heads: Array) -> Array:
        """Return the units' random intercepts at one level."""


@dataclass
class Intercepts:
    """The random intercepts that were drawn for one level of clusters."""

    effects: Array
    """Shape (effects, clusters)."""
    spreads: Array
    """The standard deviation of each effect, from which a new cluster's is drawn."""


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
        """The value that each unit has now."""
        return self.state.drawn(self.part.column)[self.heads]


class PartModel(ABC):
    """A part's model, with its parameters drawn."""

    stages = 1
    """How many times in a row it proposes, each time from the last choice."""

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
    """Draw the missing values of a part, and put them into the state."""
    batches: Iterable[Units] = [part.units]
    n_candidates = 0
    if evidence:
        batches = in_chunks(part.units, state)
        n_candidates = CANDIDATES
    for units in batches:
        request = Request(state, part, units.heads, random, n_candidates)
        for _ in range(model.stages):
            offered = model.propose(request)
            if len(offered) > 1:
                _, losses = weigh(offered, request, units, evidence)
                uniforms = random.uniforms(part, units.heads, 1)[1, 0]
                offered = offered.pick(choose(losses, uniforms))
                if state.layout.columns[part.column].coding.n_levels == 2:
                    _record_probabilities(state, part.column, units, losses)
            request.chosen.append(offered)
        chosen = {j: units.spread(values[0]) for j, values in offered.values.items()}
        state.put(chosen, units.rows)


def weigh(
    offered: Alternatives, request: Request, units: Units, evidence: Sequence[Evidence]
) -> tuple[Trial, Array]:
    """Return the trial of some alternatives, and their total losses: (alternatives, units)."""
    row_values = {j: units.spread(values) for j, values in offered.values.items()}
    trial = Trial(request.state, row_values, units.rows)
    losses = offered.losses
    if losses is None:
        losses = np.zeros((len(offered), len(units.heads)))
    if evidence:
        row_losses = sum(factor.loss(trial, request.part) for factor in evidence)
        # Keep these finite, so that an alternative that the evidence finds impossible still
        # beats one that the column's bounds or levels rule out, whose loss is infinite.
        row_losses = np.where(np.abs(row_losses) < 1e290, row_losses, 1e290)
        losses = losses + units.total(row_losses)
    return trial, losses


def in_chunks(units: Units, state: State) -> Iterator[Units]:
    """Split rows into chunks whose candidates' designs take about 4 MB. Clusters are not split."""
    if units.unit is not None:
        yield units
        return
    rows_per_chunk = 2**19 // (len(state.design) * CANDIDATES)
    for chunk in chunks(0, len(units.rows), max(rows_per_chunk, 256)):
        yield Units(units.rows[chunk], units.rows[chunk])


def choose(losses: Array, uniforms: Array) -> Array:
    """Draw the position of one alternative for each unit, in proportion to exp(-loss).

    If all of a unit's losses are infinite, it gets the first.
    """
    # Single precision is ample for weights, and its exponential is several times quicker. The
    # floor avoids subnormal numbers, which are slow.
    log_weights = np.maximum(losses.min(axis=0) - losses, -80.0)
    cumulative = np.exp(log_weights, dtype=np.float32)
    for i in range(1, len(cumulative)):  # quicker than cumsum along so short an axis
        cumulative[i] += cumulative[i - 1]
    return np.sum(cumulative < uniforms * cumulative[-1], axis=0)


def _record_probabilities(state: State, j: int, units: Units, losses: Array) -> None:
    """Record the probability with which each unit of a binary column got its second value."""
    if j not in state.probabilities:
        state.probabilities[j] = state.drawn(j).copy()
    log_odds = losses[0] - losses[1]
    probabilities = (1 + np.tanh(log_odds / 2)) / 2  # the logistic function
    state.probabilities[j][units.rows] = units.spread(probabilities)
