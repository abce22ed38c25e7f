"""The plot of a test's null distribution."""

from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from sksmi._stacked_test.estimator import StackedMITest
from sksmi.plotting._display import Display, legend_above

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class NullDistributionDisplay(Display):
    """The density of D under the null hypothesis, with the observed D and the rejection region.

    Parameters
    ----------
    x, density : array-like
    D, critical_value, alpha : float
    """

    def __init__(
        self, x: ArrayLike, density: ArrayLike, *, D: float, critical_value: float, alpha: float
    ) -> None:
        self.x, self.density = np.asarray(x), np.asarray(density)
        self.D, self.critical_value, self.alpha = D, critical_value, alpha

    @classmethod
    def from_estimator(
        cls, test: StackedMITest, *, alpha: float = 0.05, ax: "Axes | None" = None
    ) -> Self:
        """Plot the reference distribution of a fitted test."""
        check_is_fitted(test)
        critical = test.critical_value(alpha)
        edges = np.linspace(0, max(1.6 * critical, min(1.1 * test.D_, 4 * critical)), 151)
        tails = np.exp([test._result.reference.logsf(edge) for edge in edges])
        middles, density = (edges[1:] + edges[:-1]) / 2, -np.diff(tails) / np.diff(edges)
        return cls(middles, density, D=test.D_, critical_value=critical, alpha=alpha).plot(ax)

    def _draw(self, ax: "Axes") -> None:
        ax.plot(self.x, self.density, color="black")
        tail = np.append(self.critical_value, self.x[self.x > self.critical_value])
        label = f"rejected at {100 * self.alpha:g}%"
        ax.fill_between(tail, np.interp(tail, self.x, self.density), color="0.6", label=label)
        if self.x[-1] >= self.D:
            ax.axvline(self.D, color="black", linestyle="--", label=f"observed D = {self.D:.3g}")
        else:
            label = f"observed D = {self.D:.3g}, off the scale"
            ax.plot(self.x[-1], 0, "k>", markersize=9, clip_on=False, label=label)
        ax.set(xlabel="D", ylabel="density under the null hypothesis", ylim=(0, None))
        legend_above(ax)
