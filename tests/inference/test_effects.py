"""Effects against statsmodels on each imputation, with the delta method and Rubin's rules."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.numdiff import approx_fprime

from sksmi import PooledEstimator, SurveyDesign
from sksmi.exceptions import CompleteDataWarning, SMIWarning
from sksmi.inference import effects
from sksmi.models import CoxRegression, OrdinalRegression
from sksmi.plotting import EffectDisplay
from tests.helpers import LINEAR, LOGISTIC, POISSON, make_frames, make_incomplete, quick, r_models

FRAMES = r_models()[0]
LEVELS = list("uvw")


def by_hand(fits, average):
    """Pool ``average(fit, coefficients, frame)``; a fit is (result, coefficients, covariance)."""
    estimates = []
    variances = []
    for (fit, beta, covariance), frame in zip(fits, FRAMES, strict=True):

        def function(b, fit=fit, frame=frame):
            return np.atleast_1d(average(fit, b, frame))

        gradient = approx_fprime(np.asarray(beta), function, centered=True).reshape(-1, len(beta))
        estimates.append(function(np.asarray(beta)))
        variances.append(np.diag(gradient @ np.asarray(covariance) @ gradient.T))
    total = np.mean(variances, axis=0) + (1 + 1 / 3) * np.var(estimates, axis=0, ddof=1)
    return np.mean(estimates, axis=0), np.sqrt(total)


def glms(formula, family, **vectors):
    fits = [
        smf.glm(formula, f, family=family, **{k: f[v] for k, v in vectors.items()}).fit(tol=1e-13)
        for f in FRAMES
    ]
    return [(fit, fit.params, fit.cov_params()) for fit in fits]


def matrix(fit, frame):
    changed = frame.assign(**{fit.model.endog_names: FRAMES[0][fit.model.endog_names]})
    both = pd.concat([changed, fit.model.data.frame], ignore_index=True)  # which has every level
    return smf.ols(fit.model.formula, both).exog[: len(frame)]


@cache
def at_each_level(fit):
    return np.array([matrix(fit, fit.model.data.frame.assign(g=g)) for g in LEVELS])


def risks(fit, beta, weight=None):
    return np.average(expit(at_each_level(fit) @ beta), axis=1, weights=weight)


def test_risks_their_differences_and_their_ratios():
    formula = "logistic ~ a + b * g"
    fits = glms(formula, sm.families.Binomial())
    model = PooledEstimator(LOGISTIC, formula=formula)
    estimate, error = by_hand(fits, lambda fit, b, _: logit(risks(fit, b)))
    table = effects(model, FRAMES, column="g")
    margin = stats.t.isf(0.025, table["df"]) * error
    np.testing.assert_allclose(
        table[["estimate", "ci_low"]].T, expit([estimate, estimate - margin]), 1e-6
    )
    for contrast, scale, back in [("difference", np.array, np.array), ("ratio", np.log, np.exp)]:
        estimate, error = by_hand(
            fits, lambda fit, b, _, f=scale: f(risks(fit, b)) - f(risks(fit, b))[0]
        )
        table = effects(model, FRAMES, column="g", contrast=contrast)
        np.testing.assert_allclose(
            table[["estimate", "std_error"]].T, [back(estimate), error], 1e-6
        )
        assert table.index.tolist() == LEVELS and np.isnan(table["pvalue"].iloc[0])
        assert table["ci_low"].iloc[0] == table["ci_high"].iloc[0] == table["estimate"].iloc[0]
    assert not hasattr(model, "n_features_in_")


def test_against_statsmodels_marginal_effects():
    frames = [f.assign(t=1 * (f["g"] == "v")) for f in FRAMES]
    margins = [smf.logit("logistic ~ t + b", f).fit(disp=0).get_margeff(dummy=True) for f in frames]
    estimates, errors = np.array(
        [[margin.margeff[0], margin.margeff_se[0]] for margin in margins]
    ).T
    model = PooledEstimator(LOGISTIC, formula="logistic ~ t + b")
    row = effects(model, frames, column="t", contrast="difference").loc[1]
    expected = estimates.mean(), np.sqrt(np.mean(errors**2) + 4 / 3 * estimates.var(ddof=1))
    np.testing.assert_allclose(row[["estimate", "std_error"]], expected, 1e-6)


def test_a_design_against_a_sandwich_by_hand():
    formula = "logistic ~ b * g"
    fits = []
    for (fit, beta, bread), f in zip(
        glms(formula, sm.families.Binomial(), var_weights="w"), FRAMES, strict=True
    ):
        scores = pd.DataFrame(fit.model.exog * (f["w"] * fit.resid_response).to_numpy()[:, None])
        totals = scores.groupby([f["stratum"], f["psu"]]).sum()
        totals = (totals - totals.groupby(level=0).transform("mean")).to_numpy()
        fits.append((fit, beta, bread.to_numpy() @ (6 / 5 * totals.T @ totals) @ bread.to_numpy()))
    expected = by_hand(fits, lambda fit, b, f: np.diff(risks(fit, b, f["w"])[:2]))
    model = PooledEstimator(LOGISTIC, formula=formula, cov=SurveyDesign("psu", "stratum"))
    row = effects(model, FRAMES, column="g", contrast="difference", sample_weight="w").loc["v"]
    np.testing.assert_allclose(row[["estimate", "std_error"]], np.ravel(expected), 1e-6)
    assert row["df"] < 20


def test_counts_with_an_offset_and_weights_by_an_imputed_column():
    formula = "grade ~ b + I(b**2) + a:g"
    fits = glms(formula, sm.families.Poisson(), offset="o", freq_weights="count")

    @cache
    def designs(fit):
        return [matrix(fit, fit.model.data.frame.assign(b=b)) for b in (-1, 2)]

    def logs(fit, beta, f):
        means = [np.exp(design @ beta + f["o"]) for design in designs(fit)]
        return np.log(
            [
                np.average(predictions, weights=f["count"] * (f["g"] == g))
                for g in LEVELS
                for predictions in means
            ]
        )

    estimate, error = by_hand(fits, logs)
    options = {"values": [-1, 2], "by": "g", "offset": "o", "sample_weight": "count"}
    table = effects(PooledEstimator(POISSON, formula=formula), FRAMES, column="b", **options)
    np.testing.assert_allclose(
        table[["estimate", "std_error"]].T, np.exp(estimate) * [error**0, error], 1e-6
    )
    assert table.index.names == ["g", "b"]


@pytest.mark.parametrize("model", [LOGISTIC, OrdinalRegression()])
def test_every_class(model):
    fits = []
    for f in FRAMES:
        if model is LOGISTIC:
            fit = sm.MNLogit(f["grade"], sm.add_constant(f[["a", "b"]])).fit(disp=0)
        else:
            fit = OrderedModel(f["grade"], f[["a", "b"]], distr="logit").fit(
                method="newton", disp=0
            )
        fits.append((fit, np.ravel(fit.params, "F"), fit.cov_params()))

    def difference(fit, beta, f):
        rows = [np.column_stack([np.ones(240), f["a"], np.full(240, b)]) for b in (0, 1)]
        if model is LOGISTIC:
            shares = [fit.model.predict(beta.reshape(3, -1, order="F"), design) for design in rows]
        else:
            shares = [fit.model.predict(beta, design[:, 1:]) for design in rows]
        return np.mean(shares[1] - shares[0], axis=0)

    plain = [f[["a", "b", "grade"]] for f in FRAMES]
    table = effects(
        PooledEstimator(model), plain, "grade", column="b", values=[0, 1], contrast="difference"
    )
    np.testing.assert_allclose(
        table.loc[1, ["estimate", "std_error"]].T, by_hand(fits, difference), 1e-5
    )


def test_a_hazard_ratio_is_that_of_the_table():
    model = PooledEstimator(CoxRegression(strata="stratum"), formula="Surv(time, status) ~ b + g")
    table = effects(model, FRAMES, column="g", contrast="ratio")
    columns = ["estimate", "ci_high", "pvalue"]
    np.testing.assert_allclose(
        table[columns][1:], model.fit(FRAMES).summary(exponentiate=True)[columns][1:]
    )


def test_a_curve_is_the_mean_prediction_by_any_route():
    X, y = make_incomplete()
    X = X[["a", "b"]]
    square = quick(derived={"square": lambda d: d.b**2})
    for model in (
        PooledEstimator(LINEAR, formula="a * cr(b, df=4)", imputer=quick()),
        PooledEstimator(
            make_pipeline(PolynomialFeatures(include_bias=False), LINEAR), imputer=quick()
        ),
        PooledEstimator(LINEAR, imputer=square),
    ):
        table = effects(model.fit(X, y), X, y, column="b")
        assert (
            len(table) == 50 and 0.85 < X["b"].dropna().between(*table.index[[0, -1]]).mean() < 0.95
        )
        expected = [model.predict(X.assign(b=b)).mean() for b in table.index[::20]]
        np.testing.assert_allclose(table["estimate"].iloc[::20], expected)


def test_an_effect_that_the_data_do_not_identify_is_nan():
    frames = [f.assign(h=(f["a"] > 0) & (f["g"] != "w"), twice=2 * f["b"]) for f in FRAMES]
    with pytest.warns(SMIWarning, match="redundant"):
        table = effects(PooledEstimator(LINEAR, formula="linear ~ g * h"), frames, column="g")
    assert table["estimate"].isna().tolist() == [False, False, True]
    model = PooledEstimator(LINEAR, formula="linear ~ g + b + twice")
    assert effects(model, frames, column="g")["estimate"].notna().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"column": "o"}, "not in the model"),
        ({"column": "gg"}, "Did you mean 'g'"),
        ({"column": "g", "values": ["u", "x"]}, "among 'u', 'v', 'w'"),
        ({"column": "b", "values": [0, np.nan]}, "finite numbers"),
        ({"column": "b", "by": "b"}, "another column"),
        ({"column": "b", "contrast": "odds"}, "not an option"),
        ({"column": "b", "contrast": "ratio"}, "not positive"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        effects(PooledEstimator(LINEAR, formula="linear ~ b + g"), FRAMES, **options)


def test_a_model_without_a_table():
    with pytest.raises(ValueError, match="no table"):
        effects(PooledEstimator(Ridge(), formula="linear ~ b"), FRAMES, column="b")


def test_the_plot_draws_the_table():
    model = PooledEstimator(LOGISTIC, formula="logistic ~ b * g")
    curves = EffectDisplay.from_estimator(model, FRAMES, column="b", by="g", contrast="ratio")
    np.testing.assert_allclose(curves.ax_.lines[1].get_ydata(), curves.table.loc["v", "estimate"])
    assert curves.ax_.get_yscale() == "log" and len(curves.ax_.collections) == 3
    points = EffectDisplay.from_estimator(model, FRAMES, column="g")
    assert [tick.get_text() for tick in points.ax_.get_xticklabels()] == LEVELS


def test_a_fitted_estimator_is_not_quietly_fitted_another_way():
    X, y = make_incomplete("poisson")
    X = X[["a", "b"]]
    ones = np.ones(len(y))
    model = PooledEstimator(POISSON, imputer=quick())
    for name in ("offset", "sample_weight"):
        with pytest.raises(ValueError, match=f"Pass {name}="):
            effects(model.fit(X, y, **{name: ones}), X, y, column="a")
    with pytest.warns(SMIWarning, match="fitted on other rows"):
        effects(model.fit(X, y), X[:100], y[:100], column="a")


@pytest.mark.parametrize("made", [lambda f: f.a**2, lambda f: f.a * f.b, lambda f: np.exp(f.a)])
def test_a_column_that_was_computed_beforehand_cannot_move(made):
    frames = [f.assign(made=made(f)) for f in FRAMES]
    with pytest.warns(SMIWarning, match="'made' seems to be computed from 'a'"):
        effects(PooledEstimator(LINEAR, formula="linear ~ a + b + made"), frames, column="a")


def test_nor_can_one_that_an_imputer_step_derived():
    X, y = make_incomplete()
    imputer = quick(derived={"ratio": lambda d: d.a / (1 + d.b**2)}, model=LINEAR)
    with pytest.warns(SMIWarning, match="'ratio' seems to be computed from 'a'"):
        effects(PooledEstimator(LINEAR), imputer.fit_transform(X[["a", "b"]], y), y, column="a")


def test_a_stratum_has_no_hazard_ratio():
    X, y = make_incomplete("cox")
    model = PooledEstimator(CoxRegression(strata="s"), formula="~ a + a:s", imputer=quick())
    with pytest.raises(ValueError, match="own baseline hazard"):
        effects(model, X.assign(a=X.a.mask(X.index < 9), s=X.index % 2), y, column="s")


def costs():
    frames, y = make_frames()
    return [f.assign(cost=np.exp(y), arm=np.where(f["a"] > 0, "new", "usual")) for f in frames]


@pytest.mark.parametrize("left", ["np.log(cost)", "np.log10(1000 * cost)", "I(np.log2(cost))"])
def test_a_ratio_of_a_logarithm_is_one_of_geometric_means(left):
    model = PooledEstimator(LINEAR, formula="np.log(cost) ~ arm + d")
    expected = model.fit(costs()).summary(exponentiate=True).loc["arm[T.usual]"]
    model = PooledEstimator(LINEAR, formula=f"{left} ~ arm + d")
    result = effects(model, costs(), column="arm", contrast="ratio")
    np.testing.assert_allclose(result.loc["usual"], expected[result.columns])
    assert "geometric mean of" in result.columns.name and result.attrs["scale"].endswith("cost")
    assert f"mean of {left}" in effects(model, costs(), column="arm").columns.name


@pytest.mark.parametrize("left", ["np.sqrt(cost)", "I(1 / cost)"])
def test_a_ratio_of_another_transformation_draws_a_warning(left):
    model = PooledEstimator(LINEAR, formula=f"{left} ~ arm")
    with pytest.warns(SMIWarning, match="ratio of the means of"):
        effects(model, costs(), column="arm", contrast="ratio")
    effects(model.set_params(formula="I(cost / 9) ~ arm"), costs(), column="arm", contrast="ratio")


def test_by_a_continuous_number_averages_within_its_quartiles():
    frames = costs()
    model = PooledEstimator(LINEAR, formula="cost ~ arm * d")
    bands = np.split(pd.qcut(pd.concat(frames)["d"], 4, labels=False).to_numpy(), len(frames))
    banded = [f.assign(band=band) for f, band in zip(frames, bands, strict=True)]
    result = effects(model, frames, column="arm", by="d")
    np.testing.assert_allclose(result, effects(model, banded, column="arm", by="band"))
    assert isinstance(result.index[0][0], pd.Interval)


@pytest.mark.filterwarnings("ignore::sksmi.exceptions.CompleteDataWarning")
@pytest.mark.parametrize("sign", [1, -1])
def test_by_a_number_that_is_mostly_zero_sets_the_zeros_apart(sign):
    rng = np.random.default_rng(0)
    debt = sign * rng.exponential(size=3000) * (np.arange(3000) % 5 == 0)
    data = pd.DataFrame({"arm": rng.integers(0, 2, 3000), "debt": debt, "owes": sign * (debt != 0)})
    data["y"] = data["arm"] * debt + rng.normal(size=3000)
    model = PooledEstimator(LINEAR, formula="y ~ arm * debt")
    result, expected = (effects(model, data, column="arm", by=by) for by in ("debt", "owes"))
    np.testing.assert_allclose(result, expected)


def test_log_in_a_columns_name_is_no_logarithm():
    arm = np.arange(40) % 2
    table = pd.DataFrame({"arm": arm, "serology": 5 + arm + np.sin(np.arange(40))})
    model = PooledEstimator(LINEAR, formula="I(serology / 10) ~ arm")
    means = table.groupby("arm").serology.mean()
    result = effects(model, [table, table], column="arm", contrast="ratio")
    assert_allclose(result["estimate"].iloc[-1], means[1] / means[0])


@pytest.mark.parametrize(
    "function",
    [
        lambda d: d.a - d.a.mean(),
        lambda d: d.a / d.a.max(),
        lambda d: d.a.rank(),
        lambda d: d.a > d.a.median(),
        lambda d: d.a - d.a.groupby(d.index % 7).transform("mean"),
    ],
)
def test_a_derived_column_that_reads_other_rows_warns(function):
    X, y = make_incomplete()
    model = PooledEstimator(LINEAR, formula="made + b", imputer=quick(derived={"made": function}))
    with pytest.warns(SMIWarning, match="'made' reads 'a' in other rows"):
        effects(model, X[["a", "b"]], y, column="a", values=[0, 1], contrast="difference")


@pytest.mark.parametrize("function", [lambda d: d.a - 0.3, lambda d: d.a - d.b.mean()])
def test_a_derived_column_that_reads_only_its_row_of_the_column_moves_with_it(function):
    table = FRAMES[0][["a", "b", "linear"]]
    imputer = quick(derived={"made": function})
    model = PooledEstimator(LINEAR, formula="linear ~ made + b", imputer=imputer)
    with pytest.warns(CompleteDataWarning):
        effect = effects(model, table, column="a", values=[0, 2], contrast="difference")
    slope = PooledEstimator(LINEAR, formula="linear ~ a + b").fit(table).coef_[0]
    assert effect.loc[2, "estimate"] == pytest.approx(2 * slope)
