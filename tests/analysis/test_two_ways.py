"""Say one analysis in two ways, and get one answer."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

from sksmi import PooledEstimator, SurveyDesign
from sksmi.inference import effects
from tests.analysis.two_ways import MODELS, ROWS, assert_same, cases
from tests.helpers import quick

pytestmark = pytest.mark.filterwarnings("ignore::sksmi.exceptions.SMIWarning")


@cases(seed=0)
def test_a_formula_or_its_columns_built_by_hand(case):
    imputations = case.imputations()
    by_hand = [
        pd.DataFrame({"a": f["a"], "g": f["g"], "square": f["b"] ** 2, "exp": np.exp(f["a"] / 2)})
        for f in imputations
    ]
    assert_same(
        case.answer(f"{case.left} ~ a + g + I(b**2) + np.exp(a / 2)", imputations),
        case.answer(None, by_hand, case.vector(imputations[0])),
    )


@cases(seed=1, name=["a", "b", "g", "y"])
def test_a_column_in_the_frame_or_in_the_index(case, name):
    formula = f"{case.left} ~ a + b + g"
    incomplete = case.incomplete()
    assert case.predictors(formula, incomplete) == case.predictors(
        formula, incomplete.set_index(name)
    )
    if name != "b":
        indexed = [frame.set_index(name, append=True) for frame in case.imputations()]
        assert_same(case.answer(formula, case.imputations()), case.answer(formula, indexed))


@cases(seed=2)
def test_y_by_name_as_a_vector_or_on_the_left_side(case):
    incomplete = case.incomplete()
    expected = case.answer(f"{case.left} ~ a * b", incomplete)
    assert_same(case.answer("a * b", incomplete, case.names), expected)
    assert_same(case.answer("a * b", incomplete[[*"abgsh"]], case.vector(incomplete)), expected)
    assert_same(case.answer("a * b", incomplete, case.vector(incomplete)), expected)


@cases(seed=3)
def test_counts_or_repeated_rows(case):
    counts = np.random.default_rng(case.seed).integers(0, 4, ROWS)
    formula = f"{case.left} ~ scale(a) + cr(b, df=3) + g"
    rows = np.repeat(np.arange(ROWS), counts)

    def repeat(frame):
        return frame.iloc[rows].reset_index(drop=True)

    imputations = case.imputations()
    expected = case.answer(formula, list(map(repeat, imputations)))
    assert_same(case.answer(formula, imputations, sample_weight=counts), expected)
    expected = case.answer(formula, repeat(case.incomplete()))
    assert_same(case.answer(formula, case.incomplete(), sample_weight=counts), expected)


@cases(seed=4, cov=["model", "robust"], with_formula=[True, False])
def test_weight_zero_or_the_subset(case, cov, with_formula):
    case = case.under(cov)
    inside = np.arange(ROWS) % 3 > 0
    formula = "center(a) + b + g" if with_formula else None

    def spoilt(frame):
        g = frame["g"].where(inside, "other")
        y = frame["y"].where(inside)
        return frame.assign(a=frame["a"].where(inside, np.inf), g=g, y=y)

    for tables, read in (
        (case.imputations(), list),
        ([case.incomplete()], lambda frames: frames[0]),
    ):
        assert_same(
            case.answer(
                formula, read(list(map(spoilt, tables))), case.names, sample_weight=1 * inside
            ),
            case.answer(formula, read([frame[inside] for frame in tables]), case.names),
        )


@cases(seed=5)
def test_imputing_inside_fit_or_as_a_step(case):
    formula = f"{case.left} ~ a * b + g"
    incomplete = case.incomplete()
    imputations = quick(model=MODELS[case.family], formula=formula).fit_transform(incomplete)
    assert_same(case.answer(formula, imputations), case.answer(formula, incomplete))


@cases(seed=6)
def test_a_stratum_that_is_or_is_not_named_in_a_design(case):
    formula = f"{case.left} ~ a + b + C(s)"
    incomplete = case.incomplete()
    named = case.under(SurveyDesign(strata="s")).predictors(formula, incomplete)
    assert named == case.under("robust").predictors(formula, incomplete)


@cases(seed=7)
def test_renamed_columns_and_levels_and_reordered_rows(case):
    order = np.random.default_rng(case.seed).permutation(ROWS)

    def renamed(frame):
        frame = frame.assign(g=frame["g"] + " (é)").rename(columns={"b": "b 2", "g": "class"})
        return frame.iloc[order, ::-1]

    formula = f"{case.left} ~ a * b + g"
    other = f"{case.left} ~ a * `b 2` + `class`"
    assert_same(
        case.answer(formula, case.imputations()),
        case.answer(other, list(map(renamed, case.imputations()))),
    )


@cases(seed=8, route=["inside", "step", "selector", "vector", "step and vector"])
def test_any_change_to_the_outcome_of_new_rows(case, route):
    incomplete = case.incomplete()
    model = MODELS[case.family]
    formula = "a + b" if "vector" in route else f"{case.left} ~ a + b"
    pooled = PooledEstimator(model, formula=formula, imputer=quick())
    selector = replace(case, kind="selector").estimator(formula).set_params(alpha=1)
    steps = {
        "inside": [pooled],
        "vector": [pooled],
        "selector": [quick(), selector, PooledEstimator(model)],
    }
    pipeline = make_pipeline(*steps.get(route, [quick(), pooled]))
    pipeline.fit(incomplete[:80], case.vector(incomplete[:80]) if "vector" in route else None)
    predict = getattr(pipeline, "predict_proba", pipeline.predict)
    new = incomplete[80:]
    outcome = list(np.atleast_1d(case.names))
    for other in (
        new.assign(**{name: new[name].to_numpy()[::-1] for name in outcome}),
        new.assign(y=np.nan),
        new.drop(columns=outcome),
    ):
        np.testing.assert_array_equal(predict(other), predict(new))


@cases(seed=9)
def test_clusters_named_in_the_design_or_to_the_imputer(case):
    formula = f"{case.left} ~ a + b"
    incomplete = case.incomplete().assign(s=np.arange(ROWS) // 4)
    case = case.under(SurveyDesign(cluster="s"))
    imputations = quick(model=MODELS[case.family], formula=formula, cluster="s").fit_transform(
        incomplete
    )
    assert_same(case.answer(formula, incomplete), case.answer(formula, imputations))


@cases(seed=10)
def test_effects_from_counts_or_from_repeated_rows(case):
    counts = np.random.default_rng(case.seed).integers(1, 4, ROWS)
    repeated = [f.loc[f.index.repeat(counts)].reset_index(drop=True) for f in case.imputations()]
    pooled = PooledEstimator(MODELS[case.family], formula=f"{case.left} ~ a * b + g")
    first = effects(pooled, case.imputations(), column="b", by="g", sample_weight=counts)
    pd.testing.assert_frame_equal(first, effects(pooled, repeated, column="b", by="g"), rtol=1e-4)
