"""Weights, matched pairs and whole fits that are made within each imputation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from sklearn.base import clone

from sksmi import Imputations, PooledEstimator, StepwiseSMISelector, SurveyDesign
from sksmi.devices import Wald
from sksmi.exceptions import ImputationWarning
from sksmi.inference import pool, selection_pvalues
from tests.helpers import ALL_MODELS, LINEAR, LOGISTIC, make_frames

FRAMES, Y = make_frames()
IMPUTATIONS = Imputations([f.assign(y=Y, treated=1 * (f["a"] + f["b"] > 0.6)) for f in FRAMES])
COLUMNS = ["estimate", "std_error"]


def scored(imputed):
    model = clone(LOGISTIC).fit(imputed[["a", "d"]], imputed["treated"])
    score = model.predict_proba(imputed[["a", "d"]])[:, 1]
    return imputed.assign(score=score, w=1 / np.where(imputed["treated"], score, 1 - score))


def matched(imputed):
    rank = imputed.groupby("treated")["score"].rank(ascending=False)
    pair = rank.where(rank <= imputed["treated"].sum())
    return imputed.assign(pair=pair, w=1 * pair.notna())


def test_weights_against_statsmodels():
    imputations = IMPUTATIONS.map(scored)
    model = PooledEstimator(LINEAR, formula="y ~ treated", cov="robust")
    fits = [
        smf.wls("y ~ treated", c, weights=c["w"]).fit(cov_type="HC0") for c in imputations.datasets
    ]
    summary = model.fit(imputations, sample_weight="w").summary()
    assert_allclose(summary[COLUMNS], pool(fits).summary()[COLUMNS])


def test_a_term_that_was_centred_in_each_imputation_still_draws_a_warning():
    imputations = IMPUTATIONS.map(lambda c: c.assign(z=c["d"] - c["d"].mean())).map(scored)
    with pytest.warns(ImputationWarning, match="map gave 'z' different values"):
        PooledEstimator(LINEAR, formula="y ~ z").fit(imputations)


@pytest.mark.parametrize("small_sample", [False, True])
def test_pairs_against_each_imputations_own_design(small_sample):
    imputations = IMPUTATIONS.map(scored).map(matched)
    design = SurveyDesign("pair", small_sample=small_sample)
    model = PooledEstimator(LINEAR, formula="y ~ treated", cov=design)
    fits = [clone(model).fit(imputed.dropna()) for imputed in imputations.datasets]
    summary = model.fit(imputations, sample_weight="w").summary()
    assert_allclose(summary[COLUMNS], pool(fits).summary()[COLUMNS])
    with pytest.raises(ValueError, match="clusters differ between the imputations"):
        selector = StepwiseSMISelector(LINEAR, Wald(cov=design), formula="y ~ treated")
        selection_pvalues(selector, imputations, sample_weight="w")


@pytest.mark.parametrize("family", ["cox", "ordinal", "multinomial"])
def test_pool_takes_our_own_models(family):
    frames, y = make_frames(family)
    model = PooledEstimator(ALL_MODELS[family])
    single = model if family == "multinomial" else ALL_MODELS[family]
    summary = pool([clone(single).fit(f, y) for f in frames], complete_df="auto").summary()
    expected = model.fit(frames, y).summary()
    assert_allclose(summary, expected, rtol=1e-5, atol=1e-9)
    assert summary.index.equals(expected.index)
    assert summary.attrs["baseline"] == expected.attrs["baseline"]
    with pytest.raises(ValueError, match="pooled its imputations already"):
        pool([model, model])


@pytest.mark.filterwarnings("ignore:::statsmodels", "ignore::RuntimeWarning")
@pytest.mark.parametrize("name", ["NegativeBinomial", "ZeroInflatedNegativeBinomialP"])
def test_a_dispersion_is_not_exponentiated(name):
    rng = np.random.default_rng(0)
    y = rng.negative_binomial(2, 0.3, 200) * (rng.random(200) < 0.8)
    fits = [
        getattr(sm, name)(pd.Series(y), sm.add_constant(f[["d"]])).fit(disp=0, maxiter=200)
        for f in FRAMES[:2]
    ]
    mean = sum(f.params for f in fits) / 2
    summary = pool(fits).summary(exponentiate=True)
    assert_allclose(summary["estimate"], [*np.exp(mean.iloc[:-1]), mean["alpha"]])


def test_weights_that_differ_between_imputations_cost_no_complete_case():
    imputations = IMPUTATIONS.map(scored)
    model = PooledEstimator(LINEAR, formula="y ~ a", cov="robust").fit(
        imputations, sample_weight="w"
    )
    first = imputations.datasets[0]
    whole = first[np.ptp([f["a"] for f in FRAMES], axis=0) == 0]
    expected = smf.wls("y ~ a", whole, weights=whole["w"]).fit().params
    assert_allclose(model.summary(complete_cases=True)["complete_estimate"], expected)
