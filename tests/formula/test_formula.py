import pickle

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

from sksmi import PooledEstimator, StackedMITest, StepwiseSMISelector
from sksmi._formula.coder import Coder
from sksmi._formula.reader import read_formula
from sksmi._layouts.imputations import read_data
from sksmi.devices import Independence, LikelihoodRatio, Wald
from sksmi.exceptions import SMIWarning
from sksmi.inference import term_tests
from tests.helpers import LINEAR, LOGISTIC, assert_same_test, make_frames, make_incomplete, quick

pytestmark = pytest.mark.filterwarnings("ignore:.*The mean of the T")
FRAMES, Y = make_frames(n=150, m=3)
FRAMES = [frame.assign(y=Y, code=np.arange(150) % 3) for frame in FRAMES]


def adaptive(formula, terms=None, model=LINEAR, **options):
    return StackedMITest(model, Wald(terms), method="adaptive", formula=formula, **options)


@pytest.mark.parametrize(
    "term",
    ["c:g", "C(code)", "cr(b, df=4)", "bs(d, df=4)", "poly(d, 2)", "np.exp(d)", "scale(d):a"],
)
@pytest.mark.parametrize("method", ["smi", "adaptive"])
def test_a_formula_equals_its_columns_built_on_the_stack(term, method):
    right = f"a + c + g + {term}"
    matrix = formulaic.model_matrix(right, pd.concat(FRAMES, ignore_index=True))
    tested = list(matrix.columns[matrix.model_spec.get_term_indices([term])])
    copies = [
        pd.DataFrame(matrix).iloc[i : i + 150, 1:].reset_index(drop=True) for i in (0, 150, 300)
    ]
    expected = StackedMITest(LINEAR, LikelihoodRatio(tested), method=method).fit(copies, Y)
    test = StackedMITest(LINEAR, LikelihoodRatio(term), method=method, formula=f"y ~ {right}")
    assert_same_test(test.fit(FRAMES), expected)
    assert_same_test(test.fit(FRAMES, Y), expected)
    test.set_params(formula=right, estimator=make_pipeline(StandardScaler(), LINEAR))
    assert_same_test(test.fit(FRAMES, "y"), expected)


def test_shared_rows_are_stored_once():
    X = read_data(FRAMES)
    built = Coder(read_formula("cr(a, df=3) + a:d", X), X).build(X).variables
    assert [len(v.rows) for v in built.values()] == [0, 0, len(X.variables["d"].rows)]


@pytest.mark.parametrize(
    "name", ["blood pressure", "it's", 'say "no"', "a:b (x) + 1", "class", "1/0", "~"]
)
def test_odd_names(name):
    frames = [f.rename(columns={"d": name, "y": "the y", "g": f"{name} 2"}) for f in FRAMES]
    formula = f"`the y` ~ `{name}` * a + I(`{name}`**2) + C(`{name} 2`)"
    selector = StepwiseSMISelector(LINEAR, formula=formula, alpha=1).fit(frames)
    assert set(selector.selected_groups_) == {
        name,
        "a",
        f"{name}:a",
        f"I(`{name}`**2)",
        f"C(`{name} 2`)",
    }
    tables = [
        PooledEstimator(LINEAR, formula=f).fit(X).summary()
        for f, X in [(selector.formula_, frames), ("y ~ d * a + I(d**2) + C(g)", FRAMES)]
    ]
    np.testing.assert_allclose(*tables)
    assert_same_test(
        adaptive(f"Q('the y') ~ Q({name!r})", name).fit(frames), adaptive("y ~ d").fit(FRAMES)
    )


def test_a_dot_arrays_polars_and_outcomes_that_are_expressions():
    expected = adaptive("y ~ a + b + c + d").fit(FRAMES)
    assert_same_test(adaptive("y ~ . - g - code").fit(FRAMES), expected)
    assert_same_test(adaptive("x4 ~ .").fit([f[[*"abcdy"]].to_numpy() for f in FRAMES]), expected)
    assert_same_test(
        adaptive("y ~ a + b + c + d").fit([pl.from_pandas(f) for f in FRAMES]), expected
    )
    logs = [f.assign(y=np.exp(Y)) for f in FRAMES]
    assert_same_test(adaptive("np.log(y) ~ a + b + c + d").fit(logs), expected)
    assert_same_test(
        adaptive("I(y > 0) ~ d", model=LOGISTIC).fit(FRAMES),
        adaptive("d", model=LOGISTIC).fit(FRAMES, Y > 0),
    )


