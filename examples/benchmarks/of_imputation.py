"""Benchmarks of the imputer."""

from functools import partial

import numpy as np
import pandas as pd
import rivals
from sklearn.base import clone
from sklearn.datasets import load_diabetes
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.impute import IterativeImputer
from sklearn.pipeline import make_pipeline
from timing import Settings, Table, peak_megabytes, show
from workloads import MODELS, two_covariates, wide_table

from sksmi import MultipleImputer, PooledEstimator, StepwiseSMISelector
from sksmi.models import CoxRegression


def imputation(settings: Settings) -> Table:
    """Time the imputer and R's mice on the same tables."""
    yield ["data", "sksmi", "mice"]
    rng = np.random.default_rng(0)
    (n, m, iterations) = (200, 2, 1) if settings.quick else (5000, 5, 5)
    numeric = pd.DataFrame(rng.standard_normal((n, 20)) + rng.standard_normal((n, 1))).add_prefix(
        "x"
    )
    numeric = numeric.mask(rng.random(numeric.shape) < 0.1)
    cases = [
        (f"{n:,} × 20, normal", numeric, "normal", "norm"),
        (f"{n:,} × 20, pmm", numeric, "pmm", "pmm"),
    ]
    if settings.census:
        cases.append(("census, multinomial", pd.read_csv(settings.census), "pmm", "pmm"))
    for name, data, method, r_method in cases:
        imputer = MultipleImputer(m, method=method, max_iter=iterations, random_state=0)
        ours, _ = settings.time(partial(imputer.fit_transform, data), 3)
        in_r, _ = rivals.in_r("impute", data, r_method, m, iterations, settings.rival_repeats)
        yield [name, show(ours), show(in_r, ours)]


def under_a_model(settings: Settings) -> Table:
    """Five imputations, each side on its default rounds. An incomplete column is 35% missing."""
    yield ["analysis", "sksmi", "smcfcs", "sksmi on ten times the rows"]
    cases = [
        ("linear, y ~ a * b", MODELS["linear"], "lm", "y ~ a * b"),
        ("Poisson", MODELS["poisson"], "poisson", "y ~ a + b"),
        ("Cox", CoxRegression(), "coxph", "Surv(y, event) ~ a + b"),
    ]
    for name, model, kind, formula in cases:
        small, large = (two_covariates(kind, n // 10**settings.quick) for n in (2000, 20_000))
        fit = MultipleImputer(5, model=model, formula=formula, random_state=0).fit_transform
        ours, more = settings.race(partial(fit, small), partial(fit, large), rounds=5)
        in_r = (
            np.nan
            if settings.quick
            else rivals.in_r("smcfcs", small, kind, formula, settings.rival_repeats)[0]
        )
        yield [name, show(ours), show(in_r, ours), show(more, ours)]


def wide_imputation(settings: Settings) -> Table:
    yield ["data", "sksmi", "peak memory", "mice with quickpred"]
    n, p, m, iterations = (100, 30, 2, 1) if settings.quick else (2000, 1000, 10, 2)
    X, y = wide_table(n, p)
    fit = partial(MultipleImputer(m, max_iter=iterations, random_state=0).fit_transform, X, y)
    ours = settings.time(fit, 1)[0]
    in_r, _ = rivals.in_r(
        "quickpred", pd.DataFrame(X).add_prefix("x").assign(y=y), m, iterations, 1
    )
    yield [f"{n:,} × {p:,}", show(ours), peak_megabytes(fit), show(in_r, ours)]


def serving(settings: Settings) -> Table:
    """Predict one incomplete row, by the README's pipeline and by scikit-learn's own steps."""
    yield ["training rows", "missing values in the row", "stock pipeline", "sksmi"]
    rng = np.random.default_rng(0)
    model = MODELS["linear"]
    for imputations in (1,) if settings.quick else (1, 100):
        X, y = (
            pd.concat([part] * imputations, ignore_index=True)
            for part in load_diabetes(return_X_y=True, as_frame=True)
        )
        X = (X + rng.normal(0, 0.005, X.shape)).mask(rng.random(X.shape) < 0.1)
        selector = StepwiseSMISelector(model, method="adaptive")
        ours = make_pipeline(MultipleImputer(5, random_state=0), selector, PooledEstimator(model))
        stock = make_pipeline(IterativeImputer(), SelectKBest(f_regression, k=5), clone(model))
        pipelines = stock.fit(X, y), ours.fit(X, y)
        for n_missing in (1, 3):
            row = X[X.isna().sum(axis=1) == n_missing].head(1)
            tasks = (partial(pipeline.predict, row) for pipeline in pipelines)
            other, seconds = settings.race(*tasks, repeats=11)
            yield [f"{len(X):,}", str(n_missing), show(other), show(seconds, other)]
