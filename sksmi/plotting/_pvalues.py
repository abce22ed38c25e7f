"""Plots of the p-value function."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sksmi._options import check_probability
from sksmi._stacked_test.estimator import StackedMITest
from sksmi._typing import Data, Vector
from sksmi._warnings import emit
from sksmi.inference._inversion import (
    ConfidenceRegion,
    PValueFunction,
    confidence_region,
    find_interval,
)
from sksmi.plotting._display import Display, legend_above, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class PValueCurveDisplay(Display):
    """The p-value against the null value, for a test with k = 1.

    Parameters
    ----------
    values, pvalues : array-like
    name : str
        The label of the horizontal axis.
    confidence_level : float, default=0.95
        The curve is above the dashed line inside the confidence interval.
    """

    def __init__(
        self,
        values: ArrayLike,
        pvalues: ArrayLike,
        *,
        name: str = "null value",
        confidence_level: float = 0.95,
    ) -> None:
        self.values, self.pvalues = np.asarray(values), np.asarray(pvalues)
        self.name, self.confidence_level = name, confidence_level

    @classmethod
    def from_estimator(
        cls,
        test: StackedMITest,
        X: Data,
        y: Vector = None,
        *,
        values: ArrayLike | None = None,
        confidence_level: float = 0.95,
        sample_weight: Vector = None,
        offset: Vector = None,
        ax: "Axes | None" = None,
    ) -> Self:
        """Compute and plot the curve; by default, somewhat beyond the confidence interval."""
        check_probability("confidence_level", confidence_level)
        function = PValueFunction(test, X, y, sample_weight, offset)
        function.require_k(1, "PValueCurveDisplay")
        if values is None:
            location = function.bound.locate()
            centre = location.estimate[0]
            reach = np.subtract(find_interval(function, location, 1 - confidence_level), centre)
            reach = np.where(np.isfinite(reach), 1.5 * reach, np.sign(reach) * 4 * location.scale)
            low, high = np.clip(centre + reach, (centre + 9 * location.low) / 10, location.high)
            values = np.union1d(np.linspace(low, centre, 50), np.linspace(centre, high, 50))
        values = np.sort(np.ravel(values))
        pvalues = function.on_grid(values)
        emit(function.warnings)
        name = function.bound.value_names[0]
        return cls(values, pvalues, name=name, confidence_level=confidence_level).plot(ax)

    def _draw(self, ax: "Axes") -> None:
        alpha = 1 - self.confidence_level
        ax.plot(self.values, self.pvalues, color="black")
        ax.axhline(alpha, color="0.3", linestyle="--", linewidth=1, label=f"p = {alpha:g}")
        ax.fill_between(
            self.values,
            self.pvalues,
            alpha,
            where=self.pvalues >= alpha,
            interpolate=True,
            color="0.85",
            label=f"{100 * self.confidence_level:g}% confidence interval",
        )
        ax.set(xlabel=literal(self.name), ylabel="p-value", ylim=(0, 1.03))
        legend_above(ax)


class ConfidenceRegionDisplay(Display):
    """A heat map of the p-value for a test with k = 2, with confidence contours.

    Parameters
    ----------
    region : ConfidenceRegion
    """

    def __init__(self, region: ConfidenceRegion) -> None:
        self.region = region

    @classmethod
    def from_estimator(
        cls,
        test: StackedMITest,
        X: Data,
        y: Vector = None,
        *,
        ax: "Axes | None" = None,
        **options: Any,
    ) -> Self:
        """Compute and plot the region. ``options`` go to `confidence_region`."""
        return cls(confidence_region(test, X, y, **options)).plot(ax)

    def _draw(self, ax: "Axes") -> None:
        region = self.region
        grid = region.x, region.y, region.pvalues
        # Blues gets steadily darker, so it reads the same in grey.
        mesh = ax.pcolormesh(*grid, cmap="Blues", vmin=0, vmax=1, shading="gouraud")
        ax.figure.colorbar(mesh, ax=ax, label="p-value")
        inner = [
            (level, style)
            for level, style in ((0.8, "--"), (0.5, ":"))
            if level < region.confidence_level
        ]
        for level, style in [(region.confidence_level, "-"), *inner]:
            ax.contour(*grid, levels=[1 - level], colors="black", linestyles=style)
            ax.plot([], [], color="black", linestyle=style, label=f"{100 * level:g}%")
        ax.plot(*region.estimate, marker="o", color="white", markeredgecolor="black", clip_on=False)
        ax.set(xlabel=literal(region.names[0]), ylabel=literal(region.names[1]))
        legend_above(ax)
