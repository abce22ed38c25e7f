"""The patterns of a table's holes."""

from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from sksmi._data.holes import holes
from sksmi._data.kinds import as_categories
from sksmi._layouts.imputations import read_data
from sksmi._typing import ColumnName, Data
from sksmi.plotting._display import Display, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PATTERNS, _MOST_COLUMNS = 20, 30
"""More than these could not be read in one figure. The frame has them all."""


class MissingnessDisplay(Display):
    """The commonest patterns of holes, one in each row of a grid. A dark cell is missing.

    Parameters
    ----------
    patterns : DataFrame
        One row for each pattern, the commonest first. It has a boolean for each incomplete column,
        True where that is missing, and last the ``count`` of rows (``count_`` if a column has that
        name). With ``by``, it is indexed by group.
    """

    def __init__(self, patterns: pd.DataFrame) -> None:
        self.patterns = patterns

    @classmethod
    def from_data(cls, X: Data, *, by: ColumnName | None = None, ax: "Axes | None" = None) -> Self:
        """Plot the holes of one table, or the imputed cells of copies.

        If the copies do not know which cells were imputed, those that differ between them count.
        With ``by``, each of its levels has its own patterns, and so have the rows that lack it.
        """
        data = read_data(X)
        gaps = {name: holes(variable) for name, variable in data.variables.items()}
        gaps = {name: marks for name, marks in gaps.items() if marks.any()}
        groups, labels = np.zeros(len(data), dtype=int), []
        if by is not None:
            [by] = data.resolve_any([by], "by")
            coded = as_categories(data.column(by), by, meant=True)
            labels = [*coded.used_levels, np.nan]
            groups = np.where(holes(data.column(by)), len(labels) - 1, coded.values)
        # Packed into bytes, even wide tables are quick to sort.
        marks = np.array(list(gaps.values()), dtype=bool).reshape(len(gaps), len(data)).T
        keys = np.column_stack([groups, np.packbits(marks, axis=1)])
        _, rows, counts = np.unique(keys, axis=0, return_index=True, return_counts=True)
        order = np.lexsort((-counts, groups[rows]))
        rows, names = rows[order], pd.Index(list(gaps), dtype=object, tupleize_cols=False)
        patterns = pd.DataFrame(marks[rows], columns=names)
        patterns["count_" if "count" in gaps else "count"] = counts[order]
        if by is not None:
            patterns.index = pd.Index([labels[group] for group in groups[rows]], name=by)
        return cls(patterns).plot(ax)

    def _draw(self, ax: "Axes") -> None:
        patterns, by = self.patterns, self.patterns.index.name
        marks, counts = patterns.iloc[:, :-1].to_numpy(bool), patterns.iloc[:, -1].to_numpy()
        groups = np.zeros(len(patterns), dtype=int)
        if by is not None:
            groups = patterns.index.factorize(use_na_sentinel=False)[0]
        ranks = pd.Series(groups).groupby(groups).cumcount()
        rows = np.flatnonzero(ranks < max(_MOST_PATTERNS // (groups.max() + 1), 1))
        shares = counts @ marks / counts.sum()
        columns = np.argsort(-shares, kind="stable")[:_MOST_COLUMNS]
        grid = marks[np.ix_(rows, columns)] if len(columns) else np.zeros((len(rows), 1))
        ax.pcolormesh(1.0 * grid, cmap="Greys", vmin=-0.15, vmax=1.3, edgecolors="white")
        names = [f"{literal(patterns.columns[j])} ({_percent(shares[j])})" for j in columns]
        ax.set_xticks(np.arange(len(columns)) + 0.5, names, rotation=45, ha="right")
        totals = np.bincount(groups, counts)[groups]
        sizes = [f"{counts[i]:,} ({_percent(counts[i] / totals[i])})" for i in rows]
        ax.set_yticks(np.arange(len(rows)) + 0.5, sizes)
        if by is not None:
            starts = np.unique(groups[rows], return_index=True)[1]
            ax.hlines(starts[1:], 0, grid.shape[1], color="black")
            middles = (starts + np.append(starts[1:], len(rows))) / 2
            levels = [literal(f"{by} = {level}") for level in patterns.index[rows[starts]]]
            ax.secondary_yaxis("right").set_yticks(middles, levels)
        ax.tick_params(length=0)
        ax.set(ylim=(len(rows), 0), ylabel="rows" + _part(len(rows), len(patterns), "patterns"))
        hidden = _part(len(columns), len(shares), "columns")
        ax.set_xlabel(f"dark cells are missing{hidden}" if len(columns) else "nothing is missing")


def _percent(share: float) -> str:
    return "<1%" if share < 0.01 else f"{share:.0%}"


def _part(shown: int, total: int, noun: str) -> str:
    return f" (the first {shown} of {total:,} {noun})" if shown < total else ""
