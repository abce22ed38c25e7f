"""The covariance, independence and proportions devices against SciPy, on literal stacks."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from sksmi import Imputations, StackedMITest
from sksmi.datasets import load_infant_care
from sksmi.devices import Covariance, Independence, Proportions
from sksmi.exceptions import DegenerateFitWarning, SMIWarning, StackError
from tests.helpers import assert_same_test, make_frames, make_imputations
from tests.literal import assert_matches

rules = pytest.mark.parametrize("rule", ["jackknife", "full", "pair"])


def categorical_frames():
    frames, _ = make_frames()
    return [f.assign(high=f["d"] > 0, side=np.sign(f["c"]), junk=np.nan) for f in frames]


@rules
def test_covariance(rule):
    imputations = [imputed + 1e6 for imputed in make_imputations(p=3)[0]]
    value = np.eye(3) + 0.1

    def device(members):
        X = np.vstack([imputations[i] for i in members]) - 1e6
        fits = [
            stats.multivariate_normal(X.mean(axis=0), cov) for cov in (np.cov(X.T, ddof=0), value)
        ]
        return 2 * (fits[0].logpdf(X).sum() - fits[1].logpdf(X).sum())

    test = StackedMITest(device=Covariance(value), rule=rule).fit(imputations)
    assert test.k_ == 6
    assert_matches(test, device, 4, rule)


def test_covariance_matches_a_frame_by_label():
    frames = [f[["b", "c", "d"]] for f in make_frames()[0]]
    value = frames[0].cov()
    expected = StackedMITest(device=Covariance(value.to_numpy())).fit(frames)
    assert_same_test(StackedMITest(device=Covariance(value.iloc[::-1, ::-1])).fit(frames), expected)


@rules
@pytest.mark.parametrize("method", ["lr", "pearson"])
@pytest.mark.parametrize("given", [None, "side"])
def test_independence(rule, method, given):
    frames = categorical_frames()

    def device(members):
        stack = pd.concat([frames[i] for i in members], ignore_index=True)
        strata = [part for _, part in stack.groupby(given)] if given else [stack]
        tables = [stats.contingency.crosstab(list(s["g"]), s["high"]).count for s in strata]
        return sum(
            stats.chi2_contingency(table, False, int(method == "pearson")).statistic
            for table in tables
        )

    test = StackedMITest(device=Independence("g", "high", given, method), rule=rule).fit(frames)
    assert test.k_ == (4 if given else 2)
    assert_matches(test, device, 4, rule)


@rules
def test_proportions(rule):
    frames = categorical_frames()
    value = [0.4, 0.5, 0.6]

    def device(members):
        groups = pd.concat([frames[i] for i in members]).groupby("g")["high"]
        wins = groups.sum()
        n = groups.size()
        return 2 * np.sum(
            stats.binom.logpmf(wins, n, wins / n) - stats.binom.logpmf(wins, n, value)
        )

    assert_matches(
        StackedMITest(device=Proportions("g", value), rule=rule).fit(frames, "high"),
        device,
        4,
        rule,
    )


def test_proportions_are_matched_by_label():
    tests = (
        StackedMITest(device=Proportions("g", v))
        for v in ({"w": 0.6, "u": 0.4, "v": 0.5}, [0.4, 0.5, 0.6])
    )
    assert_same_test(*(test.fit(categorical_frames(), "high") for test in tests))


@pytest.mark.parametrize("device", [Covariance(1), Independence(0, 1), Proportions(0, 0.5)])
def test_weights_are_frequencies(device):
    imputations, y = make_imputations(p=2)
    imputations = [1.0 * (imputed > 0) for imputed in imputations]
    y = y > 0
    weight = np.arange(200) % 3
    repeated = StackedMITest(device=device).fit(
        [np.repeat(c, weight, axis=0) for c in imputations], np.repeat(y, weight)
    )
    assert_same_test(
        StackedMITest(device=device).fit(imputations, y, sample_weight=weight), repeated
    )
    with pytest.raises(ValueError, match="no use for an offset"):
        StackedMITest(device=device).fit(imputations, y, offset=weight)


def test_infant_odds_at_large_m():
    infants = load_infant_care()
    rng = np.random.default_rng(0)
    assert len(infants) == 970
    codes = np.column_stack([column.cat.codes for _, column in infants.items()])
    unknown = codes[:, 0] < 0
    cell = 2 * codes[:, 1] + codes[:, 2]
    counts = [np.bincount(cell[codes[:, 0] == clinic]) + 0.5 for clinic in (0, 1)]
    odds = []
    for _ in range(15):
        imputations = np.tile(codes, (2560, 1, 1))
        imputations[:, unknown, 0] = (
            rng.random((2560, 255)) < rng.beta(*counts[::-1], (2560, 4))[:, cell[unknown]]
        )
        test = StackedMITest(device=Independence(1, 2, given=0)).fit(Imputations(imputations))
        odds.append(test.r_)
    np.testing.assert_allclose(np.median(odds, axis=0), [0.48, 0.23], atol=0.05)
    assert test.pvalue_ == pytest.approx(0.88, abs=0.03)


@pytest.mark.parametrize("device", [Independence("g", "high"), Proportions("g", 0.5)])
def test_a_level_absent_from_some_imputations_warns(device):
    frames = categorical_frames()
    frames[0].loc[:3, "g"] = "rare"
    with pytest.warns(DegenerateFitWarning, match="category of 'g' is absent"):
        assert np.isfinite(StackedMITest(device=device).fit(frames, frames[0]["high"]).pvalue_)


def test_a_sparse_table_warns():
    cells = np.arange(24)
    with pytest.warns(SMIWarning, match="fewer than two rows"):
        Independence(0, 1).statistic(np.column_stack([cells % 6, cells // 6]))


@pytest.mark.parametrize(
    ("device", "y", "message"),
    [
        (Independence("g", "hgh"), None, "Did you mean 'high'"),
        (Independence("g", "g"), None, "names a column twice"),
        (Independence("g", "high", method="g2"), None, "not an option"),
        (Independence("g", "a"), None, "'a' is a number with 200 distinct"),
        (Independence("g", "junk"), None, "Imputation 1 still has missing values.*'junk'"),
        (Proportions("g", [0.5, 0.5]), "high", "each of the 3 groups"),
        (Proportions("g", 1), "high", "strictly between 0 and 1"),
        (Proportions("high", 0.5), "g", "y must be binary"),
        (Proportions("g", 0.5), None, "requires y"),
    ],
)
def test_bad_tables(device, y, message):
    with pytest.raises(ValueError, match=message):
        StackedMITest(device=device).fit(categorical_frames(), y)


def test_bad_covariances():
    imputations, _ = make_imputations(p=2)
    for value, message in [
        (np.eye(3), r"shape \(2, 2\)"),
        ([[1, 2], [2, 1]], "positive definite"),
        ([[1, 0], [0.5, 1]], "symmetric"),
    ]:
        with pytest.raises(ValueError, match=message):
            StackedMITest(device=Covariance(value)).fit(imputations)
    with pytest.raises(StackError, match="degenerate columns"):
        StackedMITest(device=Covariance(1)).fit([imputed[:, [0, 0]] for imputed in imputations])
