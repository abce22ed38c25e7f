import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from sksmi import StackedMITest
from sksmi.devices import Wald
from sksmi.exceptions import SMIWarning
from sksmi.inference import pool
from tests.helpers import LINEAR, make_copies, r_example, r_models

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
    (X, *_), y = make_copies()
    ys = y + np.random.default_rng(0).normal(size=(4, 200)) * (X[:, 3] > 0)
    fits = [sm.OLS(own, sm.add_constant(X)).fit() for own in ys]
    found = pool([f.params for f in fits], [f.cov_params() for f in fits], complete_df=195).test(
        [3, 4], 0.01
    )
    expected = StackedMITest(LINEAR, Wald([2, 3], 0.01), method="adaptive").fit(X, list(ys))
    np.testing.assert_allclose([found.statistic, found.pvalue], [expected.D_, expected.pvalue_])
    pooled = pool(fits)
    assert pooled.test(4).pvalue == pytest.approx(pooled.summary()["pvalue"].iloc[4])


@pytest.mark.parametrize(
    ("fit", "term", "k"),
    [
        (lambda f: smf.mixedlm("linear ~ b + g", f, groups=f.index // 10).fit(), "g", 2),
        (lambda f: smf.negativebinomial("time ~ b * g", f).fit(disp=0, maxiter=200), "b:g", 2),
        (lambda f: smf.logit("logistic ~ b + g", f).fit(disp=0).get_margeff(), "b", 1),
        (lambda f: smf.mnlogit("grade ~ b", f).fit(disp=0), (2, "b"), 1),
    ],
)
def test_outside_models(fit, term, k):
    one = fit(FRAMES[0])
    errors = one.margeff_se if hasattr(one, "margeff_se") else np.ravel(one.bse, order="F")
    np.testing.assert_allclose(pool([one, one]).summary()["std_error"], errors)
    assert pool([fit(frame) for frame in FRAMES]).test(term).k == k


def test_bad_input():
    fits = [smf.ols("linear ~ g", frame).fit() for frame in FRAMES]
    fewer = smf.ols("linear ~ g", FRAMES[0].query("g != 'w'")).fit()
    for arguments, message in [
        (([*fits, fewer],), r"Fits 1 and 4 .* 'g\[T.w\]'"),
        ((fits[:1],), "at least 2"),
        (([f.params for f in fits],), "together with covariances"),
        (([f.params for f in fits], [f.bse for f in fits]), "For standard errors"),
        ((fits, [np.eye(3)]), "one for each"),
    ]:
        with pytest.raises(ValueError, match=message):
            pool(*arguments)
    with pytest.raises(ValueError, match="not a coefficient"):
        pool(fits).test("h")
    with pytest.warns(SMIWarning, match="no positive variance for 1"):
        pooled = pool([[1, 2], [2, 3]], [np.diag([1, np.nan])] * 2)
    with pytest.raises(ValueError, match="singular"):
        pooled.test(1)
