"""P-values that allow for a search: select on half of the rows, and test on the other half."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from sksmi._analysis.analysis import Analysis
from sksmi._data.variable import Variable
from sksmi._options import check_integer, draw_seeds, listing, one_seed
from sksmi._parallel import Workers
from sksmi._regression.groups import Constraints, hierarchy
from sksmi._selection.selector import StepwiseSMISelector
from sksmi._typing import Array, ColumnName, Data, Seed, Vector
from sksmi._warnings import each_warning_once, emit
from sksmi.exceptions import DegenerateFitWarning, ImputationWarning, SMIWarning
from sksmi.inference._reruns import check_selector, rerun
from sksmi.inference._resampling import check_divisible, divide
from sksmi.inference._rivals import open_rivals

_MOST_SHARED = 0.3
"""The halves' estimates are about as correlated as this share. Taking twice the median is so
cautious that it makes up for that much."""
_SHARED = ImputationWarning(
    "Much of these copies is imputed, and from all the rows, so each half knows the other's noise "
    "and the p-values may be too small. Pass the table with its holes, whose halves are then "
    "imputed apart."
)


@dataclass(frozen=True)
class _Split:
    chosen: list[ColumnName]
    pvalues: dict[ColumnName, float] = field(default_factory=dict)
    """Of the chosen groups that the second half could test."""
    obstacle: str = ""
    """Why it could not test the others."""


@each_warning_once()
def selection_pvalues(
    selector: StepwiseSMISelector,
    X: Data,
    y: Vector = None,
    *,
    n_splits: int = 50,
    sample_weight: Vector = None,
    offset: Vector = None,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: int = 0,
) -> pd.DataFrame:
    """Return p-values that allow for the selector's search, and for the number of groups.

    Each split selects on half of the rows, and tests each selected group on the other half, given
    the rest of the selection. That p-value is multiplied by the number selected; a group that is
    not selected, or cannot be tested, gets 1. The result is twice the median over the splits
    (Meinshausen, Meier and Bühlmann, 2009). Compare it with your level as it is.

    If the first half cannot tell a selected group from a correlated one that it left out, the test
    allows for that one too. As in `term_tests`, a formula's term is tested without the
    interactions that contain it.

    Parameters
    ----------
    selector : StepwiseSMISelector
        Fitted or not; it is left unchanged. Its device and method also make the tests. With a
        design, the halves are made of whole clusters.
    X, y, sample_weight, offset
        As for `StackedMITest.fit`. A table with holes is imputed once, before it is split. But if
        much is missing, the halves would then share their noise, so each is imputed on its own.
        That is slower; and copies that were imputed beforehand can only draw a warning.
    n_splits : int, default=50
        With more, the result depends less on ``random_state``.
    n_jobs : int, optional
        Splits to run at once. The result does not depend on it.
    random_state : int, RandomState or Generator, optional
        Seeds the splits, and an imputer that has no seed of its own.
    verbose : int, default=0
        Show a progress bar; so does the selector's own ``verbose``.

    Returns
    -------
    DataFrame
        Indexed by group, with ``pvalue`` and ``frequency``, the share of the splits that select it.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import LinearRegression
    >>> from sksmi import StepwiseSMISelector
    >>> from sksmi.inference import selection_pvalues
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(200, 4))
    >>> copies, y = X + 0.1 * rng.normal(size=(5, 200, 4)), X[:, 2] + rng.normal(size=200)
    >>> selector = StepwiseSMISelector(LinearRegression(), method="adaptive")
    >>> table = selection_pvalues(selector, copies, y, n_splits=15, random_state=0)
    >>> table.query("pvalue < 0.05").index.tolist()
    [2]
    """
    check_selector(selector)
    check_integer("n_splits", n_splits, 1)
    given = selector._read(X, y, sample_weight, offset)
    check_divisible(given)
    constraints, workers = (
        selector._constraints(given),
        Workers(n_jobs, verbose or selector.verbose),
    )
    seed, *seeds = draw_seeds(random_state, 1 + n_splits)
    analysis = selector._complete(given, constraints, seed, workers)
    if _imputed_share(analysis) > _MOST_SHARED:
        emit([_SHARED] if given.m > 1 else [])
        analysis = given
    task = partial(_split, selector, analysis, constraints)
    splits = rerun(task, seeds, workers, "splits", "where every group counts as p = 1")
    emit(_doubts(splits, n_splits))

    groups = list(constraints.groups)
    adjusted = np.ones((n_splits, len(groups)))  # the splits that failed stay at 1
    for row, split in zip(adjusted, splits, strict=False):
        row[:] = [split.pvalues.get(g, 1) * max(len(split.chosen), 1) for g in groups]
    frequency = [sum(group in split.chosen for split in splits) / n_splits for group in groups]
    index = pd.Index(groups, name="group", tupleize_cols=False)
    return pd.DataFrame({"pvalue": _twice_the_median(adjusted), "frequency": frequency}, index)


def _imputed_share(analysis: Analysis) -> float:
    """Return roughly the share of rows in which y or a typical column was imputed."""

    def share(column: Variable) -> float:
        """A column without any observed cell, such as plausible values, never had holes."""
        return len(column.imputed_rows) / len(analysis.X) % 1

    columns = [share(analysis.X.column(name)) for name in analysis.model_columns]
    return 1 - (1 - share(analysis.vectors["y"])) * (1 - sum(columns) / max(len(columns), 1))


def _twice_the_median(pvalues: Array) -> Array:
    """It is a p-value however the splits depend on each other."""
    return np.minimum(2 * np.median(pvalues, axis=0), 1)


def _split(
    selector: StepwiseSMISelector,
    analysis: Analysis,
    constraints: Constraints,
    seed: int,
    rng: np.random.Generator,
) -> _Split:
    def completed(half: Analysis) -> Analysis:
        return (
            selector._complete(half, constraints, one_seed(rng), Workers()) if half.m == 1 else half
        )

    first, second = divide(analysis, 0.5, rng)
    search = selector._search(completed(first), constraints, seed, Workers())[0]
    if not (chosen := search.chosen):
        return _Split(chosen)
    needs = hierarchy(constraints.groups, analysis.formula)
    try:
        rivals = open_rivals(search.tester, chosen, needs)
        tester = selector._tester(completed(second), constraints, seed, Workers())[0]
        tester.require_residual_df([*chosen, *rivals])
        results = tester.each_given_the_rest(chosen, needs, rivals)
    except ValueError as error:
        return _Split(chosen, obstacle=str(error))
    emit(w for w in tester.warnings if not isinstance(w, DegenerateFitWarning))
    obstacles = {g: f"{listing([g])} adds no rank there." for g in chosen if results[g] is None}
    obstacles |= tester.degenerate
    pvalues = {g: o.pvalue for g, o in results.items() if o and g not in obstacles}
    return _Split(chosen, pvalues, next(iter(obstacles.values()), ""))


def _doubts(splits: list[_Split], n_splits: int) -> list[SMIWarning]:
    if not (blocked := [split for split in splits if split.obstacle]):
        return []
    groups = dict.fromkeys(g for split in blocked for g in split.chosen if g not in split.pvalues)
    message = (
        f"In {len(blocked)} of {n_splits} splits the second half could not test some of "
        f"{listing(groups)}. Those tests count as p = 1, which costs power. Merge rare categories, "
        f"or select fewer groups with max_groups. The first cause was: {blocked[0].obstacle}"
    )
    return [SMIWarning(message)]
