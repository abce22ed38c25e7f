"""Plots for checking imputations."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from sksmi._imputers.multiple import MultipleImputer
from sksmi._layouts.imputations import Imputations, read_data
from sksmi._options import listing
from sksmi._typing import ColumnName, Data, Estimator
from sksmi.plotting._display import Display, legend_above, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _fitted_imputer(estimator: Estimator) -> MultipleImputer:
    check_is_fitted(estimator)
    imputer = getattr(estimator, "imputer_", estimator)
    if not isinstance(imputer, MultipleImputer):
        raise ValueError(
            f"This {type(estimator).__name__} holds no MultipleImputer. Pass the one that made the "
            "copies, or a PooledEstimator that was fitted on the table with its holes."
        )
    return imputer


def _imputed_column(column: ColumnName | None, imputed: Sequence[ColumnName]) -> ColumnName:
    if not imputed:
        raise ValueError("No column had missing values, so there is nothing to plot.")
    if column is not None and column not in imputed:
        raise ValueError(f"Column {column!r} was not imputed. Choose one of {listing(imputed)}.")
    return imputed[0] if column is None else column


class ChainTraceDisplay(Display):
    """The mean of a column's imputed cells along each chain. A trend calls for more iterations.

    Parameters
    ----------
    means : array-like of shape (n_imputations, n_iterations)
    name : str
        The label of the vertical axis.
    """

    def __init__(self, means: ArrayLike, *, name: str) -> None:
        self.means, self.name = np.asarray(means), name

    @classmethod
    def from_estimator(
        cls, imputer: Estimator, column: ColumnName | None = None, *, ax: "Axes | None" = None
    ) -> Self:
        """Plot a column's chains, from a fitted imputer or `PooledEstimator`."""
        imputer = _fitted_imputer(imputer)
        column = _imputed_column(column, list(imputer.chain_means_))
        is_label = imputer.summary()["method"].get(column) == "logistic"
        if column in imputer.methods_:
            is_label = imputer._fitted.observed_and_imputed(column)[2] is not None
        what = "mean level code" if is_label else "mean"
        return cls(imputer.chain_means_[column], name=f"{what} of imputed {column}").plot(ax)

    def _draw(self, ax: "Axes") -> None:
        iterations = np.arange(1, self.means.shape[1] + 1)
        ax.plot(iterations, self.means.T, color="0.65", linewidth=0.8)[0].set_label("one chain")
        ax.plot(
            iterations, self.means.mean(axis=0), "ko-", markersize=4, label="mean of the chains"
        )
        ax.set(xlabel="iteration", ylabel=literal(self.name))
        ax.locator_params(axis="x", integer=True)
        legend_above(ax)


class ImputedValuesDisplay(Display):
    """The distribution of a column's observed values, beside that of each copy's imputed ones.

    They may differ when values are missing at random. Look for imputations that are implausible.

    Parameters
    ----------
    observed : array-like of shape (n_observed,)
    imputed : array-like of shape (n_imputations, n_missing)
    name : str
    levels : sequence, optional
        For a categorical column, the labels for which the values are codes.
    """

    def __init__(
        self,
        observed: ArrayLike,
        imputed: ArrayLike,
        *,
        name: str,
        levels: Sequence[Any] | None = None,
    ) -> None:
        self.observed, self.imputed = np.asarray(observed), np.asarray(imputed)
        self.name, self.levels = name, levels

    @classmethod
    def from_estimator(
        cls, imputer: Estimator, column: ColumnName | None = None, *, ax: "Axes | None" = None
    ) -> Self:
        """Plot a column's imputed values, from a fitted imputer or `PooledEstimator`."""
        imputer = _fitted_imputer(imputer)
        column = _imputed_column(column, list(imputer.chain_means_))
        if column not in imputer.methods_:
            raise ValueError(
                f"An imputer does not keep its outcome, {column!r}. Plot it from the copies, with "
                "ImputedValuesDisplay.from_imputations."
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
        """Plot ready-made copies.

        The imputed cells are those missing in ``incomplete``, the original table with its rows
        in the same order, or without it those that differ between the copies.
        """
        data = read_data(Imputations(imputations))
        gaps = {name: variable.rows for name, variable in data.variables.items()}
        if incomplete is not None:
            original = read_data(incomplete)
            if len(original) != len(data):
                raise ValueError(
                    f"incomplete has {len(original)} rows and the copies have {len(data)}. "
                    "Pass the table that was imputed."
                )
            gaps = {
                name: np.flatnonzero(v.is_missing(v.values))
                for name, v in original.variables.items()
                if name in gaps
            }
        column = _imputed_column(column, [name for name, rows in gaps.items() if len(rows)])
        variable, rows = data.variables[column], gaps[column]
        variable = variable if variable.levels is None else variable.categorical()
        imputed = [variable.encoded(i)[rows] for i in range(data.m)]
        levels = None if variable.levels is None else variable.levels.tolist()
        return cls(np.delete(variable.values, rows), imputed, name=str(column), levels=levels).plot(
            ax
        )

    def _draw(self, ax: "Axes") -> None:
        if self.levels is None:
            for values in self.imputed:
                line = ax.ecdf(values, color="0.65", linewidth=0.8)
            if self.observed.size:
                ax.ecdf(self.observed, color="black", linewidth=2, label="observed")
            ax.set(xlabel=literal(self.name), ylabel="cumulative share", ylim=(-0.02, 1.02))
        else:
            codes = np.arange(len(self.levels))

            def shares(values: Any) -> Any:
                return np.bincount(values.astype(int), minlength=len(codes)) / max(len(values), 1)

            ax.barh(codes, shares(self.observed), color="0.85", edgecolor="black", label="observed")
            for shift, values in zip(
                np.linspace(-0.3, 0.3, len(self.imputed)), self.imputed, strict=True
            ):
                [line] = ax.plot(shares(values), codes + shift, "k.", markersize=4, clip_on=False)
            ax.set_yticks(codes, [literal(level) for level in self.levels])
            ax.set(xlabel="share", ylabel=literal(self.name))
        line.set_label("imputed, in each copy")
        legend_above(ax)
