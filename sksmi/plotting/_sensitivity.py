"""The plot of a sensitivity analysis."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from sksmi._options import listing, suggestion
from sksmi._pooling.estimator import PooledEstimator
from sksmi._typing import Array, Data, Vector
from sksmi.inference._sensitivity import sensitivity
from sksmi.plotting._display import Display, interval_label, legend_above, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class SensitivityDisplay(Display):
    """One coefficient and its interval at each shift. A line marks where a limit crosses zero.

    Parameters
    ----------
    table : DataFrame
        The result of `sksmi.inference.sensitivity`.
    term : str or tuple
        The coefficient, as in the table's index. If a term or a column has only one coefficient,
        its name will do. For a multinomial model, a pair of a class and such a name.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The axes that were drawn on.
    figure_ : matplotlib Figure
        The figure that holds them.

    See Also
    --------
    sksmi.inference.sensitivity : Compute the table.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from sklearn.linear_model import LinearRegression
    >>> from sksmi import PooledEstimator
    >>> from sksmi.plotting import SensitivityDisplay
    >>> trial = pd.DataFrame({"arm": ["control", "treated"] * 50})
    >>> treated = trial["arm"] == "treated"
    >>> trial["gain"] = treated + np.random.default_rng(0).normal(size=100)
    >>> trial.loc[:29, "gain"] = np.nan
    >>> model = PooledEstimator(LinearRegression(), formula="gain ~ arm", random_state=0)
    >>> display = SensitivityDisplay.from_estimator(
    ...     model, trial, term="arm", column="gain", shifts=[0, -2], where=treated
    ... )
    """

    def __init__(self, table: pd.DataFrame, *, term: Hashable) -> None:
        self.table = table
        self.term = term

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
        """Run a sensitivity analysis, and plot one of its coefficients.

        Parameters
        ----------
        estimator : PooledEstimator
            Fitted or not, of a model that has a table of coefficients.
        X : table of shape (n_samples, n_features)
            One table, with its missing values.
        y : array-like of shape (n_samples,) or column name, default=None
            The outcome, unless the formula has a left side.
        term : str or tuple
            The coefficient to draw, or the name of a term or a column that has only one.
        ax : matplotlib Axes, default=None
            The axes to draw on. By default a new figure is made.
        **options : dict
            Further arguments of `sksmi.inference.sensitivity`, which needs ``column`` and
            ``shifts``.

        Returns
        -------
        SensitivityDisplay
            The display, with all the coefficients in its ``table``.
        """
        return cls(sensitivity(estimator, X, y, **options), term=term).plot(ax)

    def _find_coefficient(self, coefficients: list[Hashable]) -> Hashable:
        """Return the one of the table's ``coefficients`` for which ``term`` stands."""
        if self.term in coefficients:
            return self.term
        *classes, name = self.term if isinstance(self.term, tuple) else [self.term]
        labels = self.table.attrs.get("coefficients", {}).get(name, [])
        matches = [(*classes, label) if classes else label for label in labels]
        if len(matches) > 1:
            raise ValueError(
                f"{self.term!r} has several coefficients. Choose one of {listing(matches)}."
            )
        if not set(matches) & set(coefficients):
            raise ValueError(
                f"{self.term!r} is not a term of the table.{suggestion(self.term, coefficients)} "
                f"The terms are {listing(dict.fromkeys(coefficients))}."
            )
        return matches[0]

    def _draw(self, ax: "Axes") -> None:
        """Draw the coefficient against the shift, and mark the tipping points."""
        coefficients = self.table.index.droplevel("shift").tolist()
        coefficient = self._find_coefficient(coefficients)
        rows = self.table[[name == coefficient for name in coefficients]].sort_index(level="shift")
        shifts = rows.index.get_level_values("shift").to_numpy(float)
        low = rows["ci_low"].to_numpy()
        high = rows["ci_high"].to_numpy()
        ax.plot(shifts, rows["estimate"], "o-", color="black", markersize=4)
        ax.fill_between(shifts, low, high, color="black", alpha=0.15, linewidth=0)
        ax.axhline(0, color="0.6", linestyle="--", zorder=0)
        tipping_points = sorted([*_zero_crossings(shifts, low), *_zero_crossings(shifts, high)])
        for shift in tipping_points:
            ax.axvline(shift, color="black", linestyle=":", label=f"tips at {shift:.3g}")
        if tipping_points:
            legend_above(ax)
        attrs = self.table.attrs
        ax.set_xlabel(literal(f"shift of the imputed {attrs['column']}"))
        interval = interval_label(attrs["confidence_level"])
        ax.set_ylabel(literal(f"coefficient of {coefficient}\n({interval})"))


def _zero_crossings(x: Array, y: Array) -> Array:
    """Return the x at which the straight lines between these points cross y = 0."""
    before = np.flatnonzero(np.diff(y > 0))
    return x[before] - y[before] * np.diff(x)[before] / np.diff(y)[before]
