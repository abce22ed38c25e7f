import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import (
    Lasso,
    LinearRegression,
    LogisticRegression,
    LogisticRegressionCV,
    PoissonRegressor,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, PolynomialFeatures, SplineTransformer

from sksmi import Imputations, NullDistribution, StackedMITest
from sksmi.devices import FunctionDevice, LikelihoodRatio, Wald
from sksmi.exceptions import CompleteDataWarning, SMIWarning
from tests.helpers import (
    LINEAR,
    LOGISTIC,
    MODELS,
    POISSON,
    assert_same_test,
    make_frames,
    make_imputations,
)

FRAMES, Y = make_frames()


def fit(X=FRAMES, y=Y, terms=("d", "g"), **options):
    return StackedMITest(LINEAR, LikelihoodRatio(list(terms)), **options).fit(X, y)


def unequal(m=10, k=4):
    """A test whose first odds are far above the others."""
    estimates = np.random.default_rng(3).normal(size=(m, 1, k)) * [2, *[0.2] * (k - 1)] + 0.8
    return StackedMITest(
        device=FunctionDevice(lambda X: len(X) * np.sum(X.mean(axis=0) ** 2), k)
    ), estimates


def test_references_against_their_formulas():
    test, copies = unequal()
    test.fit(copies)
    D = test.D_
    mean = test.mean_r_
    variance = test.var_r_
    a = 1.1
    t1 = np.mean(test.smi_statistics_)
    t2 = np.mean(test.smi_statistics_**2)
    assert variance == pytest.approx((38 * t2 - 9 * 6 * t1**2) / (2 * 16 * 8))
    c1 = np.sqrt(1 + variance / (1 + mean) ** 2)
    z1 = a * variance**0.5 / (1 + a * mean)
    z2 = a * mean / (1 + a * mean)
    expected = {
        "smi": NullDistribution(test.r_, 10),
        "chi2": stats.chi2(4, scale=1 / 4),
        "f": stats.f(4, 4 + 32 * (1 + (1 - 2 / 36) / (a * mean)) ** 2),
        "shifted-chi2": stats.chi2(4, loc=1 - c1, scale=c1 / 4),
        "projected-f": stats.f(4 / (1 + z1**2), 36 / (z1**2 + z2**2)),
    }
    for reference, distribution in expected.items():
        test.set_params(reference=reference).fit(copies)
        assert test.pvalue_ == pytest.approx(distribution.sf(D))
        assert test.critical_value(0.01) == pytest.approx(distribution.isf(0.01))
    np.testing.assert_allclose(test.fmi_, test.r_ / (1 + test.r_))

    rng = np.random.default_rng(0)
    odds = a * rng.gamma(mean**2 / variance, variance / mean, (4, 50_000))
    draws = np.sum((1 + odds) * rng.chisquare(1, odds.shape), 0) / np.sum(
        1 + odds * rng.chisquare(9, odds.shape) / 9, 0
    )
    test.set_params(reference="gamma", n_draws=50_000, random_state=0).fit(copies)
    assert test.pvalue_ == pytest.approx(np.mean(draws > D), abs=0.01)


def test_monte_carlo_pvalues():
    exact = fit().pvalue_
    drawn = fit(n_draws=20_000, random_state=0).pvalue_
    assert drawn == pytest.approx(exact, abs=0.015) and drawn * 20_000 == pytest.approx(
        round(drawn * 20_000)
    )
    assert drawn == fit(n_draws=20_000, random_state=0).pvalue_


@pytest.mark.parametrize(
    "rule",
    ["jackknife", "pair", [([i], [j]) for i in range(1, 31) for j in range(1, i) if i - j < 12]],
)
def test_eomi_rejects_unequal_odds_only(rule):
    test, copies = unequal(m=30)
    assert test.set_params(rule=rule).fit(copies).eomi_test(2000).pvalue < 0.01
    if isinstance(rule, str):
        assert test.eomi_test(1).statistic == pytest.approx(30**0.5 * test.var_r_ / test.mean_r_**2)
        assert "odds='spectral'" in test.summary()
    assert test.fit(copies / [10, 1, 1, 1]).eomi_test(2000).pvalue > 0.1
    assert "spectral" not in test.summary()


def test_two_imputations_have_no_variance():
    test = fit(FRAMES[:2])
    assert np.isnan(test.var_r_) and 0 < test.pvalue_ < 1
    for attempt in (
        test.eomi_test,
        lambda: fit(FRAMES[:2], reference="gamma"),
        lambda: fit(FRAMES[:2], odds="spectral"),
    ):
        with pytest.raises(ValueError, match="at least 3 imputations"):
            attempt()


def test_custom_rules_count_from_one_or_zero():
    expected = fit().smi_statistics_
    for base in (0, 1):
        numbers = set(range(base, base + 4))
        np.testing.assert_allclose(
            fit(rule=[([i], numbers - {i}) for i in sorted(numbers)]).smi_statistics_, expected
        )
    with pytest.warns(SMIWarning, match="1.0 degrees of freedom"):
        fit(rule=[([1], [2])])


def test_a_negative_mean_gives_zero_odds_and_a_warning():
    with (
        pytest.warns(SMIWarning, match="does not scale"),
        pytest.warns(SMIWarning, match="mean of the T statistics is negative"),
    ):
        test = StackedMITest(device=FunctionDevice(lambda X: len(X) ** 2 / 1e5, 2)).fit(FRAMES)
    assert test.mean_r_ == 0 and not test.r_.any() and (test.smi_statistics_ < 0).all()
    assert "Warning" in test.summary()


def test_one_complete_table_is_the_ordinary_test():
    with pytest.warns(CompleteDataWarning):
        test = fit(FRAMES[0])
    assert test.n_imputations_ == 1 and not test.r_.any()
    assert test.pvalue_ == pytest.approx(fit([FRAMES[0]] * 3).pvalue_)
    assert test.critical_value() == pytest.approx(stats.chi2.isf(0.05, 3) / 3)


SAME = {
    "imputations": lambda: fit(Imputations(FRAMES)),
    "datasets": lambda: fit(Imputations(FRAMES).datasets),
    "y by name": lambda: fit([f.assign(y=Y) for f in FRAMES], "y"),
    "y as lists": lambda: fit(tuple(FRAMES), [Y.tolist()] * 4),
    "columns reordered": lambda: fit([FRAMES[0].iloc[:, ::-1], *FRAMES[1:]]),
    "first reordered": lambda: fit([FRAMES[0][::-1], *FRAMES[1:]]),
    "reordered with its y": lambda: fit([*FRAMES[:3], FRAMES[3][::-1]], [Y, Y, Y, Y[::-1]]),
    "y reordered": lambda: fit(y=pd.Series(Y)[::-1]),
    "integer names": lambda: fit(
        [f.set_axis([4, 3, 2, 1, 0], axis=1) for f in FRAMES], terms=[1, 0]
    ),
    "spaced names": lambda: fit(
        [f.rename(columns={"d": "d d", "a": 7}) for f in FRAMES], terms=["d d", "g"]
    ),
    "nullable": lambda: fit([f.convert_dtypes() for f in FRAMES], pd.Series(Y, dtype="Float64")),
    "object": lambda: fit([f.astype(object) for f in FRAMES]),
    "object array": lambda: fit(np.array([f.to_numpy() for f in FRAMES]), terms=[3, 4]),
    "category": lambda: fit([f.astype({"g": pd.CategoricalDtype(list("wxvu"))}) for f in FRAMES]),
    "mixed dtypes": lambda: fit([FRAMES[0].astype({"g": "category", "d": "Float64"}), *FRAMES[1:]]),
    "booleans": lambda: fit(
        [pd.get_dummies(f).astype({"g_u": "boolean"}) for f in FRAMES],
        terms=["d", "g_u", "g_v", "g_w"],
    ),
    "multi-index": lambda: fit(
        [f.set_axis(pd.MultiIndex.from_product([range(100), [0, 1]])) for f in FRAMES]
    ),
    "unused gaps": lambda: fit(
        Imputations([f.assign(junk=np.nan) for f in FRAMES]).select(list("abcdg"))
    ),
}


@pytest.mark.parametrize("name", SAME)
def test_other_forms_of_the_same_data(name):
    assert_same_test(SAME[name](), fit())


def test_class_labels_of_any_type():
    frames, y = make_frames("logistic")
    test = StackedMITest(LOGISTIC, Wald(["d"], 0.1))
    expected = copy.copy(test.fit(frames, y))
    for labels in (
        y > 0,
        y + 1.0,
        pd.Categorical.from_codes(y, [0, "1+"]),
        np.array(["no", "yes"])[y],
        pd.Categorical.from_codes(1 - y, ["z", "a"]),  # the event is the last in sorted order
    ):
        assert_same_test(test.fit(frames, labels), expected)


def test_only_y_was_imputed():
    ys = [frame["d"] for frame in FRAMES]
    assert_same_test(
        fit(FRAMES[0][["a", "b"]], ys, ["b"]), fit([f[["a", "b", "d"]] for f in FRAMES], "d", ["b"])
    )


def test_labelled_values_and_contrasts_are_matched_by_label():
    def wald(*arguments):
        return StackedMITest(LINEAR, Wald(["c", "d"], *arguments)).fit(FRAMES, Y)

    for value in ({"d": 0.1, "c": 0}, pd.Series({"d": 0.1, "c": 0}), pd.Series([0, 0.1])):
        assert_same_test(wald(value), wald([0, 0.1]))
    assert_same_test(wald(0, pd.DataFrame({"d": [1], "c": [3]})), wald(0, [3, 1]))


def test_weights_and_offset_by_name():
    weight = np.arange(200) % 3
    offset = np.linspace(0, 1, 200)
    by_name = StackedMITest(LINEAR).fit(
        [f.assign(w=weight, o=offset) for f in FRAMES], Y, sample_weight="w", offset="o"
    )
    assert by_name.n_features_in_ == 5
    assert_same_test(by_name, StackedMITest(LINEAR).fit(FRAMES, Y - offset, sample_weight=weight))


def test_fractional_weights_warn_unless_the_test_is_robust():
    weight = np.linspace(0.5, 2, 200)
    with pytest.warns(SMIWarning, match="survey weights"):
        StackedMITest(LINEAR).fit(FRAMES, Y, sample_weight=weight)
    first, second = (
        StackedMITest(LINEAR, Wald(cov="robust")).fit(FRAMES, Y, sample_weight=c * weight)
        for c in (1e-6, 1e6)
    )
    assert_same_test(first, second)


def test_a_pipeline_is_fitted_once_on_the_full_stack():
    transformer = make_column_transformer(
        (SplineTransformer(n_knots=3, knots="quantile"), ["d"]),
        (OneHotEncoder(), ["g"]),
        verbose_feature_names_out=False,
    )
    terms = [f"d_sp_{i}" for i in range(5)]
    test = StackedMITest(make_pipeline(transformer, LINEAR), LikelihoodRatio(terms))
    test.fit([f.assign(junk=np.nan) for f in FRAMES], Y)
    assert test.k_ == 4 and not hasattr(transformer, "transformers_")
    transformer.fit(pd.concat(FRAMES))
    assert_same_test(test, fit([transformer.transform(f) for f in FRAMES], terms=range(5)))


def test_a_pipeline_on_arrays_takes_names_or_positions():
    copies, y = make_imputations(p=2)
    model = make_pipeline(PolynomialFeatures(include_bias=False), LINEAR)
    assert_same_test(
        *(StackedMITest(model, Wald(terms)).fit(copies, y) for terms in (["x0 x1"], [3]))
    )


def spoil(value, column="c"):
    frames = [frame.copy() for frame in FRAMES]
    frames[2].loc[:11, column] = value
    return frames


BAD = [
    (lambda: fit(FRAMES[:1]), "at least 2 imputations"),
    (
        lambda: fit(spoil(np.nan)),
        r"Imputation 3 still has missing values.* in 'c' \(12 rows\).*select",
    ),
    (lambda: fit(spoil(None, "g")), "Imputation 3 still has missing values.* in 'g'"),
    (lambda: fit(spoil(np.inf)), "Imputation 3 has infinite values in 'c'"),
    (lambda: fit(y=[Y, Y * np.nan, Y, Y]), "Imputation 2 still has missing values.* in y"),
    (lambda: fit([f["d"] for f in FRAMES]), "rows or imputations"),
    (lambda: StackedMITest(LinearRegression).fit(FRAMES, Y), "Pass an instance"),
    (
        lambda: StackedMITest(LINEAR, Wald(["g"], {"v": 1, "w": 0})).fit(FRAMES, Y),
        "must be labelled",
    ),
    (lambda: fit(y=Y[1:]), "X has 200 rows"),
    (lambda: fit(y=[Y, Y]), "2 vectors, but X has 4"),
    (lambda: fit(y=None), "requires y"),
    (lambda: fit(y="g", terms="d"), "must hold numbers"),
    (lambda: fit([f[::-1] for f in FRAMES], pd.Series(Y)), "unclear how their rows match"),
    (lambda: fit(terms=["D"]), "Did you mean 'd'"),
    (lambda: fit(terms=[0]), "Use names, not positions"),
    (lambda: fit(terms=[]), "terms is empty"),
    (
        lambda: fit([f.assign(id=f["a"].astype(str)) for f in FRAMES]),
        "'id' has 200 distinct labels",
    ),
    (lambda: fit([f.assign(day=pd.Timestamp(0)) for f in FRAMES]), "'day' holds dates"),
    (lambda: fit([f.assign(x=[".", 1.5] * 100) for f in FRAMES]), "'x' mixes text with numbers"),
    (lambda: fit(rule="jacknife"), "Did you mean 'jackknife'"),
    (lambda: fit(rule=[([1], [9])]), "names imputation 9"),
    (lambda: fit(rule=[([1], [1])]), "must differ"),
    (lambda: fit(rule=[([1], [])]), "non-empty"),
    (lambda: fit(odds="spectrum"), "Did you mean 'spectral'"),
    (lambda: fit(reference="F"), "Did you mean 'f'"),
    (lambda: fit(n_draws=0), "n_draws must be"),
    (lambda: fit(n_draws=10, reference="f"), "draws nothing"),
    (lambda: fit(FRAMES * 76, rule="pair"), "the limit is m = 300"),
    (lambda: fit().critical_value(5), "alpha must be"),
    (lambda: StackedMITest(LINEAR, "lrt").fit(FRAMES, Y), "Did you mean 'lr'"),
    (lambda: StackedMITest(LINEAR, Wald(cov="HC0")).fit(FRAMES, Y), "'model', 'robust'"),
    (lambda: StackedMITest(LINEAR, Wald(["g"], [1, 2, 3])).fit(FRAMES, Y), r"'g\[v\]', 'g\[w\]'"),
    (
        lambda: StackedMITest(LINEAR, Wald(["g"], contrast=[1, 2, 3])).fit(FRAMES, Y),
        "one column for each",
    ),
    (
        lambda: StackedMITest(LINEAR, Wald(["g"], [0, 1], [[1, 1], [2, 2]])).fit(FRAMES, Y),
        "conflicting",
    ),
    (
        lambda: StackedMITest(LINEAR).fit(FRAMES, Y, sample_weight=Y),
        "negative values in sample_weight",
    ),
    (lambda: StackedMITest(LINEAR).fit(FRAMES, Y, sample_weight=0 * Y), "zero in every row"),
    (lambda: StackedMITest(LINEAR).fit(FRAMES, Y, offset=Y * np.nan), "missing values.* in offset"),
    (lambda: StackedMITest(POISSON).fit(FRAMES, [Y**2, Y**2, Y, Y]), "non-negative.*Imputation 3"),
    (lambda: StackedMITest(MODELS["gamma"]).fit(FRAMES, Y > 0), "must be positive"),
    (lambda: StackedMITest(LOGISTIC).fit(FRAMES, Y), "class labels"),
    (lambda: StackedMITest(LOGISTIC).fit(FRAMES, 0 * Y), "1 class"),
    (lambda: StackedMITest().fit(FRAMES, Y), "needs an estimator"),
    (lambda: StackedMITest(LogisticRegression()).fit(FRAMES, Y > 0), "C=np.inf"),
    (lambda: StackedMITest(LogisticRegressionCV()).fit(FRAMES, Y > 0), "C=np.inf"),
    (
        lambda: StackedMITest(LogisticRegression(C=np.inf, class_weight="balanced")).fit(
            FRAMES, Y > 0
        ),
        "class_weight=None",
    ),
    (lambda: StackedMITest(PoissonRegressor()).fit(FRAMES, Y > 0), "Set alpha=0"),
    (lambda: StackedMITest(LinearRegression(positive=True)).fit(FRAMES, Y), "positive=False"),
    (lambda: StackedMITest(Lasso()).fit(FRAMES, Y), "not a GLM without a penalty"),
    (lambda: StackedMITest(RandomForestRegressor()).fit(FRAMES, Y), "FunctionDevice"),
]


@pytest.mark.parametrize(("attempt", "message"), BAD, ids=[message for _, message in BAD])
def test_bad_input(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()


def test_data_are_neither_changed_nor_kept():
    copies, y = make_imputations(n=5000)
    for array in (*copies, y):
        array.flags.writeable = False
    test = StackedMITest(LINEAR).fit(
        copies, y, sample_weight=np.broadcast_to(1.0, 5000), offset=y * 0
    )
    assert len(pickle.dumps(test)) < 5000
    assert pickle.loads(pickle.dumps(test)).summary() == test.summary()


def test_summary():
    name = "<i>$x$"
    test = fit([f.rename(columns={"d": name}) for f in FRAMES], terms=[name])
    text = str(test.summary())
    html = test.summary()._repr_html_()
    for part in (name, "linear", f"{test.D_:.4g}", f"{test.pvalue_:.4g}", f"{test.fmi_[0]:.3f}"):
        assert part in text
    assert "&lt;i&gt;" in html and "<i>" not in html and name not in test._repr_html_()
    strong = StackedMITest(LINEAR, Wald([0])).fit(
        [FRAMES[0][["a"]].to_numpy()] * 2, Y + 50 * FRAMES[0]["a"].to_numpy()
    )
    assert (
        strong.pvalue_ == 0
        and f"e{np.floor(strong.log_pvalue_ / np.log(10)):.0f}" in strong.summary()
    )


@pytest.mark.parametrize(
    ("m", "reference", "advised"), [(2, "smi", True), (2, "f", False), (3, "smi", False)]
)
def test_the_summary_says_that_two_imputations_are_too_few(m, reference, advised):
    test = StackedMITest(LINEAR, LikelihoodRatio([2, 3]), reference=reference)
    summary = test.fit(*make_imputations(m=m, effect=0)).summary()
    assert ("With 2 imputations" in summary) is advised
