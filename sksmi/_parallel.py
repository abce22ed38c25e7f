"""Spread independent tasks over joblib workers, with a progress bar."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

from joblib import effective_n_jobs
from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import ThreadpoolController

Shared = TypeVar("Shared")
Task = TypeVar("Task")
Result = TypeVar("Result")


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[Any]:
    """Limit BLAS to one thread, which also makes its rounding reproducible."""
    return _thread_pools().limit(limits=1, user_api="blas")


class _Shared:
    """What all the tasks of a run need.

    joblib's Dask backend sends an argument to the cluster once, rather than with every
    task, if the argument reports a large size. Containers do not count their contents,
    so this one claims to be large.
    """

    def __init__(self, content: Any) -> None:
        self.content = content

    def __sizeof__(self) -> int:
        return 2**20


def _run(func: Callable[[Shared, Task], Result], shared: _Shared, task: Task) -> Result:
    with one_blas_thread():
        return func(shared.content, task)


@dataclass(frozen=True)
class Workers:
    """An estimator's ``n_jobs`` and ``verbose``."""

    n_jobs: int | None = None
    verbose: int = 0

    def map(
        self,
        func: Callable[[Shared, Task], Result],
        shared: Shared,
        tasks: Sequence[Task],
        label: str,
    ) -> list[Result]:
        """Return ``[func(shared, task) for task in tasks]``."""
        serial = len(tasks) < 2 or effective_n_jobs(self.n_jobs) == 1
        # The limit is global to a process, so threads must find it already set.
        with nullcontext() if serial else one_blas_thread():
            if serial:
                results: Iterable[Result] = (func(shared, task) for task in tasks)
            else:
                payload = _Shared(shared)
                results = self._parallel()(delayed(_run)(func, payload, task) for task in tasks)
            return self.collect(results, len(tasks), label)

    def _parallel(self) -> Parallel:
        if self.verbose:  # a bar needs the results as they come, which not every backend can do
            with suppress(ValueError):
                return Parallel(self.n_jobs, return_as="generator")
        return Parallel(self.n_jobs)

    def collect(self, results: Iterable[Result], total: int, label: str) -> list[Result]:
        """Return the results as a list, showing progress if ``verbose``."""
        if not self.verbose:
            return list(results)
        from tqdm import tqdm

        with tqdm(results, total=total, desc=label) as bar:
            return list(bar)
