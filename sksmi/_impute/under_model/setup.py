"""What the chains share: which covariates and helpers each draw under the model looks at."""

from dataclasses import dataclass, replace

import numpy as np

from sksmi._impute.coding import NumberCoding
from sksmi._impute.relations import Correlations
from sksmi._impute.scheme import Part, Scheme
from sksmi._impute.state import Incomplete
from sksmi._impute.support import skew_of
from sksmi._impute.under_model.target import Target
from sksmi._impute.under_model.units import ClusterUnits, RowUnits
from sksmi._typing import Array

_ROWS_PER_HELPER, _MOST_HELPERS = 10, 100
"""Beyond these, the helpers that are least correlated with what is drawn are left out."""
_HEAP = 0.02
_ROWS_PER_COEFFICIENT = 20
_SWEEPS, _SWEEPS_IF_SLOW = 1, 3
"""For each of ``max_iter``. A chain is slow if it has to fill a long tail, most of a column, or a y
that helpers bear on; or if each matched set has its own baseline hazard."""


@dataclass(frozen=True)
class Step:
    """The draw of some of a column's gaps."""

    part: Part
    """Its rows, and the other covariates."""
    units: RowUnits
    followers: list[int]
    """Closely tied covariates that are missing there too, and that move with it."""
    helpers: Array
    """Positions among the helpers' slots. One that is tied and missing too is drawn afterwards."""


class Setup:
    def __init__(self, target: Target, table: Incomplete, scheme: Scheme) -> None:
        self.target, self.table = target, table
        # A helper that belongs to the clusters is a covariate: its rows do not count separately.
        self._later = set(target.helpers) - table.of_clusters
        own = [j for j in scheme.order if j in target.drawn]
        own += [] if target.missing_y is None else [target.missing_y]
        self.scheme = scheme = _model_first(scheme, own).drawing_whole(table.of_clusters)
        helpers = self._useful_helpers(own)
        self.helper_slots = scheme.slots_of(helpers)
        others = set(range(len(table.codings))) - self._later - set(scheme.sources)
        self.regressor_slots = scheme.slots_of(sorted(others))
        self.informed = np.ones(len(target.y), dtype=bool)
        """The rows whose y bears on their covariates. A missing one does only through helpers."""
        if target.missing_y is not None and not helpers:
            self.informed = ~table.gaps[target.missing_y]
        self.steps = {
            j: [
                self._step(j, part, helpers) for part in scheme.parts(j, table.gaps, starting=False)
            ]
            for j in own
        }
        # Where every cluster shows its value in some row, nothing is left to draw.
        self.steps = {
            j: steps * any(len(s.units.rows) for s in steps) for j, steps in self.steps.items()
        }
        self.heaps_of_y = np.empty(0)
        """A draw beyond a bound is refused, unless it is rounded to one of these."""
        if target.missing_y is not None:
            values, counts = np.unique(table.matrix[target.missing_y], return_counts=True)
            self.heaps_of_y = values[counts > _HEAP * len(target.y)]
        complete = ~table.gaps[own].any(axis=0)
        needed = _ROWS_PER_COEFFICIENT * len(target.design) * target.likelihood.n_predictors
        self.first_rows = complete | (complete.sum() < needed or target.likelihood.has_baseline)
        """Those of the first fit. Complete rows start it nearer than the linear chain's draws."""
        self.tied = {k for j in own for k in scheme.waits_for.get(j, ())}
        self.origins = {j: found for j in target.covariates if (found := _origin(table, j))}
        """For each skewed covariate, whence its logarithm is taken, and the least distance."""
        is_slow = (
            self.origins.keys() & own
            or target.has_small_strata
            or table.gaps[own].mean(axis=1).max() > 0.5
            or (target.missing_y is not None and helpers)
        )
        self.sweeps = _SWEEPS_IF_SLOW if is_slow else _SWEEPS

    def _useful_helpers(self, own: list[int]) -> list[int]:
        scheme, table = self.scheme, self.table
        wanted = {k for j in own for k in scheme.predictors[j]}
        helpers = sorted(self._later & wanted)
        most = min(len(self.target.y) // _ROWS_PER_HELPER, _MOST_HELPERS)
        if len(scheme.slots_of(helpers)) > most:
            found = Correlations(scheme.code(table.matrix), scheme.slots).matrix[
                scheme.slots_of(own)
            ]
            helpers.sort(key=lambda k: -np.abs(found[:, scheme.slots[k]]).max())
            widths = np.cumsum([len(scheme.slots[k]) for k in helpers])
            helpers = helpers[: np.count_nonzero(widths <= most)]
        return helpers

    def _step(self, j: int, part: Part, helpers: list[int]) -> Step:
        """Narrow a part of the linear chain to the covariates, and note what it leaves out."""
        target, scheme, codings = self.target, self.scheme, self.table.codings
        table, units = self.table, RowUnits(part.rows, self.table.clustering)
        if table.clustering is not None and j in table.of_clusters:
            units, helpers = ClusterUnits(table.matrix[j], table.clustering), []
        absent = [k for k in scheme.predictors[j] if k not in part.columns]
        are_numbers = isinstance(codings[j], NumberCoding) and j in target.drawn
        followers = [
            k for k in absent if are_numbers and k in target.drawn and not codings[k].n_levels
        ]
        unwanted = {*self._later, *target.outcome, *followers}
        narrow = scheme.part([k for k in scheme.predictors[j] if k not in unwanted], units.rows)
        seen = scheme.slots_of(k for k in helpers if k not in absent)
        return Step(narrow, units, followers, np.flatnonzero(np.isin(self.helper_slots, seen)))


def _model_first(scheme: Scheme, own: list[int]) -> Scheme:
    """Draw the model's columns first, so that a helper that is tied to one follows it."""
    order = own + [j for j in scheme.order if j not in own]
    waits_for: dict[int, list[int]] = {}
    for j, later in scheme.waits_for.items():
        for k in later:
            first, second = sorted((j, k), key=order.index)
            waits_for.setdefault(first, []).append(second)
    return replace(scheme, order=order, waits_for=waits_for)


def _origin(table: Incomplete, j: int) -> tuple[float, float] | None:
    values = table.matrix[j, ~table.gaps[j]]
    if table.codings[j].n_levels or len(values) < 3 or not (skew := skew_of(values)):
        return None
    end, near = np.quantile(values, [0, 0.05] if skew > 0 else [1, 0.95])
    margin = near - end if near != end else np.sign(skew) * values.std() / 4
    origin = max(end - margin, 0) if skew > 0 and end > 0 else end - margin
    return origin, abs(end - origin) / 2
