"""Spread independent tasks over joblib workers, with a progress bar."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

from joblib import effective_n_jobs
from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import ThreadpoolController

Shared = TypeVar("Shared")
Task = TypeVar("Task")
Result = TypeVar("Result")

_SHARED_BAR: ContextVar[Any] = ContextVar("shared_bar", default=None)


@contextmanager
def one_progress_bar(verbose: int) -> Iterator[None]:
    """Within this, all work advances one bar, whose total grows as the work becomes known."""
    if not verbose:
        yield
        return
    from tqdm import tqdm

    with tqdm(total=0) as bar:
        token = _SHARED_BAR.set(bar)
        try:
            yield
        finally:
            _SHARED_BAR.reset(token)


def advance_progress(label: str) -> None:
    """Count one task that is done, if `one_progress_bar` shows a bar."""
    Workers().collect([None], 1, label)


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
        if len(tasks) < 2 or effective_n_jobs(self.n_jobs) == 1:
            return self.collect((func(shared, task) for task in tasks), len(tasks), label)

        # The limit is global to a process, so threads must find it already set.
        with one_blas_thread():
            payload = _Shared(shared)
            results = self._parallel()(delayed(_run)(func, payload, task) for task in tasks)
            return self.collect(results, len(tasks), label)

    def _parallel(self) -> Parallel:
        if self.verbose or _SHARED_BAR.get() is not None:
            # A bar needs the results as they come, which not every backend can do.
            with suppress(ValueError):
                return Parallel(self.n_jobs, return_as="generator")
        return Parallel(self.n_jobs)

    def collect(self, results: Iterable[Result], total: int, label: str) -> list[Result]:
        """Return the results as a list, showing progress on the shared bar or on a new one."""
        shared_bar = _SHARED_BAR.get()
        if shared_bar is not None:
            shared_bar.total += total
            shared_bar.set_description(label)
            collected = []
            for result in results:
                collected.append(result)
                shared_bar.update()
            return collected
        if not self.verbose:
            return list(results)
        from tqdm import tqdm

        with tqdm(results, total=total, desc=label) as bar:
            return list(bar)
