import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib import pyplot
from scipy.special import expit, logit
from sklearn.impute import SimpleImputer
from sklearn.linear_model import GammaRegressor, Ridge

from sksmi import MultipleImputer, PooledEstimator, SurveyDesign
from sksmi._impute.shifting import shifted
from sksmi.exceptions import ImputationWarning, SMIWarning
from sksmi.inference import sensitivity
from sksmi.plotting import SensitivityDisplay
from tests.helpers import ALL_MODELS, LINEAR, LOGISTIC, make_incomplete, quick

RNG = np.random.default_rng(0)
TRIAL = pd.DataFrame({"arm": np.arange(200) % 2, "before": RNG.normal(size=200)})
TRIAL["gain"] = (TRIAL["arm"] + RNG.normal(size=200)).mask(RNG.random(200) < 0.3)
TREATED = TRIAL["arm"] == 1
LOST = TRIAL["gain"].isna()


def model(formula="gain ~ arm", **options):
    return PooledEstimator(LINEAR, formula=formula, imputer=quick(**options))


def estimates(table, term):
    return table.xs(term, level="term")["estimate"].to_numpy()


@pytest.mark.parametrize("family", ["linear", "multinomial", "cox"])
def test_no_shift_gives_the_ordinary_table(family):
    X, y = make_incomplete(family)
    # There is no seed, so this holds only if the fitted estimator's own is used again.
    fitted = PooledEstimator(ALL_MODELS[family], imputer=MultipleImputer(2, max_iter=1)).fit(X, y)
    table = sensitivity(fitted, X, y, column="b", shifts=[1, 0], confidence_level=0.9)
    pd.testing.assert_frame_equal(table.loc[0], fitted.summary(0.9))
    assert not np.allclose(table.loc[1, "estimate"], table.loc[0, "estimate"])


def test_a_mean_moves_by_the_shift_times_the_share_that_is_shifted():
    shifts = np.array([0, 0.25, -3])
    before = TRIAL.copy()
    table = sensitivity(model(), TRIAL, column="gain", shifts=shifts, where=TREATED)
    pd.testing.assert_frame_equal(TRIAL, before)
    assert table.index.names == ["shift", "term"]
    effect = estimates(table, "arm")
    np.testing.assert_allclose(effect - effect[0], shifts * LOST[TREATED].mean(), atol=1e-12)
    np.testing.assert_allclose(np.diff(estimates(table, "Intercept")), 0, atol=1e-12)
    named = pl.from_pandas(TRIAL)
    by_name = sensitivity(model(), named, column="gain", shifts=shifts, where="arm")
    pd.testing.assert_frame_equal(by_name, table)


@pytest.mark.parametrize("cov", ["model", SurveyDesign("site")])
def test_the_mask_follows_the_rows_that_count(cov):
    weight = np.arange(200) % 3
    data = TRIAL.assign(site=np.arange(200) // 4).set_axis(np.arange(200) % 7)
    where = RNG.random(200) < 0.5
    estimator = model("gain ~ 1").set_params(cov=cov)
    options = {"column": "gain", "shifts": [0, 1], "where": where, "sample_weight": weight}
    means = estimates(sensitivity(estimator, data, **options), "Intercept")
    assert means[1] - means[0] == pytest.approx(np.average(LOST & where, weights=weight))


def test_shifted_draws_keep_their_bounds():
    data = TRIAL.assign(gain=TRIAL["gain"].clip(-2, 3))
    bounded = model("gain ~ 1", bounds={"gain": (-2, 4)})
    means = estimates(sensitivity(bounded, data, column="gain", shifts=[-50, 50]), "Intercept")
    np.testing.assert_allclose(means, [data["gain"].fillna(end).mean() for end in (-2, 4)])


def test_a_positive_column_is_shifted_to_zero_if_the_model_allows_it():
    data = TRIAL.assign(gain=TRIAL["gain"] + 20)
    options = {"column": "gain", "shifts": [-50]}
    [mean] = estimates(sensitivity(model("gain ~ 1"), data, **options), "Intercept")
    assert mean == pytest.approx(data["gain"].fillna(0).mean())
    for estimator in (
        model("before ~ np.log(gain)"),
        model("before ~ rate", derived={"rate": lambda d: 1 / d["gain"]}),
        model().set_params(estimator=GammaRegressor(alpha=0)),
    ):
        with pytest.warns(ImputationWarning, match="'gain' stop at 1"):
            assert np.isfinite(sensitivity(estimator, data, **options)["estimate"]).all()
        sensitivity(estimator, data, column="gain", shifts=[0, 1])


def test_two_values_are_shifted_in_log_odds():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"z": rng.normal(size=3000), "ill": 1.0 * (rng.random(3000) < 0.3)})
    seen = data["ill"][:1500].mean()
    data.loc[1500:, "ill"] = np.nan
    shifts = np.array([-30, -1, 0, 1, 30])
    means = estimates(sensitivity(model("ill ~ 1"), data, column="ill", shifts=shifts), "Intercept")
    np.testing.assert_allclose(2 * means - seen, expit(logit(seen) + shifts), atol=0.03)


