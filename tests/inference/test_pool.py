import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from sksmi import StackedMITest
from sksmi.devices import Wald
from sksmi.exceptions import SMIWarning
from sksmi.inference import pool
from tests.helpers import LINEAR, make_imputations, r_example, r_models

FRAMES, _ = r_models()


def test_the_table_equals_mice_whatever_the_order_of_coefficients():
    data, answers = r_example("linear")
    orders = ["a + b + c + g", "g + c + b + a"] * 3
    fits = [
        smf.ols(f"linear ~ {o}", frame).fit()
        for o, frame in zip(orders, data.datasets, strict=False)
    ]
    table = pool(fits, complete_df=114).summary().loc[["Intercept", *"abc", "g[T.v]", "g[T.w]"]]
    for column, expected in answers["pooled"].items():
        np.testing.assert_allclose(table[column], expected, rtol=1e-6)
    shuffled = pool(
        [f.params for f in fits], [f.cov_params().iloc[::-1, ::-1] for f in fits], complete_df=114
    )
    pd.testing.assert_frame_equal(shuffled.summary().loc[table.index], table)


def test_the_joint_test_is_the_adaptive_one():
    (X, *_), y = make_imputations()
    ys = y + np.random.default_rng(0).normal(size=(4, 200)) * (X[:, 3] > 0)
    fits = [sm.OLS(outcome, sm.add_constant(X)).fit() for outcome in ys]
    joint = pool([f.params for f in fits], [f.cov_params() for f in fits], complete_df=195).test(
        [3, 4], 0.01
    )
    expected = StackedMITest(LINEAR, Wald([2, 3], 0.01), method="adaptive").fit(X, list(ys))
    np.testing.assert_allclose([joint.statistic, joint.pvalue], [expected.D_, expected.pvalue_])
    pooled = pool(fits)
    assert pooled.test(4).pvalue == pytest.approx(pooled.summary()["pvalue"].iloc[4])


def ols(formula, frames=FRAMES):
    return [smf.ols(formula, frame).fit() for frame in frames]


@pytest.mark.parametrize(
    "labels",
    [
        ["(0, 40]", "(40, 60]", "[60, 99)"],
        ["a", "b:c", "d]:e"],
        ["[0, 5]: low [mild]", "[6]:[7]", "z\n."],
    ],
)
@pytest.mark.parametrize("term", ["g", "h", "b:g", "g:h"])
def test_a_term_has_all_its_levels_whatever_their_labels(labels, term):
    plain = [f.assign(h=np.where(f.index % 2, "(1, 2]", "(0, 1]")) for f in FRAMES]
    odd = [f.assign(g=f.g.map(dict(zip("uvw", labels, strict=True)))) for f in plain]
    expected = pool(ols("linear ~ b * g + g * h", plain))
    fits = ols("linear ~ b * g + g * h", odd)
    bare = pool([f.params for f in fits], [f.cov_params() for f in fits])
    for joint in (pool(fits).test(term), bare.test(term)):
        assert joint.k == (1 if term == "h" else 2)
        assert joint.pvalue == pytest.approx(expected.test(term).pvalue)


def test_the_formula_settles_a_level_that_looks_like_an_interaction():
    assert (
        pool(ols("linear ~ g", [f.replace({"g": {"w": "w]:h[T.x"}}) for f in FRAMES])).test("g").k
        == 2
    )


def test_each_axis_of_a_covariance_is_matched_by_label():
    fits = ols("linear ~ a + b")
    matrices = [f.cov_params() for f in fits]
    for covariances in (
        [c.iloc[[2, 0, 1], [1, 2, 0]] for c in matrices],
        [c.iloc[::-1, ::-1].set_axis(range(3), axis=1) for c in matrices],
    ):
        np.testing.assert_array_equal(pool(fits, covariances).covariances, matrices)
    with pytest.raises(ValueError, match="must be labelled 'Intercept', 'a', 'b'"):
        pool(fits, [c.rename(index=str.upper) for c in matrices])


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
@pytest.mark.parametrize(
    ("level", "imputations", "lost"),
    [
        ("v", [0], ["g[T.v]"]),
        ("v", [0, 1, 2], ["g[T.v]"]),
        ("u", [1], ["Intercept", "g[T.v]", "g[T.w]"]),
    ],
)
def test_an_absent_level_has_no_estimate(level, imputations, lost):
    frames = [f.assign(g=pd.Categorical(f.g)) for f in FRAMES]
    fits = ols(
        "linear ~ b + g", [f[f.g != level] if i in imputations else f for i, f in enumerate(frames)]
    )
    with pytest.warns(SMIWarning, match="may lack a level"):
        table = pool(fits).summary()
    assert list(table.index[table["estimate"].isna()]) == lost


def test_rounding_errors_are_distinguished_from_large_units():
    with pytest.warns(SMIWarning, match="variance for 1,"):
        pooled = pool([[1, 9.9], [1, 1e-16]], [np.eye(2), np.diag([1, 1e-34])])
    assert np.isnan(pooled.summary()["estimate"][1])
    assert pool([[1, 1e-16]] * 2, [np.diag([1, 1e-34])] * 2).summary().notna().all(axis=None)
    years = [f.assign(year=2000.0 + f.index % 10) for f in FRAMES]
    assert pool(ols("linear ~ year + I(year**2)", years)).summary().notna().all(axis=None)


def test_bad_input():
    fits = [smf.ols("linear ~ g", frame).fit() for frame in FRAMES]
    fewer = smf.ols("linear ~ g", FRAMES[0].query("g != 'w'")).fit()
    for arguments, message in [
        (([*fits, fewer],), r"Fits 1 and 4 .* 'g\[T.w\]'"),
        ((fits[:1],), "at least 2"),
        (([f.params for f in fits],), "together with covariances"),
        (([f.params for f in fits], [f.bse for f in fits]), "For standard errors"),
        ((fits, [np.eye(3)]), "one for each"),
        (([LINEAR] * 2, [np.eye(3)] * 2), "LinearRegression, in which pool finds no estimates"),
        (([f.model.fit_regularized() for f in fits],), "finds no covariance"),
    ]:
        with pytest.raises(ValueError, match=message):
            pool(*arguments)
    with pytest.raises(ValueError, match="None, 'auto' or a positive number"):
        pool(fits, complete_df="residual")
    with pytest.raises(ValueError, match="vectors of estimates have no degrees"):
        pool([1.0, 2.0], [1.0, 1.0], complete_df="auto")
    with pytest.raises(ValueError, match="not a coefficient"):
        pool(fits).test("h")
    with pytest.warns(SMIWarning, match="no positive variance for 1"):
        pooled = pool([[1, 2], [2, 3]], [np.diag([1, np.nan])] * 2)
    with pytest.raises(ValueError, match="singular"):
        pooled.test(1)


def test_a_term_is_found_in_any_order_and_inside_c():
    pooled = pool(ols("linear ~ b * C(g)"))
    assert pooled.test("g").pvalue == pooled.test("C(g)").pvalue
    assert pooled.test("g:b").pvalue == pooled.test("b:C(g)").pvalue
