"""The sampler against closed forms, with tolerances that a wrong version fails."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

from sksmi import MultipleImputer, PooledEstimator
from sksmi._impute.proposals import fit_part
from sksmi._impute.state import State
from sksmi._impute.sweep import Evidence, RandomSource, draw
from tests.helpers import LINEAR, POISSON, quick

N = 12_000


def imputer(m=2, **options):
    return MultipleImputer(m, **{"max_iter": 6, "balance": False, "random_state": 0} | options)


def hidden(table, name, share=0.3):
    is_missing = np.random.default_rng(1).random(len(table)) < share
    return table.assign(**{name: table[name].mask(is_missing)}), is_missing


def assert_normal(draws, mean, sd, tolerance=0.05):
    """The draws are normal about ``mean``, in their level, slope and spread."""
    errors = (draws - mean) / sd
    assert abs(errors.mean()) < 1.5 * tolerance and abs(errors.std() - 1) < tolerance
    assert abs(np.corrcoef(errors, mean)[0, 1]) < 1.5 * tolerance


class Pull(Evidence):
    """The likelihood of seeing 1 when the column is measured with an error of 0.3."""

    def loss(self, trial, part):
        return (trial.values[part.column] - 1) ** 2 / (2 * 0.3**2)


class Stream(RandomSource):
    def __init__(self):
        self.rng = np.random.default_rng(2)

    def uniforms(self, part, heads, count):
        return self.rng.random((2, count, len(heads)))

    def intercepts(self, part, level, drawn, heads):
        raise AssertionError


@pytest.mark.parametrize("formula", ["y ~ x + I(x**2)", "y ~ x"])
def test_steps_keep_a_known_posterior(formula):
    """A standard normal times that likelihood is normal, with a precision of 1 + 1 / 0.09."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=4 * N), "y": rng.normal(size=4 * N)})
    incomplete, is_missing = hidden(table, "x", 0.5)
    balancing_imputer = imputer(formula=formula, max_iter=1, balance="**" not in formula)
    seen = []
    balancing_imputer._run = lambda analysis, run=balancing_imputer._run: (
        seen.append(run(analysis)) or seen[0]
    )
    balancing_imputer.fit(incomplete)
    plan = seen[0].plan
    state = State(plan.layout, plan.matrix, plan.Z, plan.table, plan.analysis_model)
    [part] = plan.parts[0]
    state.put({0: table["x"].to_numpy()[is_missing]}, part.units.rows)
    model = fit_part(state, part, rng)
    variance = 1 / (1 + 1 / 0.09)
    exact = rng.normal(variance / 0.09, variance**0.5, is_missing.sum())
    assert part.is_compatible == ("**" in formula)
    state.put({0: exact}, part.units.rows)
    chance = Stream()
    for _ in range(4):
        if part.is_compatible:
            model._model.draw_scores(state.drawn(0), rng)
        draw(state, part, model, chance, [Pull()])
    drawn = state.drawn(0)[is_missing]
    assert drawn.mean() == pytest.approx(variance / 0.09, abs=0.008)
    assert drawn.std() == pytest.approx(variance**0.5, rel=0.02)
    assert abs(np.corrcoef(drawn, exact)[0, 1]) < 0.5


def test_a_covariate_follows_its_posterior_given_y_and_an_auxiliary():
    """x is standard normal, y = x b + noise, and the auxiliary is x + noise / 2."""
    x, b, noise, error = np.random.default_rng(0).normal(size=(4, N))
    table = pd.DataFrame({"x": x, "b": b, "y": x * b + noise, "auxiliary": x + error / 2})
    incomplete, is_missing = hidden(table, "x")
    drawn = imputer(formula="y ~ x * b").fit_transform(incomplete).datasets[0]["x"][is_missing]
    precision = 1 + b**2 + 4
    mean = (b * table["y"] + 4 * table["auxiliary"]) / precision
    assert_normal(drawn, mean[is_missing], precision[is_missing] ** -0.5)


def test_a_binary_covariate_follows_its_posterior_given_a_binary_auxiliary():
    rng = np.random.default_rng(0)
    x = 1.0 * (rng.random(N) < 0.3)
    b = rng.normal(size=N)
    auxiliary = np.where(rng.random(N) < 0.85, x, 1 - x)
    table = pd.DataFrame({"x": x, "b": b, "auxiliary": auxiliary, "y": x * b + rng.normal(size=N)})
    incomplete, is_missing = hidden(table, "x", 0.6)
    drawn = imputer(formula="y ~ x * b").fit_transform(incomplete).datasets[0]["x"]
    odds = np.log(3 / 7) + (2 * auxiliary - 1) * np.log(85 / 15) + b * table["y"] - b**2 / 2
    for level in (0, 1):
        rows = is_missing & (auxiliary == level)
        assert drawn[rows].mean() == pytest.approx(expit(odds[rows]).mean(), abs=0.03)


