"""`pool` on real fits of other libraries."""

from types import SimpleNamespace

import linearmodels
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.numdiff import approx_hess

from sksmi import PooledEstimator
from sksmi.inference import pool
from sksmi.models import OrdinalRegression

N = 240
GROUPS = 20


def make_frames():
    rng = np.random.default_rng(0)
    group = np.arange(N) // (N // GROUPS)
    d = pd.DataFrame({"x": rng.normal(size=N), "g": rng.choice(list("abc"), N), "id": group})
    d["visit"] = np.arange(N) % (N // GROUPS)
    d["w"] = d.x + rng.normal(size=N)
    level, slope = rng.normal(size=(2, GROUPS))[:, group]
    d["y"] = 3 * (
        level + (1 + slope) * d.x + rng.normal(size=N // 3).repeat(3) + rng.normal(size=N)
    )
    d["grade"] = 5 + np.digitize(d.y, [-3, 0, 3])
    d["high"] = 1 * (d.y > 0)
    d["k"] = rng.poisson(rng.gamma(3, np.exp(0.3 * d.x))) * (rng.random(N) < 0.7)
    d["time"] = rng.exponential(np.exp(-0.5 * d.x))
    d["event"] = 1 * (rng.random(N) < 0.8)
    return [d.assign(x=d.x + (d.index % 5 == 0) * rng.normal(size=N)) for _ in range(3)]


FRAMES = make_frames()


def assert_pools_to(pooled, estimates, errors):
    estimates = np.array(estimates)
    errors = np.array(errors)
    table = pooled.summary()
    total = np.mean(errors**2, axis=0) + (1 + 1 / len(errors)) * estimates.var(axis=0, ddof=1)
    assert_allclose(table["estimate"], estimates.mean(axis=0))
    assert_allclose(table["std_error"], np.sqrt(total))


def gee(kind, formula, frame):
    return kind(formula, "id", frame, cov_struct=sm.cov_struct.Independence()).fit()


STATSMODELS = {
    "clustered": (
        lambda f: smf.ols("y ~ x + g", f).fit().get_robustcov_results("cluster", groups=f.id),
        2,
        GROUPS - 1,
    ),
    "cox": (lambda f: smf.phreg("time ~ x + g", f, status=f.event).fit(), 2, N - 3),
    "gee": (lambda f: gee(smf.gee, "y ~ x + g", f), 2, GROUPS - 1),
    "nominal gee": (lambda f: gee(smf.nominal_gee, "grade ~ x + g", f), 6, GROUPS - 1),
    "ordinal gee": (
        lambda f: gee(smf.ordinal_gee, "grade ~ 0 + x + g", f.assign(g=f.w)),
        1,
        GROUPS - 1,
    ),
    "negative binomial": (lambda f: smf.negativebinomial("k ~ x + g", f).fit(disp=0), 2, N - 4),
    "zero-inflated": (
        lambda f: sm.ZeroInflatedPoisson.from_formula("k ~ x + g", f).fit(disp=0, maxiter=200),
        2,
        N - 4,
    ),
    "multinomial": (lambda f: smf.mnlogit("grade ~ x + g", f).fit(disp=0), 6, N - 12),
}


@pytest.mark.parametrize("name", STATSMODELS)
def test_statsmodels(name):
    fit, k, df = STATSMODELS[name]
    fits = [fit(frame) for frame in FRAMES]
    pooled = pool(fits, complete_df="auto")
    assert_pools_to(
        pooled, [np.ravel(f.params, "F") for f in fits], [np.ravel(f.bse, "F") for f in fits]
    )
    assert (pooled.test("g").k, pooled.complete_df) == (k, df)


def test_marginal_effects():
    fits = [smf.logit("high ~ x + g", f).fit(disp=0).get_margeff() for f in FRAMES]
    pooled = pool(fits, complete_df="auto")
    assert_pools_to(pooled, [f.margeff for f in fits], [f.margeff_se for f in fits])
    assert (pooled.test("g").k, pooled.complete_df) == (2, N - 4)


def test_positions_serve_beside_names_and_arrays_get_no_made_up_names():
    named = pool([STATSMODELS["cox"][0](frame) for frame in FRAMES])
    assert named.test([0, 1]).pvalue == named.test("g").pvalue
    arrays = pool([sm.PHReg(f.time.to_numpy(), f[["x", "w"]].to_numpy()).fit() for f in FRAMES])
    assert list(arrays.summary().index) == [0, 1]


def test_multinomial_rows_name_their_class():
    fits = [smf.mnlogit("grade ~ g", frame).fit(disp=0) for frame in FRAMES]
    counts = FRAMES[0].query("g == 'a'").grade.value_counts()
    pooled = pool(fits)
    table = pooled.summary()
    for grade in (6, 7, 8):
        expected = np.log(counts[grade] / counts[5])
        assert table.loc[(grade, "Intercept"), "estimate"] == pytest.approx(expected, abs=1e-6)
    assert pooled.test((7, "g")).pvalue == pooled.test([(7, "g[T.b]"), ("7", "g[T.c]")]).pvalue
    matrices = [f.cov_params() for f in fits]
    for same in (
        pool(fits, [c.iloc[::-1, ::-1] for c in matrices]),
        pool([f.params for f in fits], matrices),
    ):
        pd.testing.assert_frame_equal(same.summary(), table)


def test_thresholds_are_those_of_ordinal_regression():
    fits = [
        OrderedModel(f.grade, f[["x"]], distr="logit").fit(method="newton", disp=0) for f in FRAMES
    ]
    summary = pool(fits).summary()
    expected = PooledEstimator(OrdinalRegression(), formula="grade ~ x").fit(FRAMES).summary()
    expected = expected.loc[["x", "5|6", "6|7", "7|8"]]
    assert_allclose(
        summary[["estimate", "std_error"]], expected[["estimate", "std_error"]], rtol=1e-3
    )
    assert summary.attrs["baseline"] == ["5/6", "6/7", "7/8"]


@pytest.mark.parametrize("reml", [True, False])
def test_a_mixed_model_has_the_errors_of_its_full_likelihood(reml):
    d = FRAMES[0].assign(block=lambda f: f.visit // 3)
    model = smf.mixedlm("y ~ x", d, groups="id", re_formula="~x", vc_formula={"b": "0 + C(block)"})
    fit = model.fit(reml=reml, gtol=1e-7)
    X = model.exog.reshape(GROUPS, -1, 2)
    y = model.endog.reshape(GROUPS, -1, 1)
    same_block = np.kron(np.eye(4), np.ones((3, 3)))

    def loss(v):
        V = (
            X @ np.take(v, [[0, 1], [1, 2]]) @ X.swapaxes(1, 2)
            + v[3] * same_block
            + v[4] * np.eye(12)
        )
        information = np.sum(X.swapaxes(1, 2) @ np.linalg.solve(V, X), axis=0)
        score = np.sum(X.swapaxes(1, 2) @ np.linalg.solve(V, y), axis=0)
        r = y - X @ np.linalg.solve(information, score)
        squares = np.sum(r * np.linalg.solve(V, r))
        return (
            np.linalg.slogdet(V)[1].sum() + squares + reml * np.linalg.slogdet(information)[1]
        ) / 2

    truth = np.array([*fit.cov_re.to_numpy()[np.tril_indices(2)], *fit.vcomp, fit.scale])
    pooled = pool([fit, fit], complete_df="auto")
    assert pooled.complete_df == GROUPS - 1
    table = pooled.summary()
    assert_allclose(table["estimate"], [*fit.fe_params, *truth[:4]])
    errors = np.sqrt(np.diag(np.linalg.inv(approx_hess(truth, loss))))
    assert_allclose(table["std_error"], [*fit.bse_fe, *errors[:4]], rtol=0.01)

    variances = table[table["pvalue"].isna()]
    assert list(variances.index) == ["id Var", "x Var", "b Var"]
    assert_allclose(variances["ci_low"] * variances["ci_high"], variances["estimate"] ** 2)
    assert_allclose(pooled.summary(exponentiate=True)[2:], table[2:])
    with pytest.raises(ValueError, match="'b Var' is a variance"):
        pooled.test(["x", "b Var"])


def panel(frame):
    return frame.set_index(["id", "visit"])


@pytest.mark.parametrize(
    ("fit", "df"),
    [
        (
            lambda f: linearmodels.PanelOLS.from_formula(
                "y ~ 1 + x + g + EntityEffects", panel(f)
            ).fit(cov_type="robust"),
            N - GROUPS - 3,
        ),
        (
            lambda f: linearmodels.IV2SLS.from_formula("y ~ 1 + g + [x ~ w]", f).fit(
                cov_type="clustered", clusters=f.id
            ),
            GROUPS - 1,
        ),
    ],
)
def test_linearmodels(fit, df):
    fits = [fit(frame) for frame in FRAMES]
    pooled = pool(fits, complete_df="auto")
    assert_pools_to(pooled, [f.params for f in fits], [f.std_errors for f in fits])
    assert (pooled.test("g").k, pooled.complete_df) == (2, df)


@pytest.fixture
def lifelines():
    """It needs pandas below 3, so the test extra leaves it out."""
    return pytest.importorskip("lifelines")


@pytest.mark.parametrize("name", ["CoxPHFitter", "CoxTimeVaryingFitter", "WeibullAFTFitter"])
def test_lifelines(lifelines, name):
    times = {"duration_col": "time"}
    times = {"start_col": "start", "stop_col": "time"} if "Varying" in name else times
    fits = [
        getattr(lifelines, name)().fit(
            f.assign(start=0), event_col="event", formula="x + g", **times
        )
        for f in FRAMES
    ]
    pooled = pool(fits, complete_df="auto")
    tables = [f.summary.loc[f.params_.index] for f in fits]
    assert_pools_to(pooled, [t["coef"] for t in tables], [t["se(coef)"] for t in tables])
    assert (pooled.test("g").k, pooled.complete_df) == (2, N - len(tables[0]))


def test_clustered_errors_of_lifelines(lifelines):
    fits = [
        lifelines.CoxPHFitter().fit(f, "time", "event", formula="x + w", cluster_col="id")
        for f in FRAMES
    ]
    assert_pools_to(pool(fits), [f.params_ for f in fits], [f.summary["se(coef)"] for f in fits])


def test_objects_with_the_attributes_of_lifelines_fits():
    names = pd.MultiIndex.from_product([["mu_"], ["g[T.b]", "g[T.c]"]])
    estimates = [[1, 2], [2, 4]]
    naive = pd.DataFrame([[4, 1], [1, 9]], names)

    def fits(errors):
        shared = {"standard_errors_": pd.Series(errors, names), "event_observed": np.ones(50)}
        return [
            SimpleNamespace(params_=pd.Series(params, names), variance_matrix_=naive, **shared)
            for params in estimates
        ]

    plain = pool(fits([2, 3]), complete_df="auto")
    robust = pool(fits([3, 4]))
    assert_allclose(plain.covariances, [naive] * 2)
    assert (plain.test("g").k, plain.complete_df) == (2, 48)
    assert_pools_to(robust, estimates, [[3, 4]] * 2)
    assert robust.test("g[T.b]").pvalue == pytest.approx(robust.summary()["pvalue"].iloc[0])
    with pytest.raises(ValueError, match="give pool the robust matrices"):
        robust.test("g")
