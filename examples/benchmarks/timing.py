"""Timing, memory, and how both are shown."""

import time
import tracemalloc
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from workloads import Workload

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
