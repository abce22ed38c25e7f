"""Time sksmi against the alternatives, on the same data and in the same run.

    python examples/benchmarks/run.py [--quick] [--census PATH] [--only SECTION ...]

It needs statsmodels. The R columns need Rscript with mice and mitml, and are blank without.
Times are medians of whole fits, validation included. Peak memory is what NumPy and Python
allocate beyond the input, as tracemalloc reports it.
"""

import argparse
import os
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import rivals
from sklearn.base import clone
from threadpoolctl import threadpool_info
from workloads import MODELS, K, Workload

from sksmi import MultipleImputer, StackedMITest, StepwiseSMISelector
from sksmi.devices import LikelihoodRatio
from sksmi.inference import pvalue_function

TESTS = [
    Workload("linear", 50_000, 20, 20, 0.3),
    Workload("logistic", 50_000, 12, 10, 0.06),
    Workload("logistic", 20_000, 15, 30, 0.3),
    Workload("poisson", 20_000, 15, 30, 0.9),
]
Table = Iterator[list[str]]


@dataclass(frozen=True)
class Settings:
    quick: bool
    census: str | None
    rival_repeats: int

    def size(self, work: Workload) -> Workload:
        return replace(work, n=max(work.n // 100, 200), m=min(work.m, 4)) if self.quick else work

    def time(self, task: Callable[[], Any], repeats: int = 7) -> tuple[float, Any]:
        """Return the median seconds, and the result."""
        seconds = []
        for _ in range(1 if self.quick else repeats):
            start = time.perf_counter()
            result = task()
            seconds.append(time.perf_counter() - start)
        return float(np.median(seconds)), result

    def race(self, *tasks: Callable[[], Any], rounds: int = 11, repeats: int = 1) -> list[float]:
        """Time tasks in turns, so that a change in the machine's load meets them all alike."""
        turns = range(1 if self.quick else rounds)
        seconds = [[self.time(task, repeats)[0] for task in tasks] for _ in turns]
        return np.median(seconds, axis=0).tolist()


def peak_megabytes(task: Callable[[], Any]) -> str:
    tracemalloc.start()
    task()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{peak / 1e6:,.0f} MB"


def show(seconds: float, ours: float | None = None) -> str:
    if np.isnan(seconds):
        return ""
    text = f"{seconds:.3g} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"
    return text if ours is None else f"{text} ({seconds / ours:.1f}×)"


def make_test(work: Workload, **options: Any) -> StackedMITest:
    terms = list(range(work.p - K, work.p))
    return StackedMITest(MODELS[work.family], LikelihoodRatio(terms), **options)


def with_y(copies: list[np.ndarray], y: np.ndarray) -> np.ndarray:
    return np.array([np.column_stack([copy, y]) for copy in copies])


def tests(settings: Settings) -> Table:
    yield [
        "workload",
        "sksmi",
        "peak memory",
        "(a) literal stacking",
        "(b) m statsmodels fits",
        "(c) mitml D4",
    ]
    for work in map(settings.size, TESTS):
        copies, y = work.generate()
        fit, repeats = partial(make_test(work).fit, copies, y), settings.rival_repeats
        test = fit()
        ours, separate = settings.race(
            fit, partial(rivals.statsmodels_fits, work.family, copies, y), rounds=7, repeats=3
        )
        literal, (D, T) = settings.time(
            partial(rivals.literal_stacking, work.family, copies, y), repeats
        )
        np.testing.assert_allclose(test.D_, D, rtol=1e-6)
        np.testing.assert_allclose(test.smi_statistics_, T, rtol=0, atol=1e-6)
        in_r, answer = rivals.in_r("d4", with_y(copies, y), work.family, repeats)
        if answer and not settings.quick:  # D4 is D in the limit of large n
            np.testing.assert_allclose(float(answer[0]), D, rtol=0.05)
        yield [
            str(work),
            show(ours),
            peak_megabytes(fit),
            *(show(t, ours) for t in (literal, separate, in_r)),
        ]


def variants(settings: Settings) -> Table:
    yield ["workload", "arrays", "data frames", 'odds="spectral"']
    for work in map(settings.size, TESTS):
        copies, y = work.generate()
        frames = [pd.DataFrame(copy) for copy in copies]
        plain, framed, spectral = settings.race(
            partial(make_test(work).fit, copies, y),
            partial(make_test(work).fit, frames, y),
            partial(make_test(work, odds="spectral").fit, copies, y),
        )
        yield [str(work), show(plain), show(framed, plain), show(spectral, plain)]


def small(settings: Settings) -> Table:
    yield ["workload", "sksmi", "(b) m statsmodels fits"]
    for family in MODELS:
        work = Workload(family, 200, 5, 10, 0.3)
        copies, y = work.generate()
        ours, separate = settings.race(
            partial(make_test(work).fit, copies, y),
            partial(rivals.statsmodels_fits, family, copies, y),
            repeats=21,
        )
        yield [str(work), show(ours), show(separate, ours)]


def selection(settings: Settings) -> Table:
    yield ["device", "sksmi", "R with mice::D1", "groups selected"]
    work = Workload("logistic", 5000, 40, 10, 0.3, real=10)
    work = Workload("logistic", 600, 8, 3, 0.3, real=2, effect=1) if settings.quick else work
    copies, y = work.generate()
    selectors = [
        StepwiseSMISelector(MODELS["logistic"], device, groups=np.arange(work.p) // 2, alpha=0.01)
        for device in ("lr", "wald", "score")
    ]
    fits, rounds = [partial(selector.fit, copies, y) for selector in selectors], []
    for _ in range(settings.rival_repeats):  # in turns with R, as in a race
        # R repeats within each turn too: its first run in a process is its slowest.
        in_r, answer = rivals.in_r("select", with_y(copies, y), 0.01, settings.rival_repeats)
        rounds.append([in_r, *settings.race(*fits, rounds=5)])
    in_r, *seconds = np.median(rounds, axis=0)
    for selector, ours in zip(selectors, seconds, strict=True):
        chosen = sorted(selector.selected_groups_)
        assert not answer or chosen == list(map(int, answer)), (chosen, answer)
        yield [selector.device, show(ours), show(in_r, ours), str(len(chosen))]


def imputation(settings: Settings) -> Table:
    yield ["data", "sksmi", "mice"]
    rng, (n, m, iterations) = (
        np.random.default_rng(0),
        (200, 2, 1) if settings.quick else (5000, 5, 5),
    )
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


def scale(settings: Settings) -> Table:
    yield ["workload", "sksmi", "peak memory"]
    rows = [Workload("logistic", n, 20, 20, 0.1) for n in (100_000, 1_000_000)]
    for work in map(settings.size, rows + [replace(TESTS[0], m=m) for m in (10, 20, 40, 80)]):
        fit = partial(make_test(work).fit, *work.generate())
        yield [str(work), show(settings.time(fit, 5)[0]), peak_megabytes(fit)]


def grid(settings: Settings) -> Table:
    side = 5 if settings.quick else 50
    yield ["workload", f"{side} × {side} grid", "as many separate fits"]
    for work in (settings.size(Workload("logistic", n, 8, 10, 0.3)) for n in (1000, 10_000)):
        copies, y = work.generate()
        axis = np.linspace(-9, 9, side) / np.sqrt(work.n)  # about four standard errors each way
        values = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
        test = StackedMITest(MODELS["logistic"], LikelihoodRatio([6, 7]))
        tests = [clone(test).set_params(device__value=value) for value in values]
        ours, pvalues = settings.time(partial(pvalue_function, test, copies, y, values=values), 3)
        separate, expected = settings.time(partial(fit_each, tests, copies, y), 1)
        np.testing.assert_allclose(pvalues, expected, rtol=1e-4)
        yield [str(work), show(ours), show(separate, ours)]


def fit_each(tests: list[StackedMITest], copies: list[np.ndarray], y: np.ndarray) -> list[float]:
    return [test.fit(copies, y).pvalue_ for test in tests]


def main() -> None:
    sections = {f.__name__: f for f in (tests, variants, small, selection, imputation, scale, grid)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="tiny data, to see that it runs")
    parser.add_argument("--census", help="the file that examples/census.py takes")
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    parser.add_argument("--rival-repeats", type=int, default=3, help="runs of (a) and of R")
    args = parser.parse_args()
    settings = Settings(args.quick, args.census, 1 if args.quick else args.rival_repeats)
    warnings.filterwarnings("ignore", ".*The mean of the T statistics")
    blas = next(pool for pool in threadpool_info() if pool["user_api"] == "blas")
    print(f"{os.cpu_count()} cores; NumPy {np.__version__} on {blas['internal_api']}", end=" ")
    print(f"({blas.get('architecture')} kernels); R's BLAS: {rivals.r_blas() or 'R not found'}")
    for name in args.only:
        print(f"\n## {name}\n")
        for i, row in enumerate(sections[name](settings)):
            print(
                f"| {' | '.join(row)} |" + (f"\n{'|---' * len(row)}|" if i == 0 else ""), flush=True
            )


if __name__ == "__main__":
    main()