def test_the_chosen_formula_can_be_read_again():
    formula = "y ~ 0 + {a**2} + {(a + b) * np.exp(c)} + I(g == 'u'):d"
    assert StepwiseSMISelector(LINEAR, formula=formula, alpha=1).fit(FRAMES).formula_ == formula


def test_a_formula_may_remove_the_intercept():
    model = PooledEstimator(LINEAR, formula="y ~ 0 + C(code)").fit(FRAMES)
    means = FRAMES[0].groupby("code")["y"].mean()
    np.testing.assert_allclose(model.summary()["estimate"], means)
    np.testing.assert_allclose(model.predict(pd.DataFrame({"code": [0.0, 1, 2]})), means)
    np.testing.assert_allclose(
        PooledEstimator(LINEAR, formula="y ~ 1").fit(FRAMES).predict(FRAMES[0]), Y.mean()
    )


def test_new_rows_reuse_knots_and_levels():
    formula = "y ~ bs(a, df=4) + cr(d, df=3) + center(c) * g + C(code)"
    model = pickle.loads(pickle.dumps(PooledEstimator(LINEAR, formula=formula).fit(FRAMES)))
    assert model.summary().notna().all(axis=None)
    everything = model.predict(FRAMES[0])
    row = FRAMES[0].loc[[7], ["g", "code", "d", "c", "a"]]
    np.testing.assert_allclose(model.predict(row), everything[7])
    assert np.isfinite(model.predict(row.assign(a=9.0, d=-9.0)))
    for change in ({"g": "new"}, {"code": 7}):
        with pytest.warns(SMIWarning, match="fit did not see"):
            model.predict(row.assign(**change))
    with pytest.raises(ValueError, match="X lacks 'a'"):
        model.predict(row.drop(columns="a"))
    with pytest.raises(ValueError, match=r"missing values .* 'd'"):
        model.predict(row.assign(d=np.nan))


def test_the_selector_respects_the_hierarchy_and_returns_built_columns():
    frames = [f.assign(y=Y + 3 * f["a"] * (f["code"] == 1)) for f in FRAMES]
    formula = "y ~ a * C(code) + cr(b, df=3) + g"
    selector = StepwiseSMISelector(
        LINEAR, formula=formula, method="adaptive", direction="backward", alpha=0.001
    )
    assert selector.fit(frames).formula_ == "y ~ a + C(code) + a:C(code)"
    assert selector.feature_names_in_[selector.support_].tolist() == ["a", "code"]
    built = selector.transform(pd.DataFrame({"a": [2.0, np.nan], "code": [1, 2]}, index=[5, 6]))
    assert built.columns.tolist() == selector.get_feature_names_out().tolist()
    np.testing.assert_array_equal(
        built.loc[[5, 6]], [[2, 1, 0, 2, 0], [np.nan, 0, 1, np.nan, np.nan]]
    )
    direct = PooledEstimator(LINEAR, formula=selector.formula_).fit(frames)
    pipeline = make_pipeline(selector, PooledEstimator(LINEAR)).fit(frames)
    pd.testing.assert_frame_equal(pipeline[-1].summary(), direct.summary())
    assert pipeline.score(frames) == pytest.approx(direct.score(frames))
    history = (
        selector.set_params(direction="forward", alpha=1, keep="cr(b,df=3)").fit(frames).history_
    )
    assert history.loc[history["step"] == 1, "group"].tolist() == ["a", "C(code)", "g"]


