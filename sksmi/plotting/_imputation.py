"""Plots for checking imputations."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from sksmi._imputers.multiple import MultipleImputer
from sksmi._layouts.imputations import Imputations, read_data
from sksmi._options import listing
from sksmi._typing import Array, ColumnName, Data, Estimator
from sksmi.plotting._display import Display, legend_above, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D


def _fitted_imputer(estimator: Estimator) -> MultipleImputer:
    """Return the estimator if it is a MultipleImputer, or else the one that it holds."""
    check_is_fitted(estimator)
    imputer = getattr(estimator, "imputer_", estimator)
    if not isinstance(imputer, MultipleImputer):
        raise ValueError(
            f"This {type(estimator).__name__} holds no MultipleImputer. Pass the one that made the "
            "imputations, or a PooledEstimator that was fitted on the incomplete table."
        )
    return imputer


def _choose_column(column: ColumnName | None, imputed: Sequence[ColumnName]) -> ColumnName:
    """Return the column that the user named, or by default the first that was imputed."""
    if not imputed:
        raise ValueError("No column had missing values, so there is nothing to plot.")
    if column is None:
        return imputed[0]
    if column not in imputed:
        raise ValueError(f"Column {column!r} was not imputed. Choose one of {listing(imputed)}.")
    return column


class ChainTraceDisplay(Display):
    """The mean of a column's imputed values along each chain. A trend calls for more iterations.

    Parameters
    ----------
    means : array-like of shape (n_imputations, n_iterations)
        The mean in each chain after each iteration.
    name : str
        The label of the vertical axis.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The axes that were drawn on.
    figure_ : matplotlib Figure
        The figure that holds them.

    See Also
    --------
    ImputedValuesDisplay : Compare the imputed values with the observed ones.

    Examples
    --------
    >>> import numpy as np
    >>> from sksmi import MultipleImputer
    >>> from sksmi.plotting import ChainTraceDisplay
    >>> X = np.random.default_rng(0).normal(size=(100, 2))
    >>> X[:20, 0] = X[20:40, 1] = np.nan
    >>> imputer = MultipleImputer(3, random_state=0).fit(X)
    >>> display = ChainTraceDisplay.from_estimator(imputer, column=0)
    """

    def __init__(self, means: ArrayLike, *, name: str) -> None:
        self.means = np.asarray(means)
        self.name = name

    @classmethod
    def from_estimator(
        cls, imputer: Estimator, column: ColumnName | None = None, *, ax: "Axes | None" = None
    ) -> Self:
        """Plot the chains of one column of a fitted imputer.

        Parameters
        ----------
        imputer : MultipleImputer or PooledEstimator
            The fitted imputer, or an estimator that was fitted on the incomplete table.
        column : column name, default=None
            The column to draw. By default the first that was imputed.
        ax : matplotlib Axes, default=None
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        ChainTraceDisplay
            The display.
        """
        imputer = _fitted_imputer(imputer)
        column = _choose_column(column, list(imputer.chain_means_))
        is_label = imputer.summary()["method"].get(column) == "logistic"
        if column in imputer.methods_:
            is_label = imputer._fitted.observed_and_imputed(column)[2] is not None
        what = "mean level code" if is_label else "mean"
        return cls(imputer.chain_means_[column], name=f"{what} of imputed {column}").plot(ax)

    def _draw(self, ax: "Axes") -> None:
        iterations = np.arange(1, self.means.shape[1] + 1)
        lines = ax.plot(iterations, self.means.T, color="0.65", linewidth=0.8)
        lines[0].set_label("one chain")
        overall = self.means.mean(axis=0)
        ax.plot(iterations, overall, "ko-", markersize=4, label="mean of the chains")
        ax.set(xlabel="iteration", ylabel=literal(self.name))
        ax.locator_params(axis="x", integer=True)
        legend_above(ax)


class ImputedValuesDisplay(Display):
    """The distribution of a column's observed values, beside that of each imputation.

    They may differ when values are missing at random. Look for imputations that are implausible.

    Parameters
    ----------
    observed : array-like of shape (n_observed,)
        The observed values.
    imputed : array-like of shape (n_imputations, n_missing)
        The imputed values.
    name : str
        The column's name.
    levels : sequence, default=None
        For a categorical column, the labels for which the values are codes.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The axes that were drawn on.
    figure_ : matplotlib Figure
        The figure that holds them.

    See Also
    --------
    ChainTraceDisplay : Check that the imputer's chains have settled.

    Examples
    --------
    >>> from sksmi.plotting import ImputedValuesDisplay
    >>> display = ImputedValuesDisplay([21, 24, 30], [[22, 27], [25, 31]], name="bmi").plot()
    """

    def __init__(
        self,
        observed: ArrayLike,
        imputed: ArrayLike,
        *,
        name: str,
        levels: Sequence[Hashable] | None = None,
    ) -> None:
        self.observed = np.asarray(observed)
        self.imputed = np.asarray(imputed)
        self.name = name
        self.levels = levels

    @classmethod
    def from_estimator(
        cls, imputer: Estimator, column: ColumnName | None = None, *, ax: "Axes | None" = None
    ) -> Self:
        """Plot the values that a fitted imputer drew for one column.

        Parameters
        ----------
        imputer : MultipleImputer or PooledEstimator
            The fitted imputer, or an estimator that was fitted on the incomplete table.
        column : column name, default=None
            The column to draw. By default the first that was imputed.
        ax : matplotlib Axes, default=None
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        ImputedValuesDisplay
            The display.
        """
        imputer = _fitted_imputer(imputer)
        column = _choose_column(column, list(imputer.chain_means_))
        if column not in imputer.methods_:
            raise ValueError(
                f"An imputer does not keep its outcome, {column!r}. Plot it from the imputed data "
                "sets, with ImputedValuesDisplay.from_imputations."
            )
        observed, imputed, levels = imputer._fitted.observed_and_imputed(column)
        return cls(observed, imputed, name=str(column), levels=levels).plot(ax)

    @classmethod
    def from_imputations(
        cls,
        imputations: Data,
        column: ColumnName | None = None,
        *,
        incomplete: Data = None,
        ax: "Axes | None" = None,
    ) -> Self:
        """Plot one column of imputed data sets, whoever made them.

        Parameters
        ----------
        imputations : Imputations, list of tables, or array of shape (m, n_samples, n_features)
            The imputed data sets.
        column : column name, default=None
            The column to draw. By default the first that was imputed.
        incomplete : table of shape (n_samples, n_features), default=None
            The original table, with its rows in the same order, which shows what was imputed.
            Without it, that is taken to be the values that differ between the imputations.
        ax : matplotlib Axes, default=None
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        ImputedValuesDisplay
            The display.
        """
        data = read_data(Imputations(imputations))
        imputed_rows = {name: variable.rows for name, variable in data.variables.items()}
        if incomplete is not None:
            original = read_data(incomplete)
            if len(original) != len(data):
                raise ValueError(
                    f"incomplete has {len(original)} rows and the imputations have {len(data)}. "
                    "Pass the table that was imputed."
                )
            imputed_rows = {
                name: np.flatnonzero(variable.is_missing(variable.values))
                for name, variable in original.variables.items()
                if name in imputed_rows
            }
        imputed_columns = [name for name, rows in imputed_rows.items() if len(rows)]
        column = _choose_column(column, imputed_columns)
        variable = data.variables[column]
        levels = None
        if variable.levels is not None:
            variable = variable.categorical()
            levels = variable.used_levels.tolist()
        observed = np.delete(variable.values, imputed_rows[column])
        imputed = [variable.encoded(i)[imputed_rows[column]] for i in range(data.m)]
        return cls(observed, imputed, name=str(column), levels=levels).plot(ax)

    def _draw(self, ax: "Axes") -> None:
        lines = (
            self._draw_numbers(ax) if self.levels is None else self._draw_levels(ax, self.levels)
        )
        lines[-1].set_label("each imputation")
        legend_above(ax)

    def _draw_numbers(self, ax: "Axes") -> list["Line2D"]:
        """Draw the cumulative distributions, and return the lines of the imputations."""
        lines = [ax.ecdf(values, color="0.65", linewidth=0.8) for values in self.imputed]
        if self.observed.size:
            ax.ecdf(self.observed, color="black", linewidth=2, label="observed")
        ax.set(xlabel=literal(self.name), ylabel="cumulative share", ylim=(-0.02, 1.02))
        return lines

    def _draw_levels(self, ax: "Axes", levels: Sequence[Hashable]) -> list["Line2D"]:
        """Draw the observed shares as bars, and return the dots of the imputations."""

        def shares(codes: Array) -> Array:
            return np.bincount(codes.astype(int), minlength=len(levels)) / max(len(codes), 1)

        y = np.arange(len(levels))
        ax.barh(y, shares(self.observed), color="0.85", edgecolor="black", label="observed")
        offsets = np.linspace(-0.3, 0.3, len(self.imputed))
        lines = []
        for offset, codes in zip(offsets, self.imputed, strict=True):
            lines += ax.plot(shares(codes), y + offset, "k.", markersize=4, clip_on=False)
        ax.set_yticks(y, [literal(level) for level in levels])
        ax.set(xlabel="share", ylabel=literal(self.name))
        return lines
