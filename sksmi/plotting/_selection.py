"""The plots of a selector's path, and of its stability."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from sksmi._selection.selector import StepwiseSMISelector
from sksmi._typing import ColumnName, Data, Vector
from sksmi.inference._stability import SelectionStability, selection_stability
from sksmi.plotting._display import Display, legend_above, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_STYLES: dict[str, dict[str, Any]] = {
    "none": {"label": "other groups", "marker": "o", "facecolors": "none", "edgecolors": "0.5"},
    "added": {"label": "added", "marker": "s", "color": "black"},
    "removed": {"label": "removed", "marker": "X", "color": "black"},
}
_RIVAL_STYLE: dict[str, Any] = {"label": "its rivals", "marker": "D", "color": "tab:orange"}
_NAMED_RIVALS = 3


class SelectionPathDisplay(Display):
    """The evidence for every group that was tested, step by step.

    Parameters
    ----------
    history : DataFrame
        A selector's ``history_``.
    alpha : float
        The threshold to mark, unless ``history`` has one for each step.
    rivals : mapping, optional
        A selector's ``rivals_``. They are marked, and named, at the step where their group enters.
    """

    def __init__(
        self,
        history: pd.DataFrame,
        *,
        alpha: float,
        rivals: Mapping[ColumnName, Sequence[ColumnName]] | None = None,
    ) -> None:
        self.history, self.alpha, self.rivals = history, alpha, rivals

    @classmethod
    def from_estimator(cls, selector: StepwiseSMISelector, *, ax: "Axes | None" = None) -> Self:
        """Plot the path of a fitted selector."""
        check_is_fitted(selector)
        backward = selector.direction == "backward" and selector.alpha_remove is not None
        alpha: Any = selector.alpha_remove if backward else selector.alpha
        rivals = getattr(selector, "rivals_", None)
        return cls(selector.history_, alpha=alpha, rivals=rivals).plot(ax)

    def _draw(self, ax: "Axes") -> None:
        history = self.history
        evidence = -history["log_pvalue"] / np.log(10)
        top = max([2.0, *evidence[np.isfinite(evidence)]])
        evidence = evidence.clip(upper=top)  # a simulated p-value may be zero
        labels = {step: f"{step}: no change" for step in history["step"]}
        for action, style in _STYLES.items():
            rows = history[history["action"] == action]
            if len(rows):
                ax.scatter(evidence[rows.index], rows["step"], zorder=3, **style)
            if action != "none":
                sign = "+" if action == "added" else "−"
                labels |= {
                    s: f"{s}: {sign} {literal(g)}"
                    for s, g in zip(rows["step"], rows["group"], strict=True)
                }
        for step, names in self._mark_rivals(ax, evidence).items():
            labels[step] += f" (or {names})"
        line: dict[str, Any] = {"color": "0.3", "linestyle": "--"}
        if "threshold" in history:
            needed = -np.log10(history.groupby("step")["threshold"].first())
            edges = (needed.index.to_numpy()[:, None] + [-0.5, 0.5]).ravel()
            ax.plot(np.repeat(needed, 2), edges, label=f"threshold, FDR {self.alpha:g}", **line)
            top = max([top, *needed])
        else:
            ax.axvline(-np.log10(self.alpha), label=f"p = {self.alpha:g}", **line)
        ax.set_xscale("symlog", linthresh=2)
        ticks = [
            t for power in range(8) for t in np.multiply([1, 2, 5], 10**power) if t < 1.4 * top
        ]
        ticks = [0, *ticks[:: 1 + len(ticks) // 10]]
        ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        ax.set_yticks(list(labels), list(labels.values()))
        ax.set(
            xlabel="−log₁₀ p-value",
            ylabel="step",
            xlim=(-0.1, 1.4 * top),
            ylim=(len(labels) + 0.6, 0.4),
        )
        ax.grid(axis="y", color="0.9")
        legend_above(ax)

    def _mark_rivals(self, ax: "Axes", evidence: pd.Series) -> dict[int, str]:
        """Return their names, for each step that has any."""
        history, names, marked = self.history, {}, []
        added = history[history["action"] == "added"]
        for step, group in zip(added["step"], added["group"], strict=True):
            if rivals := list((self.rivals or {}).get(group, ())):
                tested = history.loc[history["step"] == step, "group"]
                marked += [row for row, other in tested.items() if other in rivals]
                more = len(rivals) - _NAMED_RIVALS
                names[step] = ", ".join(map(literal, rivals[:_NAMED_RIVALS]))
                names[step] += f" and {more} more" if more > 0 else ""
        if marked:
            ax.scatter(evidence[marked], history.loc[marked, "step"], zorder=3, **_RIVAL_STYLE)
        return names


class SelectionStabilityDisplay(Display):
    """Each group's share of the resamples in which it was selected.

    Parameters
    ----------
    stability : SelectionStability
        From `inference.selection_stability`.
    max_groups : int, default=30
        How many of the most often selected groups to draw.
    """

    def __init__(self, stability: SelectionStability, *, max_groups: int = 30) -> None:
        self.stability, self.max_groups = stability, max_groups

    @classmethod
    def from_estimator(
        cls,
        selector: StepwiseSMISelector,
        X: Data,
        y: Vector = None,
        *,
        ax: "Axes | None" = None,
        **options: Any,
    ) -> Self:
        """Run `inference.selection_stability` with these options, and plot its result."""
        return cls(selection_stability(selector, X, y, **options)).plot(ax)

    def _draw(self, ax: "Axes") -> None:
        shares = self.stability.frequencies.head(self.max_groups)
        places = np.arange(len(shares))
        ax.barh(places, shares, color="0.4")
        ax.set_yticks(places, list(map(literal, shares.index)))
        label = f"share of {len(self.stability.selections)} resamples that select it"
        ax.set(xlabel=label, xlim=(0, 1), ylim=(len(shares) - 0.4, -0.6))
