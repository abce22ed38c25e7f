"""What imputations record of their imputer, and the warnings that come of it."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

from sksmi import PooledEstimator, StackedMITest, StepwiseSMISelector, SurveyDesign
from sksmi.devices import LikelihoodRatio
from sksmi.exceptions import ImputationWarning
from tests.helpers import LINEAR, LOGISTIC, quick


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(240, 2)), columns=["x", "z"])
    frame["y"] = frame.x + frame.z + rng.normal(size=240)
    return frame.assign(x=frame.x.mask(rng.random(240) < 0.4))


def summary(formula, X, **options):
    return PooledEstimator(LINEAR, formula=formula, **options).fit(X).summary()


def test_a_linear_estimator_cannot_find_an_interaction(table):
    with pytest.warns(ImputationWarning, match="Leave estimator= out"):
        summary("y ~ x * z", table, imputer=quick(estimator=Ridge()))
    summary("y ~ x + z", table, imputer=quick(estimator=Ridge()))


def test_imputations_that_lack_the_clusters_of_a_design(table):
    table = table.assign(s=np.arange(240) * 7 % 40)
    design = SurveyDesign(cluster="s")
    with pytest.warns(ImputationWarning, match="without the design's clusters"):
        summary("y ~ x", quick().fit_transform(table), cov=design)
    summary("y ~ x", quick(cluster="s").fit_transform(table), cov=design)
    summary("y ~ x", table, cov=design, imputer=quick())


def test_fixed_effects_of_many_clusters(table):
    table = table.assign(s=np.arange(240) // 6)
    model = PooledEstimator(LINEAR, formula="y ~ x + C(s)", imputer=quick(cluster="s"))
    assert model.fit(table).coef_.shape == (40,)


def test_the_record_survives_a_map(table):
    imputations = quick().fit_transform(table).map(lambda c: c.assign(q=2 * c.x, xz=c.x * c.z))
    for formula in ("y ~ x * z", "y ~ q * z", "y ~ x + z + xz"):
        with pytest.warns(ImputationWarning, match="interactions or curves"):
            summary(formula, imputations)
    summary("y ~ q + z", imputations)


@pytest.mark.parametrize("classes", [lambda y: y > 0, lambda y: pd.qcut(y, 3, list("bca"))])
def test_a_column_that_was_cut_into_the_outcome_is_never_read(table, classes):
    model = PooledEstimator(LOGISTIC, formula="~ x + z", imputer=quick())
    model.fit(table, classes(table.y))
    assert (model.predict_proba(table) == model.predict_proba(table.assign(y=-table.y))).all()


def test_indicators_are_features_by_every_route(table):
    table = table.assign(y=table.y.mask(table.y > 2))
    imputer = quick(add_indicator=True)
    terms = {"Intercept", "x", "z", "missingindicator_x"}
    stepwise = make_pipeline(imputer, PooledEstimator(LINEAR, formula="y ~ .")).fit(table)
    assert set(stepwise[-1].summary().index) == terms
    assert set(summary("y ~ .", table, imputer=imputer).index) == terms
    test = StackedMITest(LINEAR, LikelihoodRatio("missingindicator_x"), imputer=imputer)
    assert test.fit(table, "y").k_ == 1
    with pytest.raises(ValueError, match=r"make_pipeline\(imputer, selector\)"):
        StepwiseSMISelector(LINEAR, imputer=imputer).fit(table, "y")


def test_bounds_of_a_column_that_is_not_drawn(table):
    table = table.assign(y=table.y.mask(table.z > 1))
    imputer = quick(formula="I(10 * y) ~ x", bounds={"y": (-20, 20)}, balance=False)
    with pytest.warns(ImputationWarning, match="bounds of 'y' are not used"):
        imputer.fit(table)
    assert imputer.summary().loc["y", ["low", "high"]].isna().all()


def test_a_serial_number_is_a_trend_if_the_formula_names_it(table):
    table = table.assign(day=np.arange(240))
    summary("y ~ x + day", table, imputer=quick())
    with pytest.warns(ImputationWarning, match="identifier"):
        summary("y ~ .", table, imputer=quick())


def test_the_imputer_takes_every_stage_of_a_design(table):
    table = table.assign(psu=np.arange(240) // 12, home=np.arange(240) // 2)
    staged = summary("y ~ x", table, cov=SurveyDesign(cluster=["psu", "home"]), imputer=quick())
    nested = quick(cluster=["psu", "home"])
    first = summary("y ~ x", table, cov=SurveyDesign(cluster="psu"), imputer=nested)
    pd.testing.assert_frame_equal(staged, first)
