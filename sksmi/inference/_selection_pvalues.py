"""P-values that allow for a search: select on half of the rows, and test on the other half."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from sksmi._analysis.analysis import Analysis
from sksmi._data.variable import Variable
from sksmi._limits import MAX_RESAMPLES
from sksmi._options import check_integer, draw_seeds, listing, one_seed
from sksmi._parallel import Workers
from sksmi._regression.groups import Constraints, Groups, hierarchy
from sksmi._regression.term_tester import TermTester
from sksmi._selection.base import BaseStepwiseSelector
from sksmi._selection.rivals import find_rivals
from sksmi._typing import Array, ColumnName, Data, Seed, Vector
from sksmi._warnings import each_warning_once, emit
from sksmi.exceptions import DegenerateFitWarning, ImputationWarning, SMIWarning
from sksmi.inference._reruns import read_for_reruns, rerun
from sksmi.inference._resampling import divide

_MAX_IMPUTED_SHARE = 0.3
"""If more is imputed, the halves are imputed apart. Otherwise their estimates would be about as
correlated as this share, which is more than the caution of twice the median makes up for."""
_MAX_RIVALS = 4
"""Each group is tested beside so many of its closest rivals. More could use up the rows."""


@dataclass(frozen=True)
class _Split:
    """The result of one split of the rows."""

    chosen: list[ColumnName]
    """The groups that the first half selected."""
    pvalues: dict[ColumnName, float] = field(default_factory=dict)
    """For those that the second half could test."""
    failure: str = ""
    """Why it could not test the others."""


@each_warning_once()
def selection_pvalues(
    selector: BaseStepwiseSelector,
    X: Data,
    y: Vector = None,
    *,
    n_splits: int = 50,
    sample_weight: Vector = None,
    offset: Vector = None,
    groups: Vector = None,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: int = 0,
) -> pd.DataFrame:
    """Return p-values that allow for the selector's search, and for the number of groups.

    Each split selects on half of the rows, and tests each selected group on the other half, given
    the rest of the selection. That p-value is multiplied by the number selected; a group that is
    not selected, or cannot be tested, gets 1. The result is twice the median over the splits
    [1]_. Compare it with your level as it is.

    If the first half confuses a selected group with a correlated one that it left out, the test
    allows for that one too. As in `term_tests`, a formula's term is tested without the
    interactions that contain it.

    Parameters
    ----------
    selector : StepwiseFDRSelector or StepwiseSMISelector
        Fitted or not; it is left unchanged. Its device and method also make the tests. With a
        design, the halves are made of whole clusters.
    X : Imputations, list of tables, array of shape (m, n_samples, n_features), or table
        An incomplete table is imputed once, before it is split. But if much is missing, the halves
        would then share their noise, so each is imputed on its own. That is slower; and
        imputations that were made beforehand can only draw a warning.
    y : array-like of shape (n_samples,) or column name, default=None
        The outcome, unless the selector's formula has it.
    n_splits : int, default=50
        With more, the result depends less on ``random_state``.
    sample_weight : array-like of shape (n_samples,) or column name, default=None
        The weights, as the selector's ``fit`` takes them.
    offset : array-like of shape (n_samples,) or column name, default=None
        For a `StepwiseSMISelector`: added to the linear predictor.
    groups : array-like of shape (n_samples,), default=None
        For a `StepwiseFDRSelector`: labels of the rows that belong together, and stay in one half.
    n_jobs : int, default=None
        Splits to run at once. The result does not depend on it.
    random_state : int, RandomState or Generator, default=None
        Seeds the splits, and an imputer that has no seed of its own.
    verbose : int, default=0
        Show a progress bar; so does the selector's own ``verbose``.

    Returns
    -------
    DataFrame
        Indexed by group, with ``pvalue`` and ``frequency``, the share of the splits that select it.

    See Also
    --------
    selection_stability : How often each group is selected when the rows change.

    References
    ----------
    .. [1] N. Meinshausen, L. Meier and P. Bühlmann, "P-values for high-dimensional regression",
       Journal of the American Statistical Association, 2009.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import LinearRegression
    >>> from sksmi import StepwiseSMISelector
    >>> from sksmi.inference import selection_pvalues
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(200, 4))
    >>> imputations = X + 0.1 * rng.normal(size=(5, 200, 4))
    >>> y = X[:, 2] + rng.normal(size=200)
    >>> selector = StepwiseSMISelector(LinearRegression(), method="adaptive")
    >>> table = selection_pvalues(selector, imputations, y, n_splits=15, random_state=0)
    >>> table.query("pvalue < 0.05").index.tolist()
    [2]
    """
    check_integer("n_splits", n_splits, 1, MAX_RESAMPLES)
    given = read_for_reruns(
        selector, X, y, sample_weight=sample_weight, offset=offset, groups=groups
    )
    constraints = selector._constraints(given)
    workers = Workers(n_jobs, verbose or selector.verbose)
    seed, *seeds = draw_seeds(random_state, 1 + n_splits)
    analysis = selector._prepare(given, constraints, seed, workers).analysis
    if _imputed_share(analysis) > _MAX_IMPUTED_SHARE:
        if given.m > 1:
            message = (
                "Much of these data sets is imputed, and from all the rows, so each half knows the "
                "other's noise and the p-values may be too small. Pass the incomplete table, whose "
                "halves are then imputed apart."
            )
            emit([ImputationWarning(message)])
        analysis = given
    task = partial(_select_and_test, selector, given, analysis, constraints)
    splits = rerun(task, seeds, workers, "splits", "where every group counts as p = 1")
    _warn_of_untested_groups(splits, n_splits)

    names = list(constraints.groups)
    adjusted = np.ones((n_splits, len(names)))  # the splits that failed stay at 1
    for row, split in zip(adjusted, splits, strict=False):
        row[:] = [split.pvalues.get(name, 1) * max(len(split.chosen), 1) for name in names]
    frequency = [sum(name in split.chosen for split in splits) / n_splits for name in names]
    index = pd.Index(names, name="group", tupleize_cols=False)
    return pd.DataFrame({"pvalue": _twice_the_median(adjusted), "frequency": frequency}, index)


def _imputed_share(analysis: Analysis) -> float:
    """Return roughly the share of rows in which y or a typical column was imputed."""

    def share(column: Variable) -> float:
        n_imputed = len(column.imputed_rows)
        # A column without any observed value, such as plausible values, counts as complete.
        return n_imputed / len(analysis.X) if n_imputed < len(analysis.X) else 0.0

    shares = [share(analysis.X.column(name)) for name in analysis.model_columns]
    typical_share = sum(shares) / max(len(shares), 1)
    return 1 - (1 - share(analysis.vectors["y"])) * (1 - typical_share)


def _twice_the_median(pvalues: Array) -> Array:
    """Combine p-values over the splits. The result is valid however they depend on each other."""
    return np.minimum(2 * np.median(pvalues, axis=0), 1)


def _select_and_test(
    selector: BaseStepwiseSelector,
    given: Analysis,
    analysis: Analysis,
    constraints: Constraints,
    seed: int,
    rng: np.random.Generator,
) -> _Split:
    """Select on a random half of ``analysis``, and test on the other half.

    ``given`` is the same analysis as the user passed it, before any imputing.
    """

    def impute(half: Analysis) -> Analysis:
        return selector._prepare(half, constraints, one_seed(rng), Workers()).analysis

    first, second = divide(analysis, 0.5, rng)
    search = selector._search(given, impute(first), constraints, seed, Workers())
    chosen = search.chosen
    if not chosen:
        return _Split(chosen)
    prerequisites = hierarchy(constraints.groups, given.formula)
    try:
        rivals = _closest_rivals(search.tester, chosen, prerequisites)
        tester = selector._tester(impute(second), constraints, seed, Workers())
        tester.require_residual_df([*chosen, *rivals])
        results = tester.each_given_the_rest(chosen, prerequisites, rivals)
    except ValueError as error:
        return _Split(chosen, failure=str(error))
    emit(warning for warning in tester.warnings if not isinstance(warning, DegenerateFitWarning))
    pvalues = {}
    failures = {}
    for group, result in results.items():
        if result is None:
            failures[group] = f"{listing([group])} adds no rank there."
        elif group not in tester.degenerate:
            pvalues[group] = result.pvalue
    failures |= tester.degenerate
    return _Split(chosen, pvalues, next(iter(failures.values()), ""))


def _closest_rivals(
    tester: TermTester, chosen: list[ColumnName], prerequisites: Groups
) -> list[ColumnName]:
    """Return the groups that the search left out, but for which a chosen one may only stand in.

    If the first half misses a real group and chooses its neighbour, that neighbour is significant
    in the second half too, unless the real one is in the model there. A duplicate of a chosen
    group is not returned, since beside it that group could not be tested.
    """
    closest = []
    for rivals in find_rivals(tester, chosen, prerequisites).values():
        distinct = [rival for rival, is_duplicate in rivals.items() if not is_duplicate]
        closest += distinct[:_MAX_RIVALS]
    return list(dict.fromkeys(closest))


def _warn_of_untested_groups(splits: list[_Split], n_splits: int) -> None:
    failed = [split for split in splits if split.failure]
    if failed:
        untested = [
            group for split in failed for group in split.chosen if group not in split.pvalues
        ]
        message = (
            f"In {len(failed)} of {n_splits} splits the second half could not test some of "
            f"{listing(dict.fromkeys(untested))}. Those tests count as p = 1, which costs power. "
            "Merge rare categories, or select fewer groups with max_groups. The first cause was: "
            f"{failed[0].failure}"
        )
        emit([SMIWarning(message)])
