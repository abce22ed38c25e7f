"""How often a selector chooses each group when the rows change."""

from collections import Counter
from dataclasses import dataclass
from functools import partial
from itertools import compress

import numpy as np
import pandas as pd
from sklearn.base import clone

from sksmi._analysis.analysis import Analysis
from sksmi._checks.tables import check_table
from sksmi._imputers.bootstrap import BootstrapImputer
from sksmi._imputers.multiple import MultipleImputer
from sksmi._limits import MAX_RESAMPLES
from sksmi._options import check_integer, check_probability, draw_seeds
from sksmi._parallel import Workers
from sksmi._regression.groups import Constraints
from sksmi._selection.base import BaseStepwiseSelector
from sksmi._typing import ColumnName, Data, Seed, Vector
from sksmi._warnings import each_warning_once, emit
from sksmi.inference._reruns import read_for_reruns, rerun
from sksmi.inference._resampling import divide


@dataclass(frozen=True, repr=False)
class SelectionStability:
    """The selections that a selector made on resamples of the rows.

    Parameters
    ----------
    frequencies : Series
        Each group's share of the resamples in which it was selected, the highest first.
    models : DataFrame
        Each set of ``groups`` that was selected, with its ``count`` and ``share``; the commonest
        first.
    selections : DataFrame of bool
        One row for each resample, and one column for each group.

    See Also
    --------
    selection_stability : The function that returns it.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import LinearRegression
    >>> from sksmi import StepwiseSMISelector
    >>> from sksmi.inference import selection_stability
    >>> rng = np.random.default_rng(0)
    >>> imputations = rng.normal(size=(100, 3)) + 0.1 * rng.normal(size=(3, 100, 3))
    >>> y = imputations[0, :, 0] + rng.normal(size=100)
    >>> selector = StepwiseSMISelector(LinearRegression(), method="adaptive")
    >>> selection_stability(selector, imputations, y, n_resamples=4).selections.shape
    (4, 3)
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


@each_warning_once()
def selection_stability(
    selector: BaseStepwiseSelector,
    X: Data,
    y: Vector = None,
    *,
    n_resamples: int = 200,
    fraction: float = 0.632,
    sample_weight: Vector = None,
    offset: Vector = None,
    groups: Vector = None,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: int = 0,
) -> SelectionStability:
    """Rerun a selector on resamples of the rows, and count what it selects.

    Rows are drawn without replacement, since repeated rows make noise look real. They are the same
    in every imputation, and are whole clusters if the selector's device has a design. An
    incomplete table is imputed anew in each resample.

    Parameters
    ----------
    selector : StepwiseFDRSelector or StepwiseSMISelector
        Fitted or not; it is left unchanged.
    X : Imputations, list of tables, array of shape (m, n_samples, n_features), or table
        The features, as the selector's ``fit`` takes them.
    y : array-like of shape (n_samples,) or column name, default=None
        The outcome, unless the selector's formula has it.
    n_resamples : int, default=200
        How many times to rerun the selector.
    fraction : float, default=0.632
        The share of rows or clusters in a resample; by default as many as a bootstrap sample has
        distinct ones.
    sample_weight : array-like of shape (n_samples,) or column name, default=None
        The weights, as the selector's ``fit`` takes them.
    offset : array-like of shape (n_samples,) or column name, default=None
        For a `StepwiseSMISelector`: added to the linear predictor.
    groups : array-like of shape (n_samples,), default=None
        For a `StepwiseFDRSelector`: labels of the rows that belong, and are drawn, together.
    n_jobs : int, default=None
        Resamples to run at once. The result does not depend on it.
    random_state : int, RandomState or Generator, default=None
        Seeds the resamples, and the imputations in them.
    verbose : int, default=0
        Show a progress bar; so does the selector's own ``verbose``.

    Returns
    -------
    SelectionStability
        The ``frequencies``, ``models`` and ``selections``.

    See Also
    --------
    selection_pvalues : P-values that allow for the search.
    sksmi.plotting.SelectionStabilityDisplay : Plot the result.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import LinearRegression
    >>> from sksmi import StepwiseSMISelector
    >>> from sksmi.inference import selection_stability
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(200, 4))
    >>> imputations = X + 0.1 * rng.normal(size=(5, 200, 4))
    >>> y = X[:, 2] + rng.normal(size=200)
    >>> selector = StepwiseSMISelector(LinearRegression(), method="adaptive")
    >>> float(selection_stability(selector, imputations, y, n_resamples=20).frequencies[2])
    1.0
    """
    check_integer("n_resamples", n_resamples, 1, MAX_RESAMPLES)
    check_probability("fraction", fraction)
    analysis = read_for_reruns(
        selector, X, y, sample_weight=sample_weight, offset=offset, groups=groups
    )
    emit(check_table(analysis))  # a row of totals would not show in a resample
    constraints = selector._constraints(analysis)
    task = partial(_select_on_resample, selector, analysis, constraints, fraction)
    seeds = draw_seeds(random_state, n_resamples)
    workers = Workers(n_jobs, verbose or selector.verbose)
    selections = rerun(task, seeds, workers, "resamples", "which the shares leave out")
    return _tally(selections, list(constraints.groups))


def _select_on_resample(
    selector: BaseStepwiseSelector,
    analysis: Analysis,
    constraints: Constraints,
    fraction: float,
    seed: int,
    rng: np.random.Generator,
) -> list[ColumnName]:
    """Draw a resample, impute it if need be, and return the groups that are selected on it."""
    selector = clone(selector)
    if isinstance(selector.imputer, MultipleImputer | BootstrapImputer):
        # Without a seed of its own, it makes new draws in each resample.
        selector.imputer.set_params(random_state=None, n_jobs=None, verbose=0)
    resample = divide(analysis, fraction, rng)[0]
    completed = selector._prepare(resample, constraints, seed, Workers()).analysis
    return selector._search(resample, completed, constraints, seed, Workers()).chosen


def _tally(chosen: list[list[ColumnName]], groups: list[ColumnName]) -> SelectionStability:
    """Count the groups and the sets of groups that were chosen in the resamples."""
    masks = [[group in selection for group in groups] for selection in map(set, chosen)]
    columns = pd.Index(groups, name="group", tupleize_cols=False)
    selections = pd.DataFrame(masks, columns=columns, dtype=bool).rename_axis("resample")
    frequencies = selections.mean().sort_values(ascending=False, kind="stable").rename("share")
    counts = Counter(tuple(compress(groups, mask)) for mask in masks)
    models = pd.DataFrame(counts.most_common(), columns=["groups", "count"])
    models["share"] = models["count"] / len(masks)
    return SelectionStability(frequencies, models, selections)
