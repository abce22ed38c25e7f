"""Rerun a selector many times, and sum up what went wrong."""

from collections import defaultdict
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
"""One run, given a seed for the selector and a generator for drawing the rows."""
_MIN_WARNED = 0.1
"""A class of warning is passed on if at least this share of the runs raised it."""


@dataclass(frozen=True)
class _Run(Generic[Result]):
    result: Result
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
    for name in given:
        if not has_fit_parameter(selector, name):
            raise TypeError(
                f"{type(selector).__name__}.fit takes no {name}. StepwiseFDRSelector takes "
                "groups; StepwiseSMISelector takes an offset, and clusters in its device's cov."
            )
    if getattr(selector, "_was_fitted_with_groups", False) and "groups" not in given:
        raise ValueError(
            "The selector was fitted with groups, and without them its rows would count as "
            "independent. Pass groups= here too; or, for independent rows, pass clone(selector)."
        )
    analysis = selector._read(X, y, **given)
    check_divisible(analysis)
    return analysis


def rerun(
    task: Task[Result], seeds: list[int], workers: Workers, noun: str, if_failed: str
) -> list[Result]:
    """Run the task once for each seed, and return the results of the runs that succeed.

    In warnings, ``noun`` names the runs, and ``if_failed`` says what becomes of those that fail.
    """
    runs: list[_Run[Result]] = []
    errors = []
    for outcome in workers.map(_run, task, seeds, noun.capitalize()):
        if isinstance(outcome, ValueError):
            errors.append(outcome)
        else:
            runs.append(outcome)
    if not runs:
        raise errors[0]
    if errors:
        message = (
            f"The selector failed on {len(errors)} of {len(seeds)} {noun}, {if_failed}. The first "
            f"error was: {errors[0]}"
        )
        emit([SMIWarning(message)])

    # For each class of warning, the first that each run raised.
    raised: dict[type[Warning], list[Warning]] = defaultdict(list)
    for run in runs:
        for category, first in {type(w): w for w in reversed(run.warnings)}.items():
            raised[category].append(first)
    raised.pop(EmptySelectionWarning, None)  # an empty selection is a result like any other
    for category, warnings in raised.items():
        if len(warnings) >= _MIN_WARNED * len(seeds):
            emit([category(f"In {len(warnings)} of {len(seeds)} {noun}: {warnings[0]}")])
    return [run.result for run in runs]


def _run(task: Task[Result], seed: int) -> _Run[Result] | ValueError:
    """Return the result and the warnings of one run, or the error that ended it."""
    with holding_warnings() as warnings:
        try:
            # The imputer derives its seeds from the same number, so the rows take another stream.
            return _Run(task(seed, np.random.default_rng([seed, 1])), warnings)
        except ValueError as error:
            return error
