"""Rerun a selector many times, and sum up what went wrong."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
from sklearn.utils.validation import has_fit_parameter

from sksmi._analysis.analysis import Analysis
from sksmi._parallel import Workers
from sksmi._selection.base import BaseStepwiseSelector
from sksmi._typing import Data, Vector
from sksmi._warnings import emit, holding_warnings
from sksmi.exceptions import EmptySelectionWarning, SMIWarning
from sksmi.inference._resampling import check_divisible

Result = TypeVar("Result")
Task = Callable[[int, np.random.Generator], Result]
"""From a seed for the selector, and a generator for drawing the rows."""
_OFTEN = 0.1
"""A kind of warning is passed on if this share of the runs raised it."""


@dataclass(frozen=True)
class _Run(Generic[Result]):
    outcome: Result | ValueError
    warnings: list[Warning]


def read_for_reruns(
    selector: BaseStepwiseSelector, X: Data, y: Vector, **vectors: Vector
) -> Analysis:
    """Read the data as the selector's ``fit`` would, and refuse rows that cannot be resampled."""
    if not isinstance(selector, BaseStepwiseSelector):
        raise TypeError(
            "selector must be a StepwiseSMISelector or a StepwiseFDRSelector; got "
            f"{type(selector).__name__}. Of a pipeline, pass that step, with the imputer as its "
            "imputer=."
        )
    given = {name: vector for name, vector in vectors.items() if vector is not None}
    if unknown := [name for name in given if not has_fit_parameter(selector, name)]:
        raise TypeError(
            f"{type(selector).__name__}.fit takes no {unknown[0]}. StepwiseFDRSelector takes "
            "groups; StepwiseSMISelector takes an offset, and clusters in its device's cov."
        )
    analysis = selector._read(X, y, **given)
    check_divisible(analysis)
    return analysis


def rerun(
    task: Task[Result], seeds: list[int], workers: Workers, noun: str, fate: str
) -> list[Result]:
    """Return the results of the runs that succeed. ``fate`` says what becomes of the others."""
    runs: list[_Run[Result]] = workers.map(_run, task, seeds, noun.capitalize())
    errors = [run.outcome for run in runs if isinstance(run.outcome, ValueError)]
    if len(errors) == len(runs):
        raise errors[0]
    if errors:
        message = (
            f"The selector failed on {len(errors)} of {len(runs)} {noun}, {fate}. The first error "
            f"was: {errors[0]}"
        )
        emit([SMIWarning(message)])
    firsts = [{type(warning): warning for warning in reversed(run.warnings)} for run in runs]
    for kind, count in Counter(kind for first in firsts for kind in first).items():
        if kind is not EmptySelectionWarning and count >= _OFTEN * len(runs):
            example = next(first[kind] for first in firsts if kind in first)
            emit([kind(f"In {count} of {len(runs)} {noun}: {example}")])
    return [run.outcome for run in runs if not isinstance(run.outcome, ValueError)]


def _run(task: Task[Result], seed: int) -> _Run[Result]:
    with holding_warnings() as warnings:
        try:
            # The imputer derives its own seeds from the same number, so this stream is another.
            return _Run(task(seed, np.random.default_rng([seed, 1])), warnings)
        except ValueError as error:
            return _Run(error, [])
