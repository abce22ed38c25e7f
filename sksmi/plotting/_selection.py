"""The plots of a selector's path, and of its stability."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from sksmi._selection.base import BaseStepwiseSelector
from sksmi._typing import ColumnName, Data, Vector
from sksmi.inference._stability import SelectionStability, selection_stability
from sksmi.plotting._display import Display, legend_above, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_STYLE_OF_ACTION: dict[str, dict[str, Any]] = {
    "none": {"label": "other groups", "marker": "o", "facecolors": "none", "edgecolors": "0.5"},
    "added": {"label": "added", "marker": "s", "color": "black"},
    "removed": {"label": "removed", "marker": "X", "color": "black"},
}
_RIVAL_STYLE: dict[str, Any] = {"label": "its rivals", "marker": "D", "color": "tab:orange"}
_MAX_NAMED_RIVALS = 3
_SIGN_OF_ACTION = {"added": "+", "removed": "−"}


class SelectionPathDisplay(Display):
    """The evidence for every group that was tested, step by step.

    Parameters
    ----------
    history : DataFrame
        A selector's ``history_``.
    alpha : float
        The threshold to mark, unless ``history`` has one for each step.
    rivals : mapping, default=None
        A selector's ``rivals_``. They are marked, and named, at the step where their group enters.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The axes that were drawn on.
    figure_ : matplotlib Figure
        The figure that holds them.

    See Also
    --------
    SelectionStabilityDisplay : How often each group is selected when the rows change.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import LinearRegression
    >>> from sksmi import StepwiseSMISelector
    >>> from sksmi.plotting import SelectionPathDisplay
    >>> rng = np.random.default_rng(0)
    >>> imputations = rng.normal(size=(100, 3)) + 0.1 * rng.normal(size=(3, 100, 3))
    >>> y = imputations[0, :, 0] + rng.normal(size=100)
    >>> selector = StepwiseSMISelector(LinearRegression(), method="adaptive").fit(imputations, y)
    >>> display = SelectionPathDisplay.from_estimator(selector)
    """

    def __init__(
        self,
        history: pd.DataFrame,
        *,
        alpha: float,
        rivals: Mapping[ColumnName, Sequence[ColumnName]] | None = None,
    ) -> None:
        self.history = history
        self.alpha = alpha
        self.rivals = rivals

    @classmethod
    def from_estimator(cls, selector: BaseStepwiseSelector, *, ax: "Axes | None" = None) -> Self:
        """Plot the path of a fitted selector.

        Parameters
        ----------
        selector : StepwiseFDRSelector or StepwiseSMISelector
            The fitted selector.
        ax : matplotlib Axes, default=None
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        SelectionPathDisplay
            The display.
        """
        check_is_fitted(selector)
        levels = selector._settings().levels
        alpha = levels.alpha_remove if levels.direction == "backward" else levels.alpha
        rivals = getattr(selector, "rivals_", None)
        return cls(selector.history_, alpha=alpha, rivals=rivals).plot(ax)

    def _draw(self, ax: "Axes") -> None:
        """Draw one row for each step, with a mark at -log10(p) for each group that was tested."""
        history = self.history
        evidence = -history["log_pvalue"] / np.log(10)
        largest = max([2.0, *evidence[np.isfinite(evidence)]])
        evidence = evidence.clip(upper=largest)  # a simulated p-value may be zero
        for action, style in _STYLE_OF_ACTION.items():
            rows = history[history["action"] == action]
            if len(rows):
                ax.scatter(evidence[rows.index], rows["step"], zorder=3, **style)
        labels = {step: f"{step}: no change" for step in history["step"]}
        for action, sign in _SIGN_OF_ACTION.items():
            for row in history[history["action"] == action].itertuples():
                labels[row.step] = f"{row.step}: {sign} {literal(row.group)}"
        for step, names in self._draw_rivals(ax, evidence).items():
            labels[step] += f" (or {names})"

        line_style: dict[str, Any] = {"color": "0.3", "linestyle": "--"}
        if "threshold" in history:
            thresholds = -np.log10(history.groupby("step")["threshold"].first())
            edges = (thresholds.index.to_numpy()[:, None] + [-0.5, 0.5]).ravel()
            label = f"threshold, FDR {self.alpha:g}"
            ax.plot(np.repeat(thresholds, 2), edges, label=label, **line_style)
            largest = max([largest, *thresholds])
        else:
            ax.axvline(-np.log10(self.alpha), label=f"p = {self.alpha:g}", **line_style)
        _set_evidence_axis(ax, right_end=1.4 * largest)
        ax.set_yticks(list(labels), list(labels.values()))
        ax.set(ylabel="step", ylim=(len(labels) + 0.6, 0.4))
        ax.grid(axis="y", color="0.9")
        legend_above(ax)

    def _draw_rivals(self, ax: "Axes", evidence: pd.Series) -> dict[int, str]:
        """Mark the rivals of each group that enters, and return their names for each such step."""
        history = self.history
        rivals_of_group = self.rivals or {}
        names = {}
        marked_rows = []
        for row in history[history["action"] == "added"].itertuples():
            rivals = list(rivals_of_group.get(row.group, ()))
            if not rivals:
                continue
            tested = history.loc[history["step"] == row.step, "group"]
            marked_rows += [index for index, group in tested.items() if group in rivals]
            names[row.step] = ", ".join(map(literal, rivals[:_MAX_NAMED_RIVALS]))
            if len(rivals) > _MAX_NAMED_RIVALS:
                names[row.step] += f" and {len(rivals) - _MAX_NAMED_RIVALS} more"
        if marked_rows:
            steps = history.loc[marked_rows, "step"]
            ax.scatter(evidence[marked_rows], steps, zorder=3, **_RIVAL_STYLE)
        return names


def _set_evidence_axis(ax: "Axes", right_end: float) -> None:
    """Make the horizontal axis linear up to 2 and logarithmic beyond, with at most ten ticks."""
    ax.set_xscale("symlog", linthresh=2)
    ticks = np.outer(10 ** np.arange(8), [1, 2, 5]).ravel()
    ticks = ticks[ticks < right_end]
    ticks = np.append(0, ticks[:: 1 + len(ticks) // 10])
    ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.set(xlabel="−log₁₀ p-value", xlim=(-0.1, right_end))


class SelectionStabilityDisplay(Display):
    """Each group's share of the resamples in which it was selected.

    Parameters
    ----------
    stability : SelectionStability
        The result of `sksmi.inference.selection_stability`.
    max_groups : int, default=30
        How many of the most often selected groups to draw.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The axes that were drawn on.
    figure_ : matplotlib Figure
        The figure that holds them.

    See Also
    --------
    sksmi.inference.selection_stability : Compute the shares.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import LinearRegression
    >>> from sksmi import StepwiseSMISelector
    >>> from sksmi.plotting import SelectionStabilityDisplay
    >>> rng = np.random.default_rng(0)
    >>> imputations = rng.normal(size=(100, 3)) + 0.1 * rng.normal(size=(3, 100, 3))
    >>> y = imputations[0, :, 0] + rng.normal(size=100)
    >>> selector = StepwiseSMISelector(LinearRegression(), method="adaptive")
    >>> display = SelectionStabilityDisplay.from_estimator(selector, imputations, y, n_resamples=4)
    """

    def __init__(self, stability: SelectionStability, *, max_groups: int = 30) -> None:
        self.stability = stability
        self.max_groups = max_groups

    @classmethod
    def from_estimator(
        cls,
        selector: BaseStepwiseSelector,
        X: Data,
        y: Vector = None,
        *,
        ax: "Axes | None" = None,
        **options: Any,
    ) -> Self:
        """Rerun a selector on resamples of the rows, and plot how often it selects each group.

        Parameters
        ----------
        selector : StepwiseFDRSelector or StepwiseSMISelector
            Fitted or not; it is left unchanged.
        X : Imputations, list of tables, array of shape (m, n_samples, n_features), or table
            The imputed data sets, or one table, which is imputed here if it has missing values.
        y : array-like of shape (n_samples,), list of m such arrays, or column name, default=None
            The outcome, unless the formula has a left side. A survival outcome is a pair of
            column names ``(time, event)``, or a structured array.
        ax : matplotlib Axes, default=None
            The axes to draw on. By default a new figure is made.
        **options : dict
            Further arguments of `sksmi.inference.selection_stability`, such as ``n_resamples``.

        Returns
        -------
        SelectionStabilityDisplay
            The display, with the result as its ``stability``.
        """
        return cls(selection_stability(selector, X, y, **options)).plot(ax)

    def _draw(self, ax: "Axes") -> None:
        shares = self.stability.frequencies.head(self.max_groups)
        positions = np.arange(len(shares))
        ax.barh(positions, shares, color="0.4")
        ax.set_yticks(positions, list(map(literal, shares.index)))
        label = f"share of {len(self.stability.selections)} resamples that select it"
        ax.set(xlabel=label, xlim=(0, 1), ylim=(len(shares) - 0.4, -0.6))
