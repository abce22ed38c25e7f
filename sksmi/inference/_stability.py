"""How often a selector chooses each group when the rows change."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import compress

import numpy as np
import pandas as pd
from sklearn.base import clone

from sksmi._analysis.analysis import Analysis
from sksmi._impute.imputer import MultipleImputer
from sksmi._options import check_integer, check_probability, draw_seeds
from sksmi._parallel import Workers
from sksmi._selection.selector import StepwiseSMISelector
from sksmi._typing import ColumnName, Data, Seed, Vector
from sksmi._warnings import each_warning_once, emit, holding_warnings
from sksmi.exceptions import EmptySelectionWarning, SMIWarning
from sksmi.inference._resampling import draw_part

_Draw = Callable[..., Analysis]
_OFTEN = 0.1
"""A kind of warning is passed on if this share of the resamples raised it."""


@dataclass(frozen=True, repr=False)
class SelectionStability:
    """What `selection_stability` returns.

    Attributes
    ----------
    frequencies : Series
        Each group's share of the resamples in which it was selected, the highest first.
    models : DataFrame
        Each set of ``groups`` that was selected, with its ``count`` and ``share``; the commonest
        first.
    selections : DataFrame of bool
        One row for each resample, and one column for each group.
    """

    frequencies: pd.Series
    models: pd.DataFrame
    selections: pd.DataFrame

    def __repr__(self) -> str:
        return (
            f"Share of {len(self.selections)} resamples that select each group\n"
            f"{self.frequencies.head(20).to_string()}\n\n"
            f"The commonest models\n{self.models.head(5).to_string(index=False)}"
        )


@dataclass(frozen=True)
class _Run:
    chosen: list[ColumnName]
    warnings: list[Warning]
    error: ValueError | None = None


@each_warning_once()
def selection_stability(
    selector: StepwiseSMISelector,
    X: Data,
    y: Vector = None,
    *,
    n_resamples: int = 200,
    fraction: float = 0.632,
    sample_weight: Vector = None,
    offset: Vector = None,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: int = 0,
) -> SelectionStability:
    """Rerun a selector on resamples of the rows, and count what it selects.

    Rows are drawn without replacement, since repeated rows make noise look real. They are the same
    in every copy, and are whole clusters if the selector's device has a design. A table with
    holes is imputed anew in each resample.

    Parameters
    ----------
    selector : StepwiseSMISelector
        Fitted or not; it is left unchanged.
    X, y, sample_weight, offset
        As for `StackedMITest.fit`.
    n_resamples : int, default=200
    fraction : float, default=0.632
        The share of rows or clusters in a resample; by default as many as a bootstrap sample has
        distinct ones.
    n_jobs : int, optional
        Resamples to run at once. The result does not depend on it.
    random_state : int, RandomState or Generator, optional
        Seeds the resamples, and the imputations in them.
    verbose : int, default=0
        Show a progress bar; so does the selector's own ``verbose``.

    Returns
    -------
    SelectionStability
        With ``frequencies``, ``models`` and ``selections``.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import LinearRegression
    >>> from sksmi import StepwiseSMISelector
    >>> from sksmi.inference import selection_stability
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(200, 4))
    >>> copies, y = X + 0.1 * rng.normal(size=(5, 200, 4)), X[:, 2] + rng.normal(size=200)
    >>> selector = StepwiseSMISelector(LinearRegression(), method="adaptive")
    >>> float(selection_stability(selector, copies, y, n_resamples=20).frequencies[2])
    1.0
    """
    if not isinstance(selector, StepwiseSMISelector):
        raise TypeError(
            f"selector must be a StepwiseSMISelector; got {type(selector).__name__}. Of a "
            "pipeline, "
            "pass that step, with the imputer as its imputer=."
        )
    check_integer("n_resamples", n_resamples, 1)
    check_probability("fraction", fraction)
    analysis = selector._read(X, y, sample_weight, offset)
    groups = list(selector._constraints(analysis).groups)
    shared = selector, partial(draw_part, analysis, fraction)
    workers = Workers(n_jobs, verbose or selector.verbose)
    runs = workers.map(_run, shared, draw_seeds(random_state, n_resamples), "Resamples")
    emit(_doubts(runs))
    return _tally([run.chosen for run in runs if run.error is None], groups)


def _run(shared: tuple[StepwiseSMISelector, _Draw], seed: int) -> _Run:
    selector, draw = shared
    selector = clone(selector).set_params(random_state=seed, n_jobs=None, verbose=0)
    if isinstance(selector.imputer, MultipleImputer):
        selector.imputer.set_params(random_state=None, n_jobs=None, verbose=0)
    with holding_warnings() as found:
        try:
            # The imputer derives its own seeds from the same number, so this stream is another.
            part = draw(rng=np.random.default_rng([seed, 1]))
            return _Run(selector._fit(part).selected_groups_, found)
        except ValueError as error:
            return _Run([], [], error)


def _doubts(runs: list[_Run]) -> list[Warning]:
    errors = [run.error for run in runs if run.error is not None]
    if len(errors) == len(runs):
        raise errors[0]
    found: list[Warning] = []
    if errors:
        found.append(
            SMIWarning(
                f"The selector failed on {len(errors)} of {len(runs)} resamples, which the shares "
                f"leave out. The first error was: {errors[0]}"
            )
        )
    kinds = [{type(warning): warning for warning in reversed(run.warnings)} for run in runs]
    for kind, count in Counter(kind for own in kinds for kind in own).items():
        if kind is not EmptySelectionWarning and count >= _OFTEN * len(runs):
            example = next(own[kind] for own in kinds if kind in own)
            found.append(kind(f"In {count} of {len(runs)} resamples: {example}"))
    return found


def _tally(chosen: list[list[ColumnName]], groups: list[ColumnName]) -> SelectionStability:
    index = pd.Index(groups, name="group", tupleize_cols=False)
    marks = [[group in own for group in groups] for own in map(set, chosen)]
    selections = pd.DataFrame(marks, columns=index, dtype=bool).rename_axis("resample")
    counts = Counter(tuple(compress(groups, own)) for own in marks)
    models = pd.DataFrame(counts.most_common(), columns=["groups", "count"])
    frequencies = selections.mean().sort_values(ascending=False, kind="stable").rename("share")
    return SelectionStability(
        frequencies, models.assign(share=models["count"] / len(marks)), selections
    )
