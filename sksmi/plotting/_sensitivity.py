"""The plot of a sensitivity analysis."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from sksmi._options import listing, suggestion
from sksmi._pooling.estimator import PooledEstimator
from sksmi._typing import Array, Data, Vector
from sksmi.inference._sensitivity import sensitivity
from sksmi.plotting._display import Display, legend_above, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class SensitivityDisplay(Display):
    """One coefficient and its interval at each shift. A line marks where a limit crosses zero.

    Parameters
    ----------
    table : DataFrame
        From `inference.sensitivity`.
    term : str
        As in the table's index; for a multinomial model, a pair of a class and a term.
    """

    def __init__(self, table: pd.DataFrame, *, term: Hashable) -> None:
        self.table, self.term = table, term

    @classmethod
    def from_estimator(
        cls,
        estimator: PooledEstimator,
        X: Data,
        y: Vector = None,
        *,
        term: Hashable,
        ax: "Axes | None" = None,
        **options: Any,
    ) -> Self:
        """Run `inference.sensitivity` with these options, and plot one term of its result."""
        return cls(sensitivity(estimator, X, y, **options), term=term).plot(ax)

    def _draw(self, ax: "Axes") -> None:
        terms, attrs = self.table.index.droplevel("shift").tolist(), self.table.attrs
        if self.term not in terms:
            raise ValueError(
                f"{self.term!r} is not a term of the table.{suggestion(self.term, terms)} The "
                f"terms are {listing(dict.fromkeys(terms))}."
            )
        rows = self.table[[term == self.term for term in terms]].sort_index(level="shift")
        shifts = rows.index.get_level_values("shift").to_numpy(float)
        low, high = rows["ci_low"].to_numpy(), rows["ci_high"].to_numpy()
        ax.plot(shifts, rows["estimate"], "o-", color="black", markersize=4)
        ax.fill_between(shifts, low, high, color="black", alpha=0.15, linewidth=0)
        ax.axhline(0, color="0.6", linestyle="--", zorder=0)
        tipping_points = sorted([*_crossings(shifts, low), *_crossings(shifts, high)])
        for shift in tipping_points:
            ax.axvline(shift, color="black", linestyle=":", label=f"tips at {shift:.3g}")
        if tipping_points:
            legend_above(ax)
        ax.set_xlabel(literal(f"shift of the imputed {attrs['column']}"))
        interval = f"{attrs['confidence_level'] * 100:g}% interval"
        ax.set_ylabel(literal(f"coefficient of {self.term}\n({interval})"))


def _crossings(x: Array, y: Array) -> Array:
    """Return where the line through these points crosses zero."""
    before = np.flatnonzero(np.diff(y > 0))
    return x[before] - y[before] * np.diff(x)[before] / np.diff(y)[before]
