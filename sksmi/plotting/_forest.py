"""The forest plot of a table of coefficients."""

import re
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
import pandas as pd

from sksmi._analysis.estimators import split_pipeline
from sksmi._typing import Estimator
from sksmi.plotting._display import Display, interval_label, literal, ratio_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BASIS_COLUMN = re.compile(r"(?<![\w.])(bs|cr|cs|cc|ns|te|poly)\(.*\)\[\d+\]|_sp_\d+$")
"""Finds a column of a spline or a polynomial, as formulas and SplineTransformer name it."""
_BASIS_NUMBER = re.compile(r"(?<=\))\[\d+\]|_sp_\d+$")
"""The part of such a name that numbers the column."""


class _ForestRow(NamedTuple):
    name: str
    text: str
    """What is written at the right."""
    estimate: float = np.nan
    low: float = np.nan
    high: float = np.nan


class ForestDisplay(Display):
    """Each coefficient with its confidence interval. Ratios get a logarithmic axis.

    Parameters
    ----------
    table : DataFrame
        The result of a ``summary()``, or some rows of it. Intercepts and thresholds are not drawn.
        A spline or a polynomial gets one row without a point, since its coefficients mean nothing
        singly.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The axes that were drawn on.
    figure_ : matplotlib Figure
        The figure that holds them.

    See Also
    --------
    sksmi.PooledEstimator.summary : Compute the table.
    EffectDisplay : Plot a curve.

    Examples
    --------
    >>> from sksmi.inference import pool
    >>> from sksmi.plotting import ForestDisplay
    >>> pooled = pool([{"dose": 1.0}, {"dose": 1.2}, {"dose": 0.8}], [[[0.04]]] * 3)
    >>> display = ForestDisplay.from_estimator(pooled)
    """

    def __init__(self, table: pd.DataFrame) -> None:
        self.table = table

    @classmethod
    def from_estimator(
        cls,
        estimator: Estimator,
        *,
        confidence_level: float = 0.95,
        exponentiate: bool | None = None,
        ax: "Axes | None" = None,
    ) -> Self:
        """Plot the coefficients of a fitted model.

        Parameters
        ----------
        estimator : estimator or PooledResults
            A fitted `sksmi.PooledEstimator` or model of `sksmi.models`, a pipeline that ends in
            one, or the result of `sksmi.inference.pool`.
        confidence_level : float, default=0.95
            The coverage of the confidence intervals, between 0 and 1.
        exponentiate : bool, default=None
            Whether to show ratios. By default, an estimator that has odds, rate or hazard ratios
            is shown as those.
        ax : matplotlib Axes, default=None
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        ForestDisplay
            The display, with the model's summary as its ``table``.
        """
        _, model = split_pipeline(estimator)
        if exponentiate is None:
            table = getattr(model, "_table", None)
            exponentiate = getattr(table, "ratio", None) is not None
        return cls(model.summary(confidence_level, exponentiate=exponentiate)).plot(ax)

    def _list_rows(self) -> list[_ForestRow]:
        """Return a row for each slope, but only one for all the columns of a curve."""
        terms = self.table.index.get_level_values(-1)
        slopes = self.table[~terms.isin(self.table.attrs.get("baseline", ()))]
        rows: list[_ForestRow] = []
        for key, estimate, low, high in slopes[["estimate", "ci_low", "ci_high"]].itertuples():
            name = ": ".join(map(str, key)) if isinstance(key, tuple) else str(key)
            if _BASIS_COLUMN.search(name):
                name = _BASIS_NUMBER.sub("", name)
                if name not in (row.name for row in rows):
                    rows.append(_ForestRow(name, "a curve: see its effects"))
            elif np.isnan(estimate):
                rows.append(_ForestRow(name, "redundant"))
            else:
                text = f"{estimate:#.3g} ({low:#.3g} to {high:#.3g})".replace("-", "−")
                rows.append(_ForestRow(name, text, estimate, low, high))
        return rows

    def _draw(self, ax: "Axes") -> None:
        """Draw the rows from the top, with their names at the left and numbers at the right."""
        rows = self._list_rows()
        if not rows:
            raise ValueError("The table has no slopes to draw. Fit a model with some columns.")
        names, texts, estimates, lows, highs = zip(*rows, strict=True)
        y = np.arange(len(rows))
        attrs = self.table.attrs
        ax.axvline(1 if attrs.get("ratio") else 0, color="0.6", linestyle="--")
        ax.hlines(y, lows, highs, color="black")
        ax.plot(estimates, y, "s", color="black")
        ax.set_yticks(y, list(map(literal, names)))
        right_axis = ax.secondary_yaxis("right")
        right_axis.set_yticks(y, texts)
        right_axis.tick_params(length=0)
        label = "coefficient"
        if attrs.get("ratio"):
            label = attrs["ratio"]
            ax.set_xscale("log")
            ratio_axis(ax.xaxis, *ax.get_xlim())
        if "confidence_level" in attrs:
            label += f" ({interval_label(attrs['confidence_level'])})"
        ax.set(xlabel=label, ylim=(len(rows) - 0.4, -0.6))
