"""The plot of a column's effect."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from sksmi._pooling.estimator import PooledEstimator
from sksmi._typing import ColumnName, Data, Vector
from sksmi.inference._effects import effects
from sksmi.plotting._display import Display, interval_label, legend_above, literal, ratio_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_POINTS = 10
"""More values of a number than this are drawn as a curve."""
_LINE_STYLES = ("-", "--", "-.", ":")
_MARKERS = "so^Dv"


class EffectDisplay(Display):
    """A column's effect, as a curve with a band or as points with bars.

    There is one series for each level of ``by`` and each class.

    Parameters
    ----------
    table : DataFrame
        The result of `sksmi.inference.effects`.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The axes that were drawn on.
    figure_ : matplotlib Figure
        The figure that holds them.

    See Also
    --------
    sksmi.inference.effects : Compute the table.
    ForestDisplay : Plot the coefficients instead.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import LinearRegression
    >>> from sksmi import PooledEstimator
    >>> from sksmi.plotting import EffectDisplay
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(100, 1))
    >>> imputations = X + 0.1 * rng.normal(size=(5, 100, 1))
    >>> y = X[:, 0] ** 2 + rng.normal(size=100)
    >>> model = PooledEstimator(LinearRegression(), formula="ns(x0, df=3)")
    >>> display = EffectDisplay.from_estimator(model, imputations, y, column=0)
    """

    def __init__(self, table: pd.DataFrame) -> None:
        self.table = table

    @classmethod
    def from_estimator(
        cls,
        estimator: PooledEstimator,
        X: Data,
        y: Vector = None,
        *,
        column: ColumnName,
        ax: "Axes | None" = None,
        **options: Any,
    ) -> Self:
        """Compute a column's effect, and plot it.

        Parameters
        ----------
        estimator : PooledEstimator
            Fitted or not, of a model that has a table of coefficients.
        X : Imputations, list of tables, array of shape (m, n_samples, n_features), or table
            The imputed data sets, or one table, which is imputed here if it has missing values.
        y : array-like of shape (n_samples,), list of m such arrays, or column name, default=None
            The outcome, unless the formula has a left side. A survival outcome is a pair of
            column names ``(time, event)``, or a structured array.
        column : column name
            The column whose effect is drawn.
        ax : matplotlib Axes, default=None
            The axes to draw on. By default a new figure is made.
        **options : dict
            Further arguments of `sksmi.inference.effects`, such as ``by`` and ``contrast``.

        Returns
        -------
        EffectDisplay
            The display, with the effects as its ``table``.
        """
        return cls(effects(estimator, X, y, column=column, **options)).plot(ax)

    def _draw(self, ax: "Axes") -> None:
        """Draw each series, and then the axes."""
        attrs = self.table.attrs
        level = list(self.table.index.names).index(attrs["column"])
        values = self.table.index.unique(level)
        series = _split_series(self.table, level)
        is_curve = attrs["is_number"] and len(values) > _MAX_POINTS
        for i, (label, rows) in enumerate(series):
            color = f"C{i}" if len(series) > 1 else "black"
            if is_curve:
                rows = rows.sort_index()
                style = _LINE_STYLES[i % len(_LINE_STYLES)]
                ax.plot(rows.index, rows["estimate"], linestyle=style, color=color, label=label)
                ax.fill_between(
                    rows.index,
                    rows["ci_low"],
                    rows["ci_high"],
                    color=color,
                    alpha=0.15,
                    linewidth=0,
                )
            else:
                # The series stand side by side, within half of the distance between two values.
                x = values.get_indexer(rows.index) + 0.5 * ((i + 0.5) / len(series) - 0.5)
                ax.vlines(x, rows["ci_low"], rows["ci_high"], color=color)
                ax.plot(x, rows["estimate"], _MARKERS[i % len(_MARKERS)], color=color, label=label)
                ax.set_xticks(np.arange(len(values)), list(map(literal, values)))
                ax.set_xlim(-0.5, len(values) - 0.5)
        if attrs["contrast"] == "difference":
            ax.axhline(0, color="0.6", linestyle="--", zorder=0)
        elif attrs["contrast"] == "ratio":
            ax.axhline(1, color="0.6", linestyle="--", zorder=0)
            ax.set_yscale("log")
            ratio_axis(ax.yaxis, *ax.get_ylim())
        ax.set(xlabel=literal(attrs["column"]), ylabel=literal(_y_label(attrs, values[0])))
        if len(series) > 1:
            legend_above(ax)


def _split_series(table: pd.DataFrame, level: int) -> list[tuple[str, pd.DataFrame]]:
    """Split the table by all levels of its index but one, and label each part for the legend."""
    if table.index.nlevels == 1:
        return [("", table)]
    keys = table.index.droplevel(level)
    labels = []
    for key in keys:
        pairs = zip(keys.names, key if keys.nlevels > 1 else [key], strict=True)
        labels.append(literal(", ".join(f"{name} = {value}" for name, value in pairs)))
    by_value = table.set_axis(table.index.get_level_values(level))
    return list(by_value.groupby(np.array(labels), sort=False))


def _y_label(attrs: dict[str, Any], first_value: object) -> str:
    """Say what the estimates are, from the ``attrs`` of the table of effects."""
    quantity = attrs.get("scale", attrs["quantity"])
    if attrs.get("event", 1) != 1:
        quantity = f"{quantity} of {attrs['event']}"
    interval = interval_label(attrs["confidence_level"])
    if attrs["contrast"] is None:
        return f"{quantity}\n({interval})"
    name = f"{quantity}: {attrs['contrast']}"
    if name == "log hazard: ratio":
        name = "hazard ratio"
    reference = f"{first_value:.3g}" if isinstance(first_value, float) else first_value
    return f"{name}\n(against {reference}; {interval})"
