"""Benchmarks of selection."""

from functools import partial

import numpy as np
import rivals
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from timing import Settings, Table, peak_megabytes, show
from workloads import MODELS, Workload, wide_table, with_y

from sksmi import StepwiseSMISelector


def selection(settings: Settings) -> Table:
    """Time a stepwise search with each method and device, and one in R."""
    yield ["method", "device", "sksmi", "R with mice::D1", "groups selected"]
    work = Workload("logistic", 5000, 40, 10, 0.3, real=10)
    work = Workload("logistic", 600, 8, 3, 0.3, real=2, effect=1) if settings.quick else work
    imputations, y = work.generate()
    selectors = [
        StepwiseSMISelector(
            MODELS["logistic"], device, method=method, groups=np.arange(work.p) // 2, alpha=0.01
        )
        for method in ("adaptive", "smi")
        for device in ("lr", "wald", "score")
    ]
    fits = [partial(selector.fit, imputations, y) for selector in selectors]
    rounds = []
    for _ in range(settings.rival_repeats):  # in turns with R, as in a race
        # R repeats within each turn too: its first run in a process is its slowest.
        in_r, answer = rivals.in_r("select", with_y(imputations, y), 0.01, settings.rival_repeats)
        rounds.append([in_r, *settings.race(*fits, rounds=3)])
    in_r, *seconds = np.median(rounds, axis=0)
    for selector, ours in zip(selectors, seconds, strict=True):
        chosen = sorted(selector.selected_groups_)
        assert not answer or chosen == list(map(int, answer)), (chosen, answer)
        yield [selector.method, selector.device, show(ours), show(in_r, ours), str(len(chosen))]


def wide(settings: Settings) -> Table:
    """Time a forward search among ever more candidates, beside a lasso."""
    yield ["candidates", "sksmi", "peak memory", "lasso on one imputation", "real of selected"]
    selector = StepwiseSMISelector(MODELS["logistic"], "score", method="adaptive", control="fdr")
    for p in (12, 20) if settings.quick else (100, 1000, 10_000):
        X, y = wide_table(300 if settings.quick else 2000, p)
        rng = np.random.default_rng(1)
        missing_mask = np.isnan(X)
        imputations = [X.copy() for _ in range(10)]
        for imputed in imputations:
            imputed[missing_mask] = rng.standard_normal(missing_mask.sum())
        fit = partial(selector.fit, imputations, y)
        ours = settings.time(fit, 3)[0]
        chosen = selector.selected_groups_
        lasso = (
            settings.time(partial(rivals.lasso, imputations[0], y), 1)[0] if p <= 1000 else np.nan
        )
        real_of_chosen = f"{sum(j < 10 for j in chosen)} of {len(chosen)}"
        yield [f"{p:,}", show(ours), peak_megabytes(fit), show(lasso, ours), real_of_chosen]
