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
from sksmi._impute.plan.blocks import layout_correlations
from sksmi._impute.plan.plan import Part, Plan
from sksmi._impute.state import State
from sksmi._impute.sweep import Evidence, Trial
from sksmi._typing import Array

_COLLINEAR = 1e-8
_TELLING = 0.15
"""A category that is less correlated with every drawn column joins the numbers, as dummies. That
is much quicker, and for a weak relation nearly the same. A strong one would be copied."""


class AuxiliarySlots(NamedTuple):
    regressors: Array
    """The predictors that all the helpers depend on."""
    categories: Collection[int]
    """The helpers that get a likelihood of their own kind."""

    @classmethod
    def of(cls, plan: Plan) -> "AuxiliarySlots":
        layout = plan.layout
        model = plan.analysis_model
        assert model is not None
        dependent = {k for k in model.auxiliaries if layout.columns[k].level is None}
        dependent.update(layout.derived)
        if model.y_column in layout.derived:
            dependent |= model.outcome
        regressors = sorted(set(range(len(layout.columns))) - (dependent - {model.y_column}))
        correlations = layout_correlations(layout, plan.matrix)
        drawn = layout.slots_of(plan.under_model)
        categories = [
            k
            for k in model.auxiliaries
            if layout.columns[k].coding.n_levels
            and np.abs(correlations.matrix[np.ix_(drawn, layout.columns[k].slots)]).max() > _TELLING
        ]
        return cls(layout.slots_of(regressors), categories)


class AuxiliaryModel(Evidence):
    """The model of some ``helpers``. Its parameters are a Bayesian-bootstrap draw."""

    def __init__(
        self,
        state: State,
        helpers: Collection[int],
        slots: AuxiliarySlots,
        rng: np.random.Generator,
        last: "AuxiliaryModel | None",
    ) -> None:
        self._slots, layout = slots.regressors, state.layout
        own = [k for k in helpers if k in slots.categories]
        self._own = layout.slots_of([*own, *(k for k in helpers if k not in own)])
        every_row = np.arange(state.Z.shape[1])
        both = self._columns(Trial(state, {}, every_row))
        self._logistic: dict[int, CategoricalDraws] = {}
        p = len(both) - len(self._own)
        for k in own:
            coding, start = layout.columns[k].coding, last._logistic[k] if last else None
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
        assert trial.state.analysis_model is not None
        Z = trial.state.Z.take(trial.rows, axis=1)
        return np.vstack(
            [Z[self._slots], trial.design[trial.state.analysis_model.curved], Z[self._own]]
        )

    def _changes(self, trial: Trial) -> tuple[Array, Array]:
        """Return which regressors move, and by how much: (moved, alternatives, rows)."""
        state, found = trial.state, {}
        assert state.analysis_model is not None
        for which, change in zip(*trial.change, strict=True):
            if which in state.analysis_model.curved:
                found[len(self._slots) + state.analysis_model.curved.index(which)] = change
        for j, values in trial.values.items():
            plan = state.layout.columns[j]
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
