"""What the helper columns say of a row's candidates.

A helper that joined the model of y would change the meaning of its coefficients. So helpers come
last: the rows' density is f(x) f(y | x) f(helpers | x, y). The third factor is a product of
regressions on y and the model's columns: a logistic one for each category, and then one linear
regression of all the numbers.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from sksmi._impute.columns.categorical import CategoricalDraws
from sksmi._impute.plan.column import Part, Route, Scheme
from sksmi._impute.plan.scheme import correlations_of
from sksmi._impute.plan.target import Target
from sksmi._impute.state import State
from sksmi._impute.sweep import Evidence, Trial
from sksmi._typing import Array

_COLLINEAR = 1e-8
_TELLING = 0.15
"""A category that is less correlated with every drawn column joins the numbers, as dummies. That
is much quicker, and for a weak relation nearly the same. A strong one would be copied."""


class HelperSlots(NamedTuple):
    regressors: Array
    """The predictors that all the helpers depend on."""
    categories: Collection[int]
    """The helpers that get a likelihood of their own kind."""

    @classmethod
    def of(cls, scheme: Scheme, target: Target, matrix: Array) -> "HelperSlots":
        plans = scheme.plans
        later = {k for k in target.helpers if plans[k].level is None}
        later |= set(scheme.derived) | (target.outcome if plans[target.y_column].sources else set())
        known = sorted(set(range(len(plans))) - (later - {target.y_column}))
        categories = [k for k in target.helpers if plans[k].coding.n_levels]
        if categories:
            found = correlations_of(scheme, matrix).matrix[scheme.slots_of(scheme.on(Route.MODEL))]
            categories = [
                k for k in categories if np.abs(found[:, plans[k].slots]).max() > _TELLING
            ]
        return cls(scheme.slots_of(known), categories)


class HelperModel(Evidence):
    """The model of some ``helpers``. Its parameters are a Bayesian-bootstrap draw."""

    def __init__(
        self,
        state: State,
        helpers: Collection[int],
        slots: HelperSlots,
        rng: np.random.Generator,
        last: "HelperModel | None",
    ) -> None:
        self._slots, scheme = slots.regressors, state.scheme
        own = [k for k in helpers if k in slots.categories]
        self._own = scheme.slots_of([*own, *(k for k in helpers if k not in own)])
        every_row = np.arange(state.Z.shape[1])
        both = self._columns(Trial(state, {}, every_row))
        self._logistic: dict[int, CategoricalDraws] = {}
        p = len(both) - len(self._own)
        for k in own:
            coding, start = scheme.plans[k].coding, last._logistic[k] if last else None
            self._logistic[k] = CategoricalDraws(
                both[:p], state.drawn(k), rng, coding.n_levels, start
            )
            p += coding.width
        w = np.asarray(rng.standard_exponential(len(every_row)))
        self._centre = both @ w / w.sum()
        both = (both - self._centre[:, None]) * np.sqrt(w / w.sum())
        gram = both @ both.T + _COLLINEAR * np.eye(len(both))
        self._slopes = np.linalg.solve(gram[:p, :p], gram[:p, p:]).T
        unexplained = gram[p:, p:] - self._slopes @ gram[:p, p:]
        self._covariance = unexplained * len(w) / max(len(w) - p - len(both), len(w) / 4)

    def _columns(self, trial: Trial) -> Array:
        """Return the regressors of some rows, with the model's curves, and then the helpers."""
        assert trial.state.target is not None
        Z = trial.state.Z.take(trial.rows, axis=1)
        return np.vstack([Z[self._slots], trial.design[trial.state.target.curved], Z[self._own]])

    def _changes(self, trial: Trial) -> tuple[Array, Array]:
        """Return which regressors move, and by how much: (moved, alternatives, rows)."""
        state, found = trial.state, {}
        assert state.target is not None
        for which, change in zip(*trial.change, strict=True):
            if which in state.target.curved:
                found[len(self._slots) + state.target.curved.index(which)] = change
        for j, values in trial.values.items():
            plan = state.scheme.plans[j]
            coded = plan.coding.predictors(values.ravel()).reshape(-1, *values.shape)
            change = coded - state.Z[plan.slots[:, None], trial.rows][:, None]
            found |= dict(zip(self._slots.searchsorted(plan.slots).tolist(), change, strict=True))
        return np.array(list(found)), np.array(list(found.values()))

    def loss(self, trial: Trial, part: Part) -> Array:
        both, (moved, change) = self._columns(trial), self._changes(trial)
        p, centred = self._slopes.shape[1], both - self._centre[:, None]
        residuals = centred[p:] - self._slopes @ centred[:p]
        pull = np.linalg.solve(self._covariance, self._slopes[:, moved]).T
        curved = np.tensordot(pull @ self._slopes[:, moved], change, 1)
        loss = np.sum(change * (curved / 2 - (pull @ residuals)[:, None]), axis=0)
        for k, model in self._logistic.items():
            slopes = model.coefficients[:, 1:]
            logits = np.repeat(model.logits(both[: slopes.shape[1]])[:, None], len(loss), axis=1)
            logits[1:] += np.tensordot(slopes[:, moved], change, 1)
            logits -= logits.max(axis=0)
            own = trial.state.drawn(k)[trial.rows].astype(int)
            loss += np.log(np.exp(logits).sum(axis=0)) - logits[own, :, np.arange(len(own))].T
        return loss
