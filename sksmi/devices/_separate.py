"""One fit for each imputation, with the textbook variances that the classical rules use."""

import numpy as np

from sksmi._glm import statistics
from sksmi._glm.fit import Fit
from sksmi._glm.model import Model
from sksmi._glm.rows import full_stack
from sksmi._glm.statistics import Estimates
from sksmi._glm.subspace import Subspace
from sksmi._typing import Array, Stacks
from sksmi.devices._comparison import Comparison, naming_the_stack
from sksmi.devices._problem import Problem
from sksmi.exceptions import StackError


def residual_df(model: Model, singles: Stacks) -> Array:
    """Return n - p for each imputation, counting weights as frequencies."""
    return model.total_weight(singles) - model.size


def unbiased_factor(model: Model, singles: Stacks) -> Array:
    """Return n / (n - p) where a dispersion is estimated, and otherwise 1."""
    if not model.family.has_dispersion:
        return np.ones(len(singles))
    df = residual_df(model, singles)
    if np.any(df <= 0):
        raise StackError(
            "The model has no residual degrees of freedom. Use fewer columns than rows, and "
            "weights that are frequencies."
        )
    return model.total_weight(singles) / df


def separate_estimates(
    problem: Problem,
    model: Model,
    singles: Stacks,
    theta_fit: Fit,
    directions: Array,
    *,
    robust: bool,
) -> Estimates:
    with naming_the_stack():
        solution = theta_fit.solve(singles)
    if solution.flat.any():
        raise StackError(
            f"The coefficients of {problem.blame(solution.flat_columns)} have no finite, unique "
            f"estimate in imputation {np.argmax(solution.flat) + 1}: a category is absent there, "
            "or there is separation of y. Merge rare categories, or use a likelihood-ratio test."
        )
    found = statistics.estimates(model, singles, solution.theta, directions, robust=robust)
    factor = 1 if robust else unbiased_factor(model, singles)[:, None, None]
    return Estimates(found.mean, found.covariance * factor)


def coefficients(problem: Problem) -> tuple[Estimates, list[int], float]:
    """Return each imputation's coefficients, their design columns, and the residual df."""
    design = problem.design
    model = problem.regression.model(problem.model_columns(design.terms), consume=True)
    to_raw = model.from_basis / design.scale[model.kept, None]
    if design.intercept:
        to_raw[0] -= design.centre[model.kept] @ to_raw
    singles, fit = np.eye(model.m, dtype=np.int16), Fit(model, Subspace.whole(model), precise=True)
    found = separate_estimates(
        problem, model, singles, fit, model.per_predictor(to_raw).T, robust=False
    )
    return found, model.kept, float(residual_df(model, singles).min())


def likelihood_ratios(bound: Comparison, singles: Stacks, fit: Fit) -> tuple[float, float]:
    """Return the mean likelihood ratio at each copy's own estimates, and at their means."""
    model, everything = bound.model, full_stack(bound.model.m)
    with naming_the_stack():
        null, full = Fit(model, bound.space, precise=True).solve(singles), fit.solve(singles)
    own = statistics.likelihood_ratio(model, singles, null, full).mean()
    null_loss, full_loss = (
        model.evaluate(s.theta.mean(axis=0, keepdims=True), everything, hessian=False).loss[0]
        / model.m
        for s in (null, full)
    )
    if not model.is_quadratic:
        return own, 2 * (null_loss - full_loss) / model.dispersion(full.theta, singles).mean()
    # The error variance is a parameter of the linear model, and is averaged like the others.
    null_variance, full_variance = (model.dispersion(s.theta, singles).mean() for s in (null, full))
    n = model.total_weight(singles).mean()
    pooled = n * np.log(null_variance / full_variance)
    return own, pooled + 2 * (null_loss / null_variance - full_loss / full_variance)
