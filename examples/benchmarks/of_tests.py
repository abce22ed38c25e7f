"""Benchmarks of one test or table."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import rivals
from sklearn.base import clone
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from timing import Settings, Table, peak_megabytes, show
from workloads import MODELS, K, Workload, with_y

from sksmi import PooledEstimator, StackedMITest, SurveyDesign
from sksmi.devices import LikelihoodRatio
from sksmi.inference import pvalue_function
from sksmi.models import CoxRegression

TESTS = [
    Workload("linear", 50_000, 20, 20, 0.3),
    Workload("logistic", 50_000, 12, 10, 0.06),
    Workload("logistic", 20_000, 15, 30, 0.3),
    Workload("poisson", 20_000, 15, 30, 0.9),
]


def make_test(work: Workload, **options: Any) -> StackedMITest:
    terms = list(range(work.p - K, work.p))
    return StackedMITest(MODELS[work.family], LikelihoodRatio(terms), **options)


def tests(settings: Settings) -> Table:
    """Time one test on large tables, beside literal stacking, statsmodels and mitml."""
    yield [
        "workload",
        "adaptive",
        "peak memory",
        "the paper's",
        "(a) literal stacking",
        "(b) m statsmodels fits",
        "(c) mitml D4",
    ]
    for work in map(settings.size, TESTS):
        imputations, y = work.generate()
        adaptive, papers = (
            partial(make_test(work, method=m).fit, imputations, y) for m in ("adaptive", "smi")
        )
        test = papers()
        repeats = settings.rival_repeats
        ours, stacked, separate = settings.race(
            adaptive,
            papers,
            partial(rivals.statsmodels_fits, work.family, imputations, y),
            rounds=7,
            repeats=3,
        )
        literal, (D, T) = settings.time(
            partial(rivals.literal_stacking, work.family, imputations, y), repeats
        )
        np.testing.assert_allclose(test.D_, D, rtol=1e-6)
        np.testing.assert_allclose(test.smi_statistics_, T, rtol=0, atol=1e-6)
        in_r, answer = rivals.in_r("d4", with_y(imputations, y), work.family, repeats)
        if answer and not settings.quick:  # D4 is D in the limit of large n
            np.testing.assert_allclose(float(answer[0]), D, rtol=0.05)
        others = (show(seconds, ours) for seconds in (stacked, literal, separate, in_r))
        yield [str(work), show(ours), peak_megabytes(adaptive), *others]


def variants(settings: Settings) -> Table:
    yield ["workload", "arrays", "data frames", 'odds="spectral"']
    for work in map(settings.size, TESTS):
        imputations, y = work.generate()
        frames = [pd.DataFrame(imputed) for imputed in imputations]
        plain, framed, spectral = settings.race(
            partial(make_test(work).fit, imputations, y),
            partial(make_test(work).fit, frames, y),
            partial(make_test(work, odds="spectral").fit, imputations, y),
        )
        yield [str(work), show(plain), show(framed, plain), show(spectral, plain)]


def small(settings: Settings) -> Table:
    """Time one test on 200 rows, where fixed costs matter most."""
    yield ["workload", "adaptive", "the paper's", "(b) m statsmodels fits"]
    for family in MODELS:
        work = Workload(family, 200, 5, 10, 0.3)
        imputations, y = work.generate()
        ours, *others = settings.race(
            *(
                partial(make_test(work, method=method).fit, imputations, y)
                for method in ("adaptive", "smi")
            ),
            partial(rivals.statsmodels_fits, family, imputations, y),
            repeats=21,
        )
        yield [str(work), show(ours), *(show(seconds, ours) for seconds in others)]


def cox(settings: Settings) -> Table:
    """Time a test in a Cox model, beside a fit of R's coxph on each imputation."""
    yield ["workload", "adaptive", "m fits of R's coxph"]
    for n in (20_000, 200_000):
        work = settings.size(Workload("Cox", n, 15, 20, 0.3))
        imputations, y = work.generate()
        terms = list(range(work.p - K, work.p))
        test = StackedMITest(CoxRegression(), LikelihoodRatio(terms), method="adaptive")
        ours = settings.time(partial(test.fit, imputations, y), 5)[0]
        in_r = np.nan
        if n == 20_000:
            outcome = np.column_stack([y["time"], y["event"]])
            in_r, answer = rivals.in_r("cox", with_y(imputations, outcome), settings.rival_repeats)
            slope = (
                PooledEstimator(CoxRegression()).fit(imputations, y).summary()["estimate"].iloc[0]
            )
            np.testing.assert_allclose(list(map(float, answer)), slope, rtol=1e-4)
        yield [str(work), show(ours), show(in_r, ours)]


def replicates(settings: Settings) -> Table:
    """Time an analysis with 80 replicate weights, beside R's survey."""
    yield ["workload", "sksmi", "R's survey and mitools"]
    rng = np.random.default_rng(0)
    count = 80
    for family in ("linear", "logistic"):
        work = settings.size(Workload(family, 20_000, 10, 10, 0.3))
        (imputations, y) = work.generate()
        weight = rng.uniform(500, 1500, (work.n, 1))
        weights = weight * rng.choice([0.5, 1.5], (400, count))[np.arange(work.n) % 400]
        imputations = [np.hstack([imputed, weight, weights]) for imputed in imputations]
        design = SurveyDesign(
            replicate_weights=range(work.p + 1, work.p + 1 + count), scale=4 / count
        )
        fit = partial(
            PooledEstimator(MODELS[family], cov=design).fit, imputations, y, sample_weight=work.p
        )
        ours, model = settings.time(fit, 5)
        in_r, answer = rivals.in_r("replicates", with_y(imputations, y), family, work.p, 1)
        error = model.summary()["std_error"].iloc[1]
        np.testing.assert_allclose(list(map(float, answer)), error, rtol=1e-4)
        yield [str(work), show(ours), show(in_r, ours)]


def scale(settings: Settings) -> Table:
    yield ["workload", "adaptive", "peak memory"]
    rows = [Workload("logistic", n, 20, 20, 0.1) for n in (100_000, 1_000_000)]
    for work in map(settings.size, rows + [replace(TESTS[0], m=m) for m in (10, 20, 40, 80)]):
        fit = partial(make_test(work, method="adaptive").fit, *work.generate())
        yield [str(work), show(settings.time(fit, 5)[0]), peak_megabytes(fit)]


def grid(settings: Settings) -> Table:
    side = 5 if settings.quick else 50
    yield ["workload", f"{side} × {side} grid", "as many separate fits"]
    for work in (settings.size(Workload("logistic", n, 8, 10, 0.3)) for n in (1000, 10_000)):
        imputations, y = work.generate()
        axis = np.linspace(-9, 9, side) / np.sqrt(work.n)  # about four standard errors each way
        values = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
        test = StackedMITest(MODELS["logistic"], LikelihoodRatio([6, 7]))
        tests = [clone(test).set_params(device__value=value) for value in values]
        ours, pvalues = settings.time(
            partial(pvalue_function, test, imputations, y, values=values), 3
        )
        separate, expected = settings.time(partial(fit_each, tests, imputations, y), 1)
        np.testing.assert_allclose(pvalues, expected, rtol=1e-4)
        yield [str(work), show(ours), show(separate, ours)]


def fit_each(
    tests: list[StackedMITest], imputations: list[np.ndarray], y: np.ndarray
) -> list[float]:
    return [test.fit(imputations, y).pvalue_ for test in tests]
