import numpy as np
import pandas as pd
import pytest
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import KNNImputer, SimpleImputer
from sklearn.preprocessing import StandardScaler

from sksmi import MultipleImputer, PooledEstimator, StackedMITest, SurveyDesign
from sksmi.devices import Independence, LikelihoodRatio, Wald
from sksmi.exceptions import CompleteDataWarning, ImputationWarning
from tests.helpers import COX, LINEAR, MODELS, assert_same_test, make_incomplete, quick, survival

IMPUTER = MultipleImputer(5, max_iter=2, random_state=0)


@pytest.mark.parametrize("family", ["linear", "logistic", "multinomial"])
def test_it_equals_imputing_first(family):
    X, y = make_incomplete(family)
    inside = StackedMITest(MODELS[family], LikelihoodRatio(["c"]), imputer=IMPUTER).fit(X, y)
    assert not hasattr(IMPUTER, "methods_")
    imputations = MultipleImputer(**IMPUTER.get_params()).fit_transform(X, y)
    assert_same_test(
        inside, StackedMITest(MODELS[family], LikelihoodRatio(["c"])).fit(imputations, y)
    )


@pytest.mark.parametrize("family", ["linear", "multinomial", "poisson", "gamma"])
@pytest.mark.filterwarnings("ignore:The mean odds")
@pytest.mark.filterwarnings("ignore:The counts are overdispersed")
def test_missing_y_is_imputed_within_its_range(family):
    X, y = make_incomplete(family)
    X = X[["a"]].assign(noise=np.arange(200) % 7, y=np.where(np.arange(200) % 2, np.nan, y))
    test = StackedMITest(MODELS[family], LikelihoodRatio(["noise"]), imputer=IMPUTER)
    assert test.fit(X, "y", sample_weight=np.arange(200) % 3 + 1).mean_r_ > 0.1


@pytest.mark.parametrize(
    ("imputer", "message"),
    [
        (SimpleImputer(add_indicator=True), "deterministic"),
        (KNNImputer(), "deterministic"),
    ],
)
def test_improper_imputers_warn(imputer, message):
    X, y = make_incomplete()
    with pytest.warns(ImputationWarning) as caught:
        test = StackedMITest(
            LINEAR, LikelihoodRatio(["c", "g"]), imputer=imputer, random_state=0
        ).fit(X, y)
    assert message in str(caught[0].message) and "'g' were rounded" in str(caught[1].message)
    assert test.n_imputations_ == 20 and (test.mean_r_ > 0.05) == (message == "not proper")


def test_a_transformer_that_is_no_imputer_is_refused():
    with pytest.raises(ValueError, match="changed observed values"):
        StackedMITest(LINEAR, imputer=StandardScaler()).fit(*make_incomplete())


def test_missing_values_in_unused_columns_need_no_imputing():
    X, y = make_incomplete()
    with pytest.warns(CompleteDataWarning):
        test = StackedMITest(device=Independence("p", "q")).fit(X.assign(p=y > 0, q=X["a"] > 0))
    assert test.n_imputations_ == 1


@pytest.mark.parametrize("role", ["sample_weight", "offset"])
def test_weights_and_offsets_inform_the_imputations(role):
    """x is all but a function of the vector, so almost no information about it is missing."""
    rng = np.random.default_rng(0)
    vector = rng.uniform(1, 3, 600)
    X = (vector + 0.002 * rng.normal(size=600))[:, None]
    y = X[:, 0] + 5 * rng.normal(size=600) + (vector if role == "offset" else 0)
    test = StackedMITest(LINEAR, Wald(cov="robust"), imputer=IMPUTER)
    complete = test.fit([X, X], y, **{role: vector}).D_
    X[::2] = np.nan
    test.fit(X, y, **{role: vector})
    assert test.mean_r_ < 0.02 and pytest.approx(complete, rel=0.05) == test.D_


def test_a_designs_strata_predict_the_missing_values():
    rng = np.random.default_rng(0)
    stratum = np.arange(400) % 2
    d = pd.DataFrame({"stratum": stratum, "y": 4 * stratum + rng.normal(size=400)})
    incomplete = d.assign(y=d.y.mask((stratum == 1) & (d.index < 240)), a=rng.normal(size=400))
    design = SurveyDesign(strata="stratum")
    pooled = PooledEstimator(LINEAR, formula="y ~ a", cov=design, imputer=quick(balance=False))
    assert pooled.fit(incomplete).intercept_ == pytest.approx(d.y.mean(), abs=0.2)


def test_linear_imputation_models_learn_from_a_survival_time():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(800, 2)), columns=["a", "b"])
    y = survival(1.5 * X.a.to_numpy(), rng, decimals=4)
    y["event"] = True
    imputer = quick(6, model=COX, formula="b", balance=False)  # a is an auxiliary
    imputed = np.asarray(imputer.fit_transform(X.assign(a=X.a[300:]), y))[:, :300, 0]
    assert np.corrcoef(imputed.mean(axis=0), X.a[:300])[0, 1] > 0.45


def test_an_exposure_that_is_the_weight_enters_by_its_logarithm():
    rng = np.random.default_rng(0)
    n = 4000
    x = rng.normal(size=n)
    exposure = np.exp(2 * x + 0.5 * rng.normal(size=n))
    d = pd.DataFrame({"x": x, "rate": rng.poisson(exposure * np.exp(0.5 * x)) / exposure})
    model = PooledEstimator(
        MODELS["poisson"], formula="rate ~ x", cov="robust", imputer=quick(balance=False)
    )
    model.fit(d.assign(x=d.x[1600:]), sample_weight=exposure)
    drawn = model.imputer_._fitted.observed_and_imputed("x")[1]
    assert np.corrcoef(drawn[0], x[:1600])[0, 1] > 0.9
