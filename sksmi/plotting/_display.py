"""What all displays share."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Self, cast

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

_PLOT_INCHES = 4.5
_MARGIN_INCHES = 1.2
_ROW_SPACING = 1.2
"""A new figure keeps that width for the plot, that height for its margins, and rows this far apart,
in heights of a label."""
_NARROW_RATIO = 6
"""A logarithmic axis whose ends differ by a smaller factor gets evenly spaced ticks."""
_WIDE_RATIO = 300
"""One whose ends differ by a larger factor gets ticks only at the powers of ten."""


class Display(ABC):
    """A plot, whose subclass stores the data and draws them in ``_draw``."""

    def plot(self, ax: "Axes | None" = None) -> Self:
        """Draw the plot.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        Display
            This display, with the attributes ``ax_`` and ``figure_``.
        """
        if ax is None:
            ax = _new_axes()
            self._draw(ax)
            _grow_to_fit_labels(ax)
        else:
            self._draw(ax)
        self.ax_ = ax
        self.figure_ = ax.figure
        return self

    @abstractmethod
    def _draw(self, ax: "Axes") -> None: ...


def _new_axes() -> "Axes":
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "sksmi.plotting needs matplotlib. Install it with `pip install matplotlib`."
        ) from error
    return pyplot.subplots(layout="constrained")[1]


def _grow_to_fit_labels(ax: "Axes") -> None:
    """Enlarge a figure until the labels of its rows fit, and leave room for the plot."""
    figure = cast("Figure", ax.figure)
    boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
    label_width = max((box.width for box in boxes), default=0) / figure.dpi
    label_height = sum(box.height for box in boxes) / figure.dpi
    needed = label_width + _PLOT_INCHES, _ROW_SPACING * label_height + _MARGIN_INCHES
    width, height = map(max, figure.get_size_inches(), needed)
    figure.set_size_inches(width, height)


def literal(label: object) -> str:
    """Keep matplotlib from reading a label as mathematics."""
    return str(label).replace("$", r"\$")


def interval_label(confidence_level: float) -> str:
    return f"{confidence_level * 100:g}% interval"


def legend_above(ax: "Axes") -> None:
    """Put the legend where it covers no data."""
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize="small")


def ratio_axis(axis: "Axis", low: float, high: float) -> None:
    """Put plain numbers on a logarithmic axis that runs from ``low`` to ``high``."""
    from matplotlib import ticker

    if high / low < _NARROW_RATIO:
        axis.set_major_locator(ticker.MaxNLocator(5))
    else:
        multiples = (1, 2, 5) if high / low < _WIDE_RATIO else (1,)
        axis.set_major_locator(ticker.LogLocator(subs=multiples))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())
