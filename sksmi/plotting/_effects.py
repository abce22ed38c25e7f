"""The plot of a column's effect."""

from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from sksmi._pooling.estimator import PooledEstimator
from sksmi._typing import ColumnName, Data, Vector
from sksmi.inference._effects import effects
from sksmi.plotting._display import Display, legend_above, literal, ratio_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 10
"""More numbers than this are drawn as a curve."""
_LINES, _MARKERS = ("-", "--", "-.", ":"), "so^Dv"


class EffectDisplay(Display):
    """A curve with a band, or points with bars: one for each level of ``by`` and each class.

    Parameters
    ----------
    table : DataFrame
        From `inference.effects`.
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
        """Run `inference.effects` with these options, and plot its result."""
        return cls(effects(estimator, X, y, column=column, **options)).plot(ax)

    def _draw(self, ax: "Axes") -> None:
        table, attrs = self.table, self.table.attrs
        position, contrast = list(table.index.names).index(attrs["column"]), attrs["contrast"]
        values = table.index.unique(position)
        is_curve = attrs["is_number"] and len(values) > _MOST_POINTS
        keys = (
            table.index.droplevel(position)
            if table.index.nlevels > 1
            else pd.Index([0] * len(table))
        )
        codes, distinct = keys.factorize()
        for i, key in enumerate(distinct):
            own = table[codes == i]
            parts = zip(keys.names, key if keys.nlevels > 1 else [key], strict=True)
            label = literal(", ".join(f"{name} = {level}" for name, level in parts))
            style: dict[str, Any] = {
                "color": f"C{i}" if len(distinct) > 1 else "black",
                "label": label,
            }
            x = own.index.get_level_values(position)
            if is_curve:
                x, own = x.sort_values(), own.iloc[x.argsort()]
                ax.plot(x, own["estimate"], linestyle=_LINES[i % len(_LINES)], **style)
                ax.fill_between(
                    x, own["ci_low"], own["ci_high"], color=style["color"], alpha=0.15, linewidth=0
                )
            else:
                x = values.get_indexer(x) + 0.5 * ((i + 0.5) / len(distinct) - 0.5)
                ax.vlines(x, own["ci_low"], own["ci_high"], color=style["color"])
                ax.plot(x, own["estimate"], _MARKERS[i % len(_MARKERS)], **style)
        if not is_curve:
            ax.set_xticks(range(len(values)), list(map(literal, values)))
            ax.set_xlim(-0.5, len(values) - 0.5)
        if contrast is not None:
            ax.axhline(int(contrast == "ratio"), color="0.6", linestyle="--", zorder=0)
        if contrast == "ratio":
            ax.set_yscale("log")
            ratio_axis(ax.yaxis, *ax.get_ylim())
        ax.set(xlabel=literal(attrs["column"]), ylabel=literal(_title(attrs, values[0])))
        if len(distinct) > 1:
            legend_above(ax)


def _title(attrs: dict[str, Any], first: object) -> str:
    quantity, contrast = attrs["quantity"], attrs["contrast"]
    if "event" in attrs and attrs["event"] not in (1, True):
        quantity = f"{quantity} of {attrs['event']}"
    elif quantity == "mean":
        quantity = attrs.get("scale", f"mean of {attrs['outcome']}")
    interval = f"{attrs['confidence_level'] * 100:g}% interval"
    if contrast is None:
        return f"{quantity}\n({interval})"
    name = (
        "hazard ratio"
        if (quantity, contrast) == ("log hazard", "ratio")
        else f"{quantity}: {contrast}"
    )
    return f"{name}\n(against {f'{first:.3g}' if isinstance(first, float) else first}; {interval})"
