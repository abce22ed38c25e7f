"""Warn if a few incomplete rows decide a coefficient of the analysis model.

A row's y may call for a value that the imputer cannot draw, as far out in a heavy tail. The row
then becomes an outlier, and in a product or a curve it has great leverage too. So the model is
fitted to some imputations with and without the incomplete rows of the largest Cook's distance.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sksmi._glm.posterior import WeakPosterior, single_block_rows
from sksmi._impute.chain import Trace
from sksmi._impute.plan.plan import Plan
from sksmi._impute.run import Run
from sksmi._impute.state import State
from sksmi._options import listing
from sksmi._typing import Array
from sksmi.exceptions import ImputationWarning

_FEW_ROWS = 5
_STANDARD_ERRORS = 4
"""To leave out so few rows must move a coefficient by so many standard errors to draw a warning."""
_MAX_EXAMINED = 3
"""To bound the cost, only the first imputations are examined."""


class _Fit(NamedTuple):
    """The analysis model on some rows of one imputation."""

    coefficients: Array
    errors: Array
    """The larger of each coefficient's robust and model-based standard errors."""
    distances: Array
    """Each row's Cook's distance, up to a factor."""


def check_influence(run: Run) -> Iterator[ImputationWarning]:
    """Yield a warning if the imputed values of a few rows move a coefficient far."""
    plan = run.plan
    model = plan.analysis_model
    if model is None or not np.intersect1d(model.curved, model.changed_by(model.incomplete)).size:
        return
    results = [_without_worst_rows(plan, trace) for trace in run.traces[:_MAX_EXAMINED]]
    shifts = np.abs([shift for shift, _ in results]).mean(axis=0)
    if shifts.max() > _STANDARD_ERRORS:
        term = model.names[shifts.argmax() % len(model.names)]
        rows = run.problem.inputs.X.index[results[0][1]].unique()
        yield ImputationWarning(
            f"The imputed values of a few rows move the coefficient of {term!r} by "
            f"{shifts.max():.0f} of the standard errors that it has without them, so it may be far "
            "off. That happens if a row's y calls for a value far beyond the observed ones. They "
            f"are the rows {listing(rows)}, the worst first. Correct or drop the worst, or "
            "transform the columns that have long tails."
        )


@np.errstate(all="ignore")
def _without_worst_rows(plan: Plan, trace: Trace) -> tuple[Array, Array]:
    """Return how far each slope moves, in its standard errors, and the rows that were left out."""
    model = plan.analysis_model
    assert model is not None
    state = State(plan.layout, plan.matrix, plan.Z, plan.table, model)
    for j, values in trace.last.items():
        state.put({j: values}, plan.table.missing_rows[j])
    weights = np.where(np.isfinite(state.design).all(axis=0), 1.0, 0.0)
    whole = _fit(state, weights)
    incomplete = np.flatnonzero(plan.table.missing_mask[model.incomplete].any(axis=0))
    worst = incomplete[np.argsort(-whole.distances[incomplete])[:_FEW_ROWS]]
    weights[worst] = 0
    rest = _fit(state, weights)
    shifts = (whole.coefficients - rest.coefficients) / rest.errors
    return np.nan_to_num(shifts[: len(model.names) * model.likelihood.n_predictors]), worst


def _fit(state: State, weights: Array) -> _Fit:
    """Fit the analysis model to the rows whose weight is 1."""
    model = state.analysis_model
    assert model is not None
    likelihood = model.likelihood
    design = np.nan_to_num(state.design, posinf=0, neginf=0)
    y = likelihood.prepare(model.y_in(state.matrix))
    rows = single_block_rows(design, y, weights, model.offset)
    posterior = WeakPosterior(likelihood, rows)
    for _ in range(2):  # the imputer's search stops early, and a second goes on from there
        posterior.fit(likelihood, rows, 1e-6 if likelihood.has_dispersion else 1.0)
    scores = likelihood.scores(posterior.mode, rows, slice(0, len(weights)))
    inverse = np.linalg.pinv(posterior.hessian, hermitian=True)
    influences = inverse @ scores
    distances = np.sum(scores * influences, axis=0)
    dispersion = distances.sum() / len(inverse)
    variances = np.maximum(np.sum(influences**2, axis=1), dispersion * inverse.diagonal())
    return _Fit(posterior.mode, np.sqrt(variances), distances)
