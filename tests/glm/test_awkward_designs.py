"""Rank deficiency, bad scaling, separation and failure to converge."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import clone
from sklearn.datasets import load_iris
from sklearn.linear_model import TweedieRegressor

from sksmi import StackedMITest
from sksmi._glm import newton
from sksmi.devices import LikelihoodRatio, Score, Wald
from sksmi.exceptions import DegenerateFitWarning, StackError
from tests.helpers import (
    LINEAR,
    LOGISTIC,
    MODELS,
    POISSON,
    assert_same_test,
    make_frames,
    make_imputations,
)
from tests.literal import assert_matches, glm, regression_device

families = pytest.mark.parametrize(
    "family", ["linear", "logistic", "multinomial", "poisson", "gamma"]
)
devices = pytest.mark.parametrize("device", [LikelihoodRatio, Wald, Score])


@devices
@pytest.mark.parametrize("family", ["linear", "logistic", "poisson"])
def test_identical_imputations_give_the_complete_data_test(family, device):
    imputations, y = make_imputations(family)
    kind = {LikelihoodRatio: "lr", Wald: "wald", Score: "score"}[device]
    complete = [dataset[:, :2] for dataset in imputations]
    statistic = regression_device(family, kind, complete, y, [0, 1])((0,))
    for odds in ("moments", "spectral"):
        test = StackedMITest(MODELS[family], device([1]), odds=odds).fit(complete, y)
        assert test.r_.tolist() == [0] and test.mean_r_ == test.var_r_ == 0
        assert test.pvalue_ == pytest.approx(stats.chi2.sf(statistic, 1), rel=1e-7)


@families
@devices
def test_any_coding_of_a_category_gives_the_same_test(family, device):
    """Text labels, a full set of dummies, and dummies with another reference level all agree."""
    frames, y = make_frames(family)
    expected = StackedMITest(MODELS[family], device(["g"])).fit(frames, y)
    assert expected.k_ == (4 if family == "multinomial" else 2)
    one_hot = [pd.get_dummies(frame, dtype=float) for frame in frames]
    for model in (MODELS[family], clone(MODELS[family]).set_params(fit_intercept=False)):
        with_ones = [f.assign(one=1.0) for f in one_hot]
        assert_same_test(
            StackedMITest(model, device(["g_u", "g_v", "g_w"])).fit(with_ones, y), expected
        )
    assert_same_test(
        StackedMITest(MODELS[family], device(["g_w", "g_u"])).fit(
            [f.drop(columns="g_v") for f in one_hot], y
        ),
        expected,
    )


def test_a_categorical_term_matches_statsmodels():
    frames, y = make_frames("poisson")
    test = StackedMITest(POISSON, LikelihoodRatio("g", value=[0.1, -0.1])).fit(frames, y)
    coded = [pd.get_dummies(frame, drop_first=True) for frame in frames]
    assert_matches(
        test, regression_device("poisson", "lr", coded, y, np.eye(6)[4:], [0.1, -0.1]), 4
    )


@families
@devices
def test_collinear_columns_add_no_rank(family, device):
    imputations, y = make_imputations(family)
    wider = [
        np.column_stack([c, c[:, 2] - 3 * c[:, 3] + 1e6, c[:, 0] * 1e-6, np.full(200, 0.1)])
        for c in imputations
    ]
    expected = StackedMITest(MODELS[family], device([2, 3])).fit(imputations, y)
    assert_same_test(StackedMITest(MODELS[family], device([2, 3, 4, 6])).fit(wider, y), expected)
    with pytest.raises(ValueError, match="add no rank"):
        StackedMITest(MODELS[family], device([0])).fit(wider, y)


@families
@devices
def test_scale_and_shift_do_not_matter(family, device):
    imputations, y = make_imputations(family)
    moved = [c * [1e9, 1, 1e-6, 1] + [0, 1e6, 0, -1e6] for c in imputations]
    test = StackedMITest(MODELS[family], device([2, 3]))
    assert_same_test(clone(test).fit(moved, y), test.fit(imputations, y))


@devices
def test_contrasts_between_columns_of_very_different_scale(device):
    imputations, y = make_imputations("logistic")
    scale = np.array([1, 1e9, 1e-6, 1])
    contrast = np.array([[1, 1, 0], [1, -1, 1]])
    expected = StackedMITest(LOGISTIC, device([1, 2, 3], 0.1, contrast)).fit(imputations, y)
    scaled = StackedMITest(LOGISTIC, device([1, 2, 3], 0.1, contrast * scale[1:]))
    assert_same_test(scaled.fit([dataset * scale for dataset in imputations], y), expected)


@devices
@pytest.mark.parametrize(
    ("family", "scale", "shift"),
    [("linear", 1e-6, 0), ("linear", 1, 1e6), ("gamma", 1e9, 0), ("tweedie", 1e-6, 0)],
)
def test_units_of_y_do_not_matter(device, family, scale, shift):
    imputations, y = make_imputations(family)
    test = StackedMITest(MODELS[family], device([2, 3]))
    assert_same_test(clone(test).fit(imputations, y * scale + shift), test.fit(imputations, y))


@pytest.mark.parametrize("family", ["linear", "logistic"])
def test_nearly_collinear_powers_keep_their_rank(family):
    imputations, y = make_imputations(family)
    years = np.arange(200) % 30

    def fit(t):
        data = [np.column_stack([t, t**2, t**3, dataset[:, 3]]) for dataset in imputations]
        return StackedMITest(MODELS[family], LikelihoodRatio([2, 3])).fit(data, y)

    assert_same_test(fit(years + 1990.0), fit(years - 15.0), rtol=1e-6)


def test_a_near_perfect_linear_fit_keeps_its_digits():
    imputations, y = make_imputations()
    test = StackedMITest(LINEAR, LikelihoodRatio([2, 3]))
    assert_same_test(
        clone(test).fit(imputations, y + 1e6 * imputations[0][:, 0]), test.fit(imputations, y)
    )


@devices
def test_frequency_weights_equal_repeated_rows(device):
    imputations, y = make_imputations("gamma")
    weight = np.arange(200) % 3
    test = StackedMITest(MODELS["gamma"], device([2, 3]))
    repeated = clone(test).fit(
        [np.repeat(c, weight, axis=0) for c in imputations], np.repeat(y, weight)
    )
    assert_same_test(test.fit(imputations, y, sample_weight=weight), repeated)


def with_rare_level(family, problem):
    """Return imputations in which column g has a rare level that causes a ``problem``, and y.

    The level is "absent" from the first imputation, or has y = 0 throughout. In that case it sorts
    last if "separated", and first if "reference".
    """
    frames, y = make_frames(family)
    if problem == "absent":
        rows = [*np.flatnonzero(y == y.min())[:2], *np.flatnonzero(y == y.max())[:2]]
        for frame in frames[1:]:
            frame.loc[rows, "g"] = "rare"
    else:
        for frame in frames:
            frame.loc[np.flatnonzero(y == 0)[:6], "g"] = "z" if problem == "separated" else "first"
    return frames, y


DEGENERATE = [
    ("linear", "absent"),
    ("logistic", "absent"),
    ("logistic", "separated"),
    ("logistic", "reference"),
    ("poisson", "separated"),
]


@pytest.mark.filterwarnings("ignore:The mean of the T")
@pytest.mark.parametrize(("family", "problem"), [*DEGENERATE, ("multinomial", "separated")])
def test_degenerate_categories_warn_or_refuse(family, problem):
    frames, y = with_rare_level(family, problem)
    for device in (LikelihoodRatio, Score):
        for terms in (["g"], ["d"]):
            with pytest.warns(DegenerateFitWarning, match="column 'g' have no finite"):
                assert 0 < StackedMITest(MODELS[family], device(terms)).fit(frames, y).pvalue_ < 1
    with pytest.raises(StackError, match=r"column 'g'.*LikelihoodRatio or Score"):
        StackedMITest(MODELS[family], Wald(["g"])).fit(frames, y)


@pytest.mark.filterwarnings("ignore::sksmi.exceptions.DegenerateFitWarning")
@pytest.mark.parametrize(("family", "problem"), DEGENERATE)
def test_degenerate_likelihood_ratios_are_the_limiting_ones(family, problem):
    frames, y = with_rare_level(family, problem)
    coded = np.split(pd.get_dummies(pd.concat(frames), drop_first=True).to_numpy(float), 4)
    test = StackedMITest(MODELS[family], LikelihoodRatio(["g"])).fit(frames, y)
    assert_matches(test, regression_device(family, "lr", coded, y, np.eye(7)[4:]), 4)


def test_complete_separation():
    frames, _ = make_frames()
    y = (frames[0]["b"] > 0).to_numpy()
    with pytest.warns(DegenerateFitWarning, match="'b'"):
        test = StackedMITest(LOGISTIC, "lr").fit(frames, y)
    null_deviance = 2 * len(y) * stats.entropy([y.mean(), 1 - y.mean()])
    assert pytest.approx(null_deviance / 6, rel=1e-7) == test.D_
    with pytest.warns(DegenerateFitWarning, match="'b'"):
        StackedMITest(LOGISTIC, "score").fit(frames, y)
    with pytest.raises(StackError, match="separation"):
        StackedMITest(LOGISTIC, "wald").fit(frames, y)


@pytest.mark.filterwarnings("ignore:The mean of the T")
def test_an_exact_fit_warns():
    imputations, y = make_imputations(n=5, p=4)
    with pytest.warns(DegenerateFitWarning, match="fits y exactly"):
        StackedMITest(LINEAR).fit(imputations, y)


def test_a_fit_that_runs_out_of_iterations_names_the_stack(monkeypatch):
    monkeypatch.setattr(newton, "MAX_ITERATIONS", 1)
    with pytest.raises(StackError, match="did not converge on the stack of all 4 imputations"):
        StackedMITest(LOGISTIC).fit(*make_imputations("logistic"))


def test_a_maximum_on_the_boundary_is_no_convergence(monkeypatch):
    # The fit is at the boundary after 20 iterations, and each further one halves its step in vain.
    monkeypatch.setattr(newton, "MAX_ITERATIONS", 40)
    imputations, _ = make_imputations()
    y = np.random.default_rng(0).poisson(5 * np.maximum(imputations[0][:, 0], 0))
    with pytest.raises(StackError, match="did not converge on the stack"):
        StackedMITest(TweedieRegressor(power=1, link="identity", alpha=0)).fit(imputations, y)


@pytest.mark.parametrize(
    ("family", "n", "m", "k"),
    [
        ("linear", 600, 2, 200),
        ("logistic", 1500, 3, 200),
        ("linear", 40, 2560, 2),
        ("poisson", 40, 1600, 2),  # still more stacks than one batch holds
    ],
)
def test_extreme_k_and_m(family, n, m, k):
    imputations, y = make_imputations(family, n, m, p=k)
    if m > 100:
        imputations = [np.vstack([dataset[:6], imputations[0][6:]]) for dataset in imputations]
    test = StackedMITest(MODELS[family]).fit(imputations, y)
    assert test.k_ == k and 0 < test.pvalue_ < 1
    assert np.isfinite(test.r_).all() and (np.diff(test.r_) <= 0).all() and test.r_[-1] >= 0


def test_one_class_of_three_is_separated():
    X, y = load_iris(return_X_y=True)
    with pytest.warns(DegenerateFitWarning):
        statistic = LikelihoodRatio().statistic(X, y, estimator=LOGISTIC)
    rest = glm("logistic", np.column_stack([np.ones(100), X[50:]]), y[50:] - 1)
    assert statistic == pytest.approx(300 * np.log(3) - rest.deviance, abs=1e-6)