def test_the_plot_marks_the_tipping_point():
    options = {"column": "gain", "where": TREATED}
    shifts = np.arange(0, -4, -0.5)
    display = SensitivityDisplay.from_estimator(
        model(), TRIAL, term="arm", shifts=shifts, **options
    )
    curve, _, tip = display.ax_.lines
    np.testing.assert_allclose(curve.get_ydata(), estimates(display.table, "arm")[::-1])
    at_tip = sensitivity(model(), TRIAL, shifts=tip.get_xdata()[:1], **options)
    assert at_tip["pvalue"].iloc[1] == pytest.approx(0.05, abs=0.002)
    with pytest.raises(ValueError, match="Did you mean 'arm'"):
        SensitivityDisplay(display.table, term="arms").plot(display.ax_)
    pyplot.close("all")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"column": "gains"}, "Did you mean 'gain'"),
        ({"column": "before"}, "'before' has no missing values.*Choose one of 'gain'"),
        ({"where": TREATED[:50]}, r"where has shape \(50,\), but X has 200 rows"),
        ({"where": TRIAL["before"]}, "True or False"),
        ({"where": TREATED.astype("boolean").mask(LOST)}, "True or False"),
        ({"where": ~LOST}, "no missing values in the rows of where"),
        ({"shifts": []}, "shifts must be"),
        ({"shifts": [1, 1]}, "shifts must be"),
        ({"shifts": [0, np.nan]}, "shifts must be"),
        ({"shifts": "low"}, "shifts must be"),
        ({"confidence_level": 95}, "confidence_level"),
        ({"X": [TRIAL.fillna(0), TRIAL.fillna(1)]}, "cannot take imputed data sets"),
        ({"X": TRIAL.assign(g=[None, *"abc"] * 50), "column": "g"}, "category of 3 levels"),
        ({"estimator": PooledEstimator(LINEAR)}, "requires y"),
        ({"estimator": PooledEstimator(Ridge())}, "penalty"),
        ({"estimator": model().set_params(imputer=SimpleImputer())}, "MultipleImputer"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        sensitivity(**{"estimator": model(), "X": TRIAL, "column": "gain", "shifts": 1, **options})


def test_a_fitted_estimator_needs_its_weights_again():
    fitted = model().fit(TRIAL, sample_weight=np.ones(200))
    with pytest.raises(ValueError, match="Pass sample_weight="):
        sensitivity(fitted, TRIAL, column="gain", shifts=[0])
    with pytest.raises(TypeError, match="must be a PooledEstimator"):
        sensitivity(LINEAR, TRIAL, column="gain", shifts=[0])


def test_a_tiny_shift_of_two_values_keeps_the_draws():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"z": rng.normal(size=200), "ill": 1.0 * (rng.random(200) < 0.4)})
    data.loc[100:, "ill"] = np.nan
    model = PooledEstimator(LINEAR, formula="z ~ ill", imputer=quick())
    table = sensitivity(model, data, column="ill", shifts=[0, 1e-9])
    pd.testing.assert_frame_equal(table.loc[1e-9], table.loc[0])