def test_term_tests_leave_out_the_interactions_that_contain_a_term():
    table = term_tests(adaptive("y ~ d * g + a"), FRAMES)
    for term, right in {"d": "d + g + a", "a": "d * g + a", "d:g": "d * g + a"}.items():
        assert table.loc[term, "pvalue"] == pytest.approx(
            adaptive(f"y ~ {right}", term).fit(FRAMES).pvalue_
        )
    assert adaptive("y ~ d * g", "g : d").fit(FRAMES).k_ == 2


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ a + cod", "Did you mean 'code'"),
        ("y ~ a +", "formula cannot be used"),
        ("y ~ np.log(d)", r"'np.log\(d\)' is not a finite number.*d = -"),
        ("y ~ I(d - d.mean())", "depends on the other rows"),
        ("y ~ I(a / a.max())", "depends on the other rows"),
        ("y ~ a + offset(b)", "offset="),
        ("y ~ a + (1 | code)", "SurveyDesign"),
        ("y + a ~ b", "one outcome"),
        ("scale(y) ~ b", "from that row alone"),
        ("Surv(a, b, code) ~ b", "right-censored"),
        ("a + b", "requires y"),
        ("y ~ a + y", "on both sides"),
        ("z ~ a", "X lacks 'z'"),
    ],
)
def test_bad_formulas(formula, message):
    with pytest.raises(ValueError, match=message):
        adaptive(formula).fit(FRAMES)


def test_misuse():
    with pytest.raises(ValueError, match="differs from the formula's left side"):
        adaptive("y ~ a").fit(FRAMES, -Y)
    with pytest.raises(ValueError, match="takes part in"):
        adaptive("y ~ a:b + a:c", "a").fit(FRAMES)
    with pytest.raises(ValueError, match="has no use for it"):
        StackedMITest(device=Independence("g", "code"), formula="y ~ a").fit(FRAMES)
    with pytest.raises(ValueError, match="changes the columns"):
        adaptive("y ~ a + b", model=make_pipeline(PolynomialFeatures(), LINEAR)).fit(FRAMES)
    with pytest.raises(ValueError, match=r"missing values .* 'd'"):
        adaptive("y ~ d").fit([f.assign(d=f["d"].shift()) for f in FRAMES])


def test_other_columns_help_to_impute_and_useless_ones_are_ignored():
    X, y = make_incomplete()
    frame = X.assign(y=y, name=[f"p{i}" for i in range(200)], empty=np.nan, day=pd.Timestamp(0))
    test = adaptive("y ~ a + b", imputer=quick())
    assert_same_test(
        adaptive("y ~ a + b", imputer=quick()).fit(frame),
        test.fit(frame[[*"abcgy"]]),
    )
    model = PooledEstimator(LINEAR, formula="y ~ a + b", random_state=0).fit(frame)
    assert np.isfinite(model.predict(X[["a", "b"]].head(10))).all()
    np.testing.assert_allclose(model.predict(frame.head(10)), model.predict(X.head(10)))


def test_an_imputed_outcome_keeps_the_curve_and_agrees_with_its_parts():
    rng = np.random.default_rng(0)
    a, noise = rng.normal(size=(2, 600))
    frame = pd.DataFrame({"a": a, "y": np.where(rng.random(600) < 0.5, a**2 + 0.3 * noise, np.nan)})
    table = PooledEstimator(LINEAR, formula="y ~ I(a**2)", random_state=0).fit(frame).summary()
    assert table["estimate"].iloc[1] == pytest.approx(1, abs=0.05)
    after = 0.5 * a + noise
    frame = pd.DataFrame({"before": np.where(after < 0.5, a, np.nan), "after": after})
    table = (
        PooledEstimator(LINEAR, formula="I(after - before) ~ before", random_state=0)
        .fit(frame)
        .summary()
    )
    assert table["estimate"].iloc[1] == pytest.approx(-0.5, abs=0.12)


def test_a_formula_may_name_a_derived_column():
    X, y = make_incomplete()
    imputer = quick(derived={"total": lambda d: d.b + d.c})
    expected = adaptive("a + total").fit(imputer.fit_transform(X, y), y)
    assert_same_test(adaptive("a + total", imputer=imputer).fit(X, y), expected)