def test_the_offset_is_part_of_the_model():
    """The posterior of x in each row, by quadrature. Without the offset it is far wider."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=N)
    offset = rng.normal(1, 1, N)
    table = pd.DataFrame({"x": x, "o": offset, "y": rng.poisson(np.exp(0.5 * x + offset))})
    incomplete, is_missing = hidden(table, "x")
    pooled = PooledEstimator(POISSON, formula="y ~ x", imputer=imputer()).fit(
        incomplete, offset="o"
    )
    drawn = pooled.imputer_._fitted.observed_and_imputed("x")[1][0]
    grid = np.linspace(-6, 6, 241)[:, None]
    density = stats.norm.pdf(grid) * stats.poisson.pmf(
        table["y"][is_missing], np.exp(0.5 * grid + offset[is_missing])
    )
    density /= density.sum(axis=0)
    mean = (density * grid).sum(axis=0)
    assert_normal(drawn, mean, np.sqrt((density * (grid - mean) ** 2).sum(axis=0)))
    assert pooled.summary().loc["x", "estimate"] == pytest.approx(0.5, abs=0.02)


def test_a_cluster_whose_y_is_all_missing_follows_its_mean_of_x():
    """x has a slope of 0 within clusters, and of 2 between their means."""
    rng = np.random.default_rng(0)
    cluster = np.arange(N // 4) // 5
    x = pd.Series(rng.normal(size=len(cluster)))
    mean = 2 * x.groupby(cluster).transform("mean")
    y = mean + 0.3 * rng.normal(size=len(x))
    is_missing = cluster % 3 == 0
    table = pd.DataFrame({"x": x, "cluster": cluster, "y": y.mask(is_missing)})
    drawn = imputer(cluster="cluster", max_iter=2).fit_transform(table).datasets[0]["y"]
    assert_normal(drawn[is_missing], mean[is_missing], 0.3, 0.1)


@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ z"])
def test_the_variance_between_imputations_is_the_posterior_one(formula):
    """Of a mean of n values of which k are seen, it is s² (n - k) / (n k), to first order."""
    y, z = np.random.default_rng(0).normal(size=(2, 400))
    table = pd.DataFrame({"y": np.where(np.arange(400) % 2, y, np.nan), "z": z})
    unfitted = imputer(300, model=LINEAR, formula=formula, max_iter=1, balance=formula == "y ~ z")
    means = [imputed["y"].mean() for imputed in unfitted.fit_transform(table).datasets]
    assert np.var(means) == pytest.approx(table["y"].var() / 400, rel=0.25)


def test_a_known_y_weighs_a_covariate_at_the_last_visits():
    """x is standard normal, y = x b + noise is complete, and x ends early for some."""
    n = 6000
    x, b, noise = np.random.default_rng(0).normal(size=(3, n))
    person, visit = np.divmod(np.arange(n), 3)
    table = pd.DataFrame({"person": person, "visit": visit, "x": x, "b": b, "y": x * b + noise})
    is_missing = visit > person % 4
    imputer = quick(2, formula="y ~ x * b", cluster="person", time="visit", max_iter=6)
    drawn = imputer.fit_transform(table.assign(x=table.x.mask(is_missing))).datasets[0]["x"][
        is_missing
    ]
    precision = 1 + b**2
    assert_normal(
        drawn, (b * table["y"] / precision)[is_missing], precision[is_missing] ** -0.5, 0.12
    )


def test_a_new_row_with_two_missing_values_follows_the_column_that_it_has():
    """All three correlations are 0.6, so a missing value is normal about 0.6 w with SD 0.8."""
    values = np.random.default_rng(0).multivariate_normal(np.zeros(3), 0.6 + 0.4 * np.eye(3), 8000)
    table = pd.DataFrame(values, columns=["a", "b", "w"])
    imputed = (
        quick(2, max_iter=6).fit(table).transform(table.assign(a=np.nan, b=np.nan)).datasets[0]
    )
    for name in "ab":
        assert_normal(imputed[name], 0.6 * table["w"], 0.8)
