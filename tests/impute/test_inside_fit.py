import numpy as np
import pytest
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer, SimpleImputer
from sklearn.preprocessing import StandardScaler

from sksmi import MultipleImputer, StackedMITest
from sksmi.devices import Independence, LikelihoodRatio, Wald
from sksmi.exceptions import CompleteDataWarning, ImputationWarning
from tests.helpers import LINEAR, MODELS, assert_same_test, make_incomplete

IMPUTER = MultipleImputer(5, max_iter=2, random_state=0)


@pytest.mark.parametrize("family", ["linear", "logistic", "multinomial"])
def test_it_equals_imputing_first(family):
    X, y = make_incomplete(family)
    inside = StackedMITest(MODELS[family], LikelihoodRatio(["c"]), imputer=IMPUTER).fit(X, y)
    assert not hasattr(IMPUTER, "methods_")
    copies = MultipleImputer(**IMPUTER.get_params()).fit_transform(X, y)
    assert_same_test(inside, StackedMITest(MODELS[family], LikelihoodRatio(["c"])).fit(copies, y))


@pytest.mark.parametrize("family", ["linear", "multinomial", "poisson", "gamma"])
@pytest.mark.filterwarnings("ignore:The mean odds")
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
        (
            IterativeImputer(sample_posterior=True, max_iter=1, skip_complete=True, random_state=0),
            "not proper",
        ),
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


def test_gaps_in_unused_columns_need_no_imputing():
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
