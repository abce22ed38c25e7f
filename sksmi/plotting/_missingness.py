"""The patterns of a table's missing values."""

from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from sksmi._data.kinds import as_categories
from sksmi._data.missing_indicators import missing_mask_of
from sksmi._layouts.imputations import read_data
from sksmi._typing import Array, ColumnName, Data
from sksmi.plotting._display import Display, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More patterns or columns than these could not be read in one figure.
_MAX_PATTERNS = 20
_MAX_COLUMNS = 30


class MissingnessDisplay(Display):
    """The commonest patterns of missing values, one in each row of a grid. A dark cell is missing.

    Parameters
    ----------
    patterns : DataFrame
        One row for each pattern, the commonest first. It has a boolean for each incomplete column,
        True where that is missing, and last the ``count`` of rows (``count_`` if a column has that
        name). With ``by``, it is indexed by group.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The axes that were drawn on.
    figure_ : matplotlib Figure
        The figure that holds them.

    See Also
    --------
    sksmi.inference.describe : The share of missing values in each column, with its mean.

    Examples
    --------
    >>> import pandas as pd
    >>> from sksmi.plotting import MissingnessDisplay
    >>> table = pd.DataFrame({"age": [30, None, 50, 41], "bmi": [22, None, None, 25]})
    >>> MissingnessDisplay.from_data(table).patterns["count"].tolist()
    [2, 1, 1]
    """

    def __init__(self, patterns: pd.DataFrame) -> None:
        self.patterns = patterns

    @classmethod
    def from_data(cls, X: Data, *, by: ColumnName | None = None, ax: "Axes | None" = None) -> Self:
        """Plot the missing values of one table, or the imputed values of several imputations.

        Parameters
        ----------
        X : table, Imputations, list of tables, or array of shape (m, n_samples, n_features)
            If the imputations do not know which values were imputed, those that differ between
            them count.
        by : column name, default=None
            Give each of this column's levels its own patterns, and likewise the rows that lack it.
        ax : matplotlib Axes, default=None
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        MissingnessDisplay
            The display, whose ``patterns`` also has those that are not drawn.
        """
        data = read_data(X)
        masks = {name: missing_mask_of(variable) for name, variable in data.variables.items()}
        masks = {name: mask for name, mask in masks.items() if mask.any()}
        if by is None:
            return cls(_count_patterns(masks, np.zeros(len(data), dtype=int))[0]).plot(ax)
        [by] = data.resolve_any([by], "by")
        coded = as_categories(data.column(by), by, is_declared=True)
        labels = [*coded.used_levels, np.nan]
        group_of_row = np.where(missing_mask_of(data.column(by)), len(labels) - 1, coded.values)
        patterns, groups = _count_patterns(masks, group_of_row)
        patterns.index = pd.Index([labels[group] for group in groups], name=by)
        return cls(patterns).plot(ax)

    def _draw(self, ax: "Axes") -> None:
        """Draw each group's commonest patterns, in the columns that are most often missing."""
        patterns = self.patterns
        by = patterns.index.name
        is_missing = patterns.iloc[:, :-1].to_numpy(bool)
        counts = patterns.iloc[:, -1].to_numpy()
        groups = np.zeros(len(patterns), dtype=int)
        if by is not None:
            groups = patterns.index.factorize(use_na_sentinel=False)[0]
        rank_in_group = pd.Series(groups).groupby(groups).cumcount()
        rows = np.flatnonzero(rank_in_group < max(_MAX_PATTERNS // (groups.max() + 1), 1))
        missing_shares = counts @ is_missing / counts.sum()
        columns = np.argsort(-missing_shares, kind="stable")[:_MAX_COLUMNS]

        if len(columns):
            grid = is_missing[np.ix_(rows, columns)].astype(float)
            hidden = _note_of_part(len(columns), len(missing_shares), "columns")
            ax.set_xlabel(f"dark cells are missing{hidden}")
        else:
            grid = np.zeros((len(rows), 1))
            ax.set_xlabel("nothing is missing")
        ax.pcolormesh(grid, cmap="Greys", vmin=-0.15, vmax=1.3, edgecolors="white")
        names = [f"{literal(patterns.columns[j])} ({_percent(missing_shares[j])})" for j in columns]
        ax.set_xticks(np.arange(len(columns)) + 0.5, names, rotation=45, ha="right")
        group_sizes = np.bincount(groups, counts)[groups]
        sizes = [f"{counts[i]:,} ({_percent(counts[i] / group_sizes[i])})" for i in rows]
        ax.set_yticks(np.arange(len(rows)) + 0.5, sizes)
        if by is not None:
            starts = np.unique(groups[rows], return_index=True)[1]
            ax.hlines(starts[1:], 0, grid.shape[1], color="black")
            middles = (starts + np.append(starts[1:], len(rows))) / 2
            levels = [literal(f"{by} = {level}") for level in patterns.index[rows[starts]]]
            ax.secondary_yaxis("right").set_yticks(middles, levels)
        ax.tick_params(length=0)
        hidden = _note_of_part(len(rows), len(patterns), "patterns")
        ax.set(ylim=(len(rows), 0), ylabel=f"rows{hidden}")


def _count_patterns(
    masks: dict[ColumnName, Array], group_of_row: Array
) -> tuple[pd.DataFrame, Array]:
    """Count the rows with each pattern in each group. Return the patterns, and their groups."""
    shape = (len(masks), len(group_of_row))
    is_missing = np.array(list(masks.values()), dtype=bool).reshape(shape).T
    # Packed into bytes, even wide tables are quick to sort.
    keys = np.column_stack([group_of_row, np.packbits(is_missing, axis=1)])
    _, first_rows, counts = np.unique(keys, axis=0, return_index=True, return_counts=True)
    order = np.lexsort((-counts, group_of_row[first_rows]))
    rows = first_rows[order]
    names = pd.Index(list(masks), dtype=object, tupleize_cols=False)
    patterns = pd.DataFrame(is_missing[rows], columns=names)
    patterns["count_" if "count" in masks else "count"] = counts[order]
    return patterns, group_of_row[rows]


def _percent(share: float) -> str:
    return "<1%" if share < 0.01 else f"{share:.0%}"


def _note_of_part(n_shown: int, n_total: int, noun: str) -> str:
    return f" (the first {n_shown} of {n_total:,} {noun})" if n_shown < n_total else ""
