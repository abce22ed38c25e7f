"""What all displays share."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, Self

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

_NARROW_SPAN, _WIDE_SPAN = 6, 300
"""Ratios of an axis's ends, between which ticks at 1, 2 and 5 times a power of ten suit it."""


class Display(ABC):
    """After `plot`, the attributes ``ax_`` and ``figure_`` hold the axes and the figure."""

    def plot(self, ax: "Axes | None" = None) -> Self:
        """Draw on ``ax``, or in a new figure."""
        if ax is None:
            try:
                from matplotlib import pyplot
            except ImportError as error:
                raise ImportError(
                    "sksmi.plotting needs matplotlib. Install it with `pip install matplotlib`."
                ) from error
            ax = pyplot.subplots(layout="constrained")[1]
        self._draw(ax)
        self.ax_, self.figure_ = ax, ax.figure
        return self

    @abstractmethod
    def _draw(self, ax: "Axes") -> None: ...


def literal(label: Any) -> str:
    """Keep matplotlib from reading a label as mathematics."""
    return str(label).replace("$", r"\$")


def legend_above(ax: "Axes") -> None:
    """Put the legend where it covers no data."""
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize="small")


def ratio_axis(axis: "Axis", low: float, high: float) -> None:
    """Put plain numbers on a logarithmic axis."""
    from matplotlib import ticker

    steps = (1, 2, 5) if high / low < _WIDE_SPAN else (1,)
    is_narrow = high / low < _NARROW_SPAN
    axis.set_major_locator(ticker.MaxNLocator(5) if is_narrow else ticker.LogLocator(subs=steps))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())
