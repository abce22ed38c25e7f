"""Plots of a test: its null distribution, and its p-value as a function of the null value."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from sksmi._limits import MAX_GRID_POINTS
from sksmi._options import check_length, check_probability
from sksmi._stacked_test.estimator import StackedMITest
from sksmi._typing import Array, Data, Vector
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

_INNER_CONTOURS = {0.8: "--", 0.5: ":"}
"""The line style of each confidence level that is drawn inside a region."""


class NullDistributionDisplay(Display):
    """The density of D under the null hypothesis, with the observed D and the rejection region.

    Parameters
    ----------
    x : array-like of shape (n_points,)
        Increasing values of D.
    density : array-like of shape (n_points,)
        The density at each of them.
    D : float
        The observed statistic.
    critical_value : float
        The value above which the test rejects.
    alpha : float
        The level of the test.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The axes that were drawn on.
    figure_ : matplotlib Figure
        The figure that holds them.

    See Also
    --------
    sksmi.NullDistribution : The distribution itself.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import LinearRegression
    >>> from sksmi import StackedMITest
    >>> from sksmi.plotting import NullDistributionDisplay
    >>> rng = np.random.default_rng(0)
    >>> imputations = rng.normal(size=(100, 2)) + 0.1 * rng.normal(size=(5, 100, 2))
    >>> test = StackedMITest(LinearRegression(), method="adaptive")
    >>> display = NullDistributionDisplay.from_estimator(test.fit(imputations, rng.random(100)))
    """

    def __init__(
        self, x: ArrayLike, density: ArrayLike, *, D: float, critical_value: float, alpha: float
    ) -> None:
        self.x = np.asarray(x)
        self.density = np.asarray(density)
        self.D = D
        self.critical_value = critical_value
        self.alpha = alpha

    @classmethod
    def from_estimator(
        cls, test: StackedMITest, *, alpha: float = 0.05, ax: "Axes | None" = None
    ) -> Self:
        """Plot the reference distribution of a fitted test.

        Parameters
        ----------
        test : StackedMITest
            The fitted test.
        alpha : float, default=0.05
            The level whose rejection region is shaded.
        ax : matplotlib Axes, default=None
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        NullDistributionDisplay
            The display.
        """
        check_is_fitted(test)
        critical_value = test.critical_value(alpha)
        # The axis reaches just past the observed D, but not so far that the density is a spike.
        right_end = max(1.6 * critical_value, min(1.1 * test.D_, 4 * critical_value))
        edges = np.linspace(0, right_end, 151)
        tails = np.exp([test._result.reference.logsf(edge) for edge in edges])
        middles = (edges[1:] + edges[:-1]) / 2
        density = -np.diff(tails) / np.diff(edges)
        return cls(middles, density, D=test.D_, critical_value=critical_value, alpha=alpha).plot(ax)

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


class PValueCurveDisplay(Display):
    """The p-value against the null value, for a test of one parameter.

    Parameters
    ----------
    values : array-like of shape (n_points,)
        Increasing null values.
    pvalues : array-like of shape (n_points,)
        The p-value at each of them.
    name : str, default="null value"
        The label of the horizontal axis.
    confidence_level : float, default=0.95
        Inside the confidence interval of this level, the curve is above the dashed line.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The axes that were drawn on.
    figure_ : matplotlib Figure
        The figure that holds them.

    See Also
    --------
    sksmi.inference.pvalue_function : Compute the p-values.
    ConfidenceRegionDisplay : The same for two parameters.

    Examples
    --------
    >>> from sksmi.plotting import PValueCurveDisplay
    >>> display = PValueCurveDisplay([0, 1, 2, 3, 4], [0.01, 0.3, 1, 0.3, 0.01]).plot()
    """

    def __init__(
        self,
        values: ArrayLike,
        pvalues: ArrayLike,
        *,
        name: str = "null value",
        confidence_level: float = 0.95,
    ) -> None:
        self.values = np.asarray(values)
        self.pvalues = np.asarray(pvalues)
        self.name = name
        self.confidence_level = confidence_level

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
        """Compute the p-value function of a test, and plot it.

        Parameters
        ----------
        test : StackedMITest
            A test with k = 1, fitted or not. Its device must have a parameter ``value``.
        X : Imputations, list of tables, array of shape (m, n_samples, n_features), or table
            The imputed data sets, or one table, which is imputed here if it has missing values.
        y : array-like of shape (n_samples,), list of m such arrays, or column name, default=None
            The outcome, unless the formula has a left side. A survival outcome is a pair of
            column names ``(time, event)``, or a structured array.
        values : array-like of shape (n_points,), default=None
            The null values. By default they reach somewhat beyond the confidence interval.
        confidence_level : float, default=0.95
            The coverage of the interval that is shaded.
        sample_weight : array-like of shape (n_samples,) or column name, default=None
            The weight of each row: a count, or with robust errors or a design, a sampling weight.
        offset : array-like of shape (n_samples,) or column name, default=None
            A known part of the linear predictor, such as the logarithm of an exposure.
        ax : matplotlib Axes, default=None
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        PValueCurveDisplay
            The display, with the ``values`` and their ``pvalues``.
        """
        check_probability("confidence_level", confidence_level)
        check_length("values", values, MAX_GRID_POINTS)
        function = PValueFunction(test, X, y, sample_weight, offset)
        function.require_k(1, "PValueCurveDisplay")
        if values is None:
            values = _values_around_interval(function, 1 - confidence_level)
        values = np.sort(np.ravel(values))
        pvalues = function.on_grid(values)
        emit(function.warnings)
        name = function.bound.value_names[0]
        return cls(values, pvalues, name=name, confidence_level=confidence_level).plot(ax)

    def _draw(self, ax: "Axes") -> None:
        """Draw the curve, and shade it where it is above alpha."""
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


def _values_around_interval(function: PValueFunction, alpha: float) -> Array:
    """Return a grid through the estimate that is half as wide again as the confidence interval.

    On a side that the data do not bound, it reaches four standard errors.
    """
    location = function.bound.locate()
    estimate = location.estimate[0]
    margins = np.subtract(find_interval(function, location, alpha), estimate)
    reach = np.where(np.isfinite(margins), 1.5 * margins, np.sign(margins) * 4 * location.scale)
    # The lower end of the support, such as a variance of zero, may not be a valid null value.
    lowest = (estimate + 9 * location.low) / 10
    low, high = np.clip(estimate + reach, lowest, location.high)
    return np.union1d(np.linspace(low, estimate, 50), np.linspace(estimate, high, 50))


class ConfidenceRegionDisplay(Display):
    """A heat map of the p-value for a test of two parameters, with confidence contours.

    Parameters
    ----------
    region : ConfidenceRegion
        The result of `sksmi.inference.confidence_region`.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The axes that were drawn on.
    figure_ : matplotlib Figure
        The figure that holds them.

    See Also
    --------
    sksmi.inference.confidence_region : Compute the region.
    PValueCurveDisplay : The same for one parameter.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import LinearRegression
    >>> from sksmi import StackedMITest
    >>> from sksmi.plotting import ConfidenceRegionDisplay
    >>> rng = np.random.default_rng(0)
    >>> imputations = rng.normal(size=(100, 2)) + 0.1 * rng.normal(size=(5, 100, 2))
    >>> test = StackedMITest(LinearRegression(), method="adaptive")
    >>> y = rng.normal(size=100)
    >>> display = ConfidenceRegionDisplay.from_estimator(test, imputations, y, n_points=5)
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
        """Compute the confidence region of a test, and plot it.

        Parameters
        ----------
        test : StackedMITest
            A test with k = 2, fitted or not. Its device must have a parameter ``value``.
        X : Imputations, list of tables, array of shape (m, n_samples, n_features), or table
            The imputed data sets, or one table, which is imputed here if it has missing values.
        y : array-like of shape (n_samples,), list of m such arrays, or column name, default=None
            The outcome, unless the formula has a left side. A survival outcome is a pair of
            column names ``(time, event)``, or a structured array.
        ax : matplotlib Axes, default=None
            The axes to draw on. By default a new figure is made.
        **options : dict
            Further arguments of `sksmi.inference.confidence_region`, such as ``n_points``.

        Returns
        -------
        ConfidenceRegionDisplay
            The display, with the ``region``.
        """
        return cls(confidence_region(test, X, y, **options)).plot(ax)

    def _draw(self, ax: "Axes") -> None:
        """Draw the heat map, the contours and the estimate."""
        region = self.region
        grid = (region.x, region.y, region.pvalues)
        # Blues gets steadily darker, so it reads the same in grey.
        mesh = ax.pcolormesh(*grid, cmap="Blues", vmin=0, vmax=1, shading="gouraud")
        ax.figure.colorbar(mesh, ax=ax, label="p-value")
        inner = [level for level in _INNER_CONTOURS if level < region.confidence_level]
        styles = _INNER_CONTOURS | {region.confidence_level: "-"}
        for level in [region.confidence_level, *inner]:
            ax.contour(*grid, levels=[1 - level], colors="black", linestyles=styles[level])
            # An empty line gives the contour its entry in the legend.
            ax.plot([], [], color="black", linestyle=styles[level], label=f"{100 * level:g}%")
        ax.plot(*region.estimate, marker="o", color="white", markeredgecolor="black", clip_on=False)
        ax.set(xlabel=literal(region.names[0]), ylabel=literal(region.names[1]))
        legend_above(ax)
