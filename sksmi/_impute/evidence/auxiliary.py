"""The likelihood of the auxiliary variables, which weighs a row's candidates.

An auxiliary variable that joined the model of y would change the meaning of its coefficients. So
they come last: the rows' density is f(x) f(y | x) f(auxiliaries | x, y). The third factor is a
product of regressions on y and the model's columns: a logistic one for each category, and then one
multivariate linear regression of all the numbers. Each also has the earlier ones as regressors.

``Z`` holds the coded predictors, of shape (predictors, rows). A *slot* is a position among them.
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

_STRONG_CORRELATION = 0.15
"""A category that is less correlated with every drawn column joins the numbers, as dummies. That
is much quicker than a logistic model, and for a weak relation nearly the same."""


class AuxiliarySlots(NamedTuple):
    """The form of the auxiliary variables' model, which is the same in every sweep."""

    regressors: Array
    """The slots of the predictors that all the auxiliary variables depend on."""
    categories: Collection[int]
    """The auxiliary variables that get a logistic model."""

    @classmethod
    def of(cls, plan: Plan) -> "AuxiliarySlots":
        """Choose the regressors, and the categories that are strongly related to a drawn column.

        The regressors are y, and all other columns but the derived ones, the sources of a derived
        y, and the auxiliary variables that vary within clusters.
        """
        layout = plan.layout
        model = plan.analysis_model
        assert model is not None
        excluded = {k for k in model.auxiliaries if layout.columns[k].level is None}
        excluded.update(layout.derived)
        if model.y_column in layout.derived:
            excluded |= model.outcome
        excluded.discard(model.y_column)
        regressors = sorted(set(range(len(layout.columns))) - excluded)

        correlations = layout_correlations(layout, plan.matrix).matrix
        with_drawn = np.abs(correlations[layout.slots_of(plan.compatible_columns)])
        categories = [
            k
            for k in model.auxiliaries
            if layout.columns[k].coding.n_levels
            and with_drawn[:, layout.columns[k].slots].max() > _STRONG_CORRELATION
        ]
        return cls(layout.slots_of(regressors), categories)


class AuxiliaryModel(Evidence):
    """The model of some ``auxiliaries``. Its parameters are drawn by a bootstrap.

    The logistic fits start from those of ``last``, the previous draw, if there is one.
    """

    def __init__(
        self,
        state: State,
        auxiliaries: Collection[int],
        slots: AuxiliarySlots,
        rng: np.random.Generator,
        last: "AuxiliaryModel | None",
    ) -> None:
        layout = state.layout
        categories = [k for k in auxiliaries if k in slots.categories]
        numbers = [k for k in auxiliaries if k not in categories]
        self._regressor_slots = slots.regressors
        self._auxiliary_slots = layout.slots_of([*categories, *numbers])
        all_rows = np.arange(state.Z.shape[1])
        variables = self._variables(Trial(state, {}, all_rows))
        n_regressors = len(variables) - len(self._auxiliary_slots)
        self._logistic: dict[int, CategoricalDraws] = {}
        for k in categories:
            coding = layout.columns[k].coding
            start = last._logistic[k] if last else None
            self._logistic[k] = CategoricalDraws(
                variables[:n_regressors], state.drawn(k), rng, coding.n_levels, start
            )
            n_regressors += coding.width
        self._draw_linear_model(variables, n_regressors, rng)

    def _draw_linear_model(self, variables: Array, p: int, rng: np.random.Generator) -> None:
        """Regress the other variables on the first p, with exponential row weights."""
        n_variables, n_rows = variables.shape
        weights = np.asarray(rng.standard_exponential(n_rows))
        self._centre = variables @ weights / weights.sum()
        scaled = (variables - self._centre[:, None]) * np.sqrt(weights / weights.sum())
        gram = scaled @ scaled.T + 1e-8 * np.eye(n_variables)  # the ridge allows collinearity
        self._slopes = np.linalg.solve(gram[:p, :p], gram[:p, p:]).T
        residual_covariance = gram[p:, p:] - self._slopes @ gram[:p, p:]
        # Fitting and reweighting both shrink the residuals. Undo that, by at most a factor of 4.
        df = max(n_rows - p - n_variables, n_rows / 4)
        self._covariance = residual_covariance * n_rows / df

    def _variables(self, trial: Trial) -> Array:
        """Return the regressors, the model's curved terms and the auxiliaries, in some rows."""
        model = trial.state.analysis_model
        assert model is not None
        Z = trial.state.Z.take(trial.rows, axis=1)
        curved_terms = trial.design[model.curved]
        return np.vstack([Z[self._regressor_slots], curved_terms, Z[self._auxiliary_slots]])

    def _changes(self, trial: Trial) -> tuple[Array, Array]:
        """Return which of `_variables` move, and by how much: (moved, alternatives, rows)."""
        state = trial.state
        assert state.analysis_model is not None
        curved = state.analysis_model.curved
        changes = {}
        for design_column, change in zip(*trial.change, strict=True):
            if design_column in curved:
                changes[len(self._regressor_slots) + curved.index(design_column)] = change
        for j, values in trial.values.items():
            column = state.layout.columns[j]
            proposed = column.coding.predictors(values.ravel()).reshape(-1, *values.shape)
            current = state.Z[column.slots[:, None], trial.rows]
            positions = self._regressor_slots.searchsorted(column.slots).tolist()
            changes |= dict(zip(positions, proposed - current[:, None], strict=True))
        return np.array(list(changes)), np.array(list(changes.values()))

    def loss(self, trial: Trial, part: Part) -> Array:
        """Return minus the log likelihood of the auxiliaries, up to a constant for each row.

        If the regressors move by d, the linear model's loss changes by d'B'Σ⁻¹(B d / 2 - r), for
        its slopes B, its residual covariance Σ and the row's current residuals r.
        """
        variables = self._variables(trial)
        moved, change = self._changes(trial)
        p = self._slopes.shape[1]
        centred = variables - self._centre[:, None]
        residuals = centred[p:] - self._slopes @ centred[:p]
        weighted_slopes = np.linalg.solve(self._covariance, self._slopes[:, moved]).T
        quadratic = np.tensordot(weighted_slopes @ self._slopes[:, moved], change, 1)
        linear = (weighted_slopes @ residuals)[:, None]
        loss = np.sum(change * (quadratic / 2 - linear), axis=0)
        for k, model in self._logistic.items():
            slopes = model.coefficients[:, 1:]
            current = model.logits(variables[: slopes.shape[1]])
            logits = np.repeat(current[:, None], len(loss), axis=1)  # (levels, alternatives, rows)
            logits[1:] += np.tensordot(slopes[:, moved], change, 1)
            logits -= logits.max(axis=0)
            codes = trial.state.drawn(k)[trial.rows].astype(int)
            of_actual_level = logits[codes, :, np.arange(len(codes))].T
            loss += np.log(np.exp(logits).sum(axis=0)) - of_actual_level
        return loss