@pytest.mark.parametrize("order", [["ill", "well"], ["well", "ill"]])
def test_a_positive_shift_makes_the_models_event_likelier(order):
    state = pd.Categorical(np.where(TRIAL["gain"] > 0, "well", "ill"), order)
    data = TRIAL[["arm"]].assign(state=pd.Series(state).mask(LOST))
    estimator = model("state ~ 1").set_params(estimator=ALL_MODELS["logistic"])
    low, high = estimates(sensitivity(estimator, data, column="state", shifts=[-3, 3]), "Intercept")
    assert high > low + 0.5


def test_a_clusters_column_of_two_values_is_shifted_once_for_each():
    rng = np.random.default_rng(0)
    home = np.arange(6000) // 4
    x = 1.0 * (rng.random(1500) < 0.3)[home]
    is_missing = home % 2 == 0
    table = pd.DataFrame(
        {"home": home, "x": np.where(is_missing, np.nan, x), "y": rng.normal(size=6000)}
    )
    imputer = quick(2, formula="y ~ x", cluster="home")
    seen = []
    imputer._run = lambda analysis, run=imputer._run: seen.append(run(analysis)) or seen[0]
    imputer.fit(table)
    [analysis] = shifted(seen[0], "x", [1.5], np.ones(6000, bool))
    moved = analysis.X.table(0)["x"]
    assert (moved.groupby(home).nunique() == 1).all()
    assert moved[is_missing].mean() == pytest.approx(
        expit(logit(table["x"].mean()) + 1.5), abs=0.07
    )


@pytest.mark.parametrize("column", ["male", "female"])
def test_a_column_is_shifted_beside_its_complement(column):
    male = pd.Series(np.arange(4000) % 2.0).mask(np.arange(4000) % 4 < 2)
    table = pd.DataFrame({"male": male, "female": 1 - male, "y": RNG.normal(size=4000)})
    shifted_table = sensitivity(model(f"y ~ {column}"), table, column=column, shifts=[30])
    expected = np.polyfit(table[column].fillna(1), table["y"], 1)[0]
    assert estimates(shifted_table, column) == pytest.approx(expected)


def test_a_mask_in_another_order_warns_and_goes_by_position():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 2)), columns=["x", "y"])
    table.loc[:11, "y"] = np.nan
    where = pd.Series(np.arange(60) < 30, index=table.index[::-1])
    model = PooledEstimator(LINEAR, formula="y ~ 1", imputer=quick(2))
    with pytest.warns(SMIWarning, match="labels of X in another order"):
        shifted_table = sensitivity(model, table, column="y", shifts=[0, 1], where=where)
    assert np.diff(shifted_table["estimate"]).item() == pytest.approx(12 / 60)


def test_the_plot_takes_the_name_of_a_term_or_column_that_has_one_coefficient():
    X, y = make_incomplete("multinomial", n=120)
    X = X.assign(arm=np.where(X["a"] > 0, "treated", "control"), dose=np.exp(X["a"]))
    model = PooledEstimator(LOGISTIC, formula="arm + np.log(dose) + g + b", imputer=quick(2))
    table = sensitivity(model, X[["arm", "dose", "g", "b"]], y, column="b", shifts=[0, 1])
    for name, coefficient in [("arm", "arm[T.treated]"), ("dose", "np.log(dose)")]:
        line = SensitivityDisplay(table, term=(2, name)).plot().ax_.lines[0]
        expected = table["estimate"].xs((2, coefficient), level=["class", "term"])
        np.testing.assert_array_equal(line.get_ydata(), expected)
    with pytest.raises(ValueError, match=r"several coefficients.*g\[T.w\]"):
        SensitivityDisplay(table, term=(2, "g")).plot()
    with pytest.raises(ValueError, match="not a term of the table"):
        SensitivityDisplay(table, term=(7, "arm")).plot()
