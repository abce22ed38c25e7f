"""The table of a sample's characteristics. Each mean is a linear model with one constant column."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression

from sksmi._analysis.analysis import Analysis, Role
from sksmi._analysis.design import Cov, check_cov
from sksmi._analysis.reader import read_analysis
from sksmi._checks.tables import check_left_out_columns, check_table, check_unobserved_groups
from sksmi._data.copies import Copies
from sksmi._data.kinds import Kind, as_categories, is_usable, kind_of
from sksmi._data.variable import Variable
from sksmi._impute.derived import readable_beside
from sksmi._layouts.imputations import read_data
from sksmi._options import check_probability, one_seed
from sksmi._parallel import Workers
from sksmi._prepare.prepare import prepare
from sksmi._regression.exact import ExactFit
from sksmi._typing import Array, ColumnName, Columns, Data, Seed, Vector
from sksmi._warnings import each_warning_once, emit
from sksmi.exceptions import SMIWarning
from sksmi.inference._ranges import SHARE, UNBOUNDED, limits

_COLUMNS = ["mean", "std_error", "ci_low", "ci_high", "sd", "median", "missing"]
_FEWEST_SEEN = 100
"""With fewer observed cells of a column, a group must borrow from the others to impute it."""
_RECURRING, _STRAY = 0.2, 0.05
"""A person's id recurs in over this share of the rows; and so rarely among those at one visit."""
_HALVES = 0.5 + np.array([-1e-12, 1e-12])
"""Weights that add up to one half but for rounding put the median between two values."""


@each_warning_once()
def describe(
    X: Data,
    *,
    columns: Columns = None,
    by: ColumnName | None = None,
    sample_weight: Vector = None,
    cov: Cov = "robust",
    confidence_level: float = 0.95,
    random_state: Seed = None,
) -> pd.DataFrame:
    """Return each number's mean and each level's share, pooled over the copies by Rubin's rules.

    Parameters
    ----------
    X : imputed copies, or one table
        A table with holes is imputed first, from all its columns; and group by group, if each has
        enough rows. To describe the very copies that a model was fitted on, pass those.
    columns : column names, optional
        By default all but ``by``, those that the weights and the design name, and those that
        could be in no model: dates, text identifiers and empty columns.
    by : column name, optional
        Describe each of its levels apart, as a subpopulation of the design.
    sample_weight : vector or column name, optional
    cov : {"robust", "model"} or SurveyDesign, default="robust"
        As for `PooledEstimator`. Weights that are counts need "model".
    confidence_level : float, default=0.95
    random_state : int, RandomState or Generator, optional
        Seeds the imputer, if one is needed.

    Returns
    -------
    DataFrame
        Indexed by the level of ``by``, the column and its level, which is "" for a number. It has
        ``mean`` (a level's share), ``std_error``, ``ci_low``, ``ci_high``, a number's ``sd`` and
        ``median``, and ``missing``: the unweighted share of cells that were imputed, or that differ
        between the copies. With two groups, ``smd`` is the second's mean less the first's, over
        the root of their mean variance. A share's limits come from its log odds, so a share of 0
        or 1 has none. The header, ``columns.name``, counts each group's rows.

    Examples
    --------
    >>> import pandas as pd
    >>> from sksmi.inference import describe
    >>> copies = [pd.DataFrame({"age": [30, 40, 50, last]}) for last in (40, 80)]
    >>> describe(copies).loc[("age", ""), ["mean", "median", "missing"]].tolist()
    [45.0, 42.5, 0.25]
    """
    check_cov(cov)
    check_probability("confidence_level", confidence_level)
    data = read_data(X)
    given = read_analysis(data, None, sample_weight, cov=cov)
    emit([*check_table(given), *_doubts_about_empty_rows(data)])
    if isinstance(by, list):
        raise ValueError(f"by takes one column; got {by}. Join several into one column of labels.")
    grouping = [] if by is None else given.X.resolve_any([by], "by")
    unusable = [name for name, variable in given.X.variables.items() if not is_usable(variable)]
    names = _described(given.X, columns, [*grouping, *unusable])
    emit(check_left_out_columns({n: given.X.column(n) for n in unusable if n not in names}))
    given = replace(given, X=given.X.setting_aside(unusable))  # which the imputer would refuse

    def check(analysis: Analysis, m: int) -> None:
        analysis.check_complete([*grouping, *names])

    # Imputing adds no level, so the rows of the result are known beforehand.
    quantities = [quantity for name in names for quantity in _quantities(given.X, name)]
    parts, m = _imputed_apart(given, grouping, names), 1
    groups: dict[Hashable, _Group] = {}
    for seed, part in enumerate(parts, one_seed(random_state)):
        analysis = prepare(
            part,
            None,
            seed,
            Workers(),
            validate_before_imputing=check,
            required_columns=[*grouping, *names],
        ).analysis
        check(analysis, analysis.m)
        m = max(m, analysis.m)
        groups |= _groups(analysis, grouping)
    rows = [group.summarise(q, confidence_level) for group in groups.values() for q in quantities]
    keys = [(label, q.column, q.level) for label in groups for q in quantities]
    index = _in_order(keys, [by, "column", "level"])
    frame = pd.DataFrame(rows, index if grouping else index.droplevel(0), _COLUMNS)
    emit(check_unobserved_groups(dict(zip(keys, frame["missing"], strict=True)), by))
    if len(groups) == 2:
        frame["smd"] = np.tile(_standardised_differences(frame, quantities), 2)
    header = [" + ".join(f"{group.size:,}" for group in groups.values()) + " rows"]
    header += [f"{m} imputations"] if m > 1 else []
    frame.columns.name = ", ".join(header)
    frame.attrs["confidence_level"] = confidence_level
    return frame


def _doubts_about_empty_rows(X: Copies) -> list[SMIWarning]:
    """The reader takes them for no units. That is plainly right only at the end of a file."""
    empty = np.all([v.is_missing(v.values) for v in X.variables.values()], axis=0)
    message = (
        f"{empty.sum()} rows in which every column is missing are left out, and do not count as "
        "missing. If they are units, pass the whole table, and choose with columns=."
    )
    return [SMIWarning(message)] if X.m == 1 and np.any(empty[:-1] & ~empty[1:]) else []


def _described(X: Copies, columns: Columns, spared: list[ColumnName]) -> list[ColumnName]:
    if columns is None:
        columns = [name for name in X.names if name not in spared]
    if not (names := X.resolve_any(columns, "columns")):
        raise ValueError("There is no column to describe. Name numbers or categories in columns.")
    return names


def _imputed_apart(
    given: Analysis, grouping: list[ColumnName], names: list[ColumnName]
) -> list[Analysis]:
    """Return each group's rows if all have enough observed cells, and else the whole table.

    One model for all would give the groups the same slopes and the same spread.
    """
    X = given.X
    has_holes = X.m == 1 and any(X.column(name).has_missing for name in names)
    if not (grouping and has_holes) or X.column(grouping[0]).has_missing:
        return [given]
    codes, parts = as_categories(X.column(grouping[0]), grouping[0], meant=True).values, []
    if any(_follows_persons(X.column(n), codes) for n in (*X.names, *readable_beside(X))):
        return [given]  # the groups are visits, each of which is drawn from the others
    for code in np.unique(codes):
        part = given.take(np.flatnonzero(codes == code))
        sparse = [
            name
            for name, v in part.X.variables.items()
            if np.sum(~v.is_missing(v.values)) < _FEWEST_SEEN or not is_usable(v)
        ]
        if set(sparse) & {*names, *grouping}:
            return [given]
        parts.append(replace(part, X=part.X.setting_aside(sparse)))
    return parts


def _follows_persons(column: Variable, groups: Array) -> bool:
    """Tell whether a column's values recur, as an id's do, but hardly ever within a group."""
    cells = pd.DataFrame({"value": column.values, "group": groups})
    across, within = cells.duplicated("value").mean(), cells.duplicated().mean()
    return bool(across > _RECURRING and within < _STRAY * across)


class _Quantity(NamedTuple):
    """A number, or the indicator of a category's level."""

    column: ColumnName
    level: Hashable
    is_share: bool

    def values(self, X: Copies) -> Array:
        """Return an array of shape (m, rows)."""
        column = X.column(self.column)
        if not self.is_share:
            return _of_copies(column.numeric(repr(self.column)))
        coded = column.categorical()
        assert coded.levels is not None
        is_level = np.array([own == self.level for own in coded.levels])
        return 1.0 * is_level[_of_copies(coded)]


def _of_copies(variable: Variable) -> Array:
    return np.array([variable.encoded(i) for i in range(len(variable.draws))])


def _as_variable(copies: Array) -> Variable:
    return Variable.from_encoded(list(copies), None, copies.dtype)


def _quantities(X: Copies, name: ColumnName) -> list[_Quantity]:
    column = X.column(name)
    if kind_of(column) is Kind.NUMBER:
        return [_Quantity(name, "", False)]
    return [_Quantity(name, level, True) for level in as_categories(column, name).used_levels]


class _Group:
    """A subpopulation, whose members may differ between the copies. It keeps the whole design."""

    def __init__(self, analysis: Analysis, is_member: Array, where: str) -> None:
        weight = analysis.sample_weight
        self._weights = is_member * (1.0 if weight is None else _of_copies(weight))
        self._units = self._weights if analysis.weights_are_counts else self._weights > 0
        self._analysis, self._where = analysis, where
        self.size = round(self._units.sum() / analysis.m)

    def summarise(self, quantity: _Quantity, confidence_level: float) -> dict[str, float]:
        if not self._weights.any(axis=1).all():
            self._warn("Some imputation has no such row.")
            return {}
        values, sizes = quantity.values(self._analysis.X), self._units.sum(axis=1)
        means = np.average(values, axis=1, weights=self._weights)
        std_error, df = self._std_error(values)
        row = {"mean": means.mean(), "std_error": std_error}
        within = SHARE if quantity.is_share else UNBOUNDED
        row |= limits(means.mean(), std_error, df, confidence_level, within)
        imputed = self._analysis.X.column(quantity.column).imputed_rows
        row["missing"] = self._units[:, imputed].sum() / sizes.sum()
        if not quantity.is_share:
            squares = np.average((values - means[:, None]) ** 2, axis=1, weights=self._weights)
            row["sd"] = np.sqrt(np.mean(squares * sizes / np.where(sizes > 1, sizes - 1, np.nan)))
            row["median"] = np.mean(list(map(_median, values, self._weights)))
        return row

    def _std_error(self, values: Array) -> tuple[float, float]:
        """Return the pooled mean's standard error and degrees of freedom."""
        if self._units.sum(axis=1).min() < 2:
            self._warn("It takes at least two rows.")
            return np.nan, np.nan
        inside = values[self._weights > 0]
        if inside.min() == inside.max():
            return 0.0, np.inf
        fit = ExactFit(self._model_of(values - inside.mean()))  # centred, to keep the digits
        if fit.table is None:
            self._warn(fit.refusal)
            return np.nan, np.nan
        emit(fit.doubts)
        return fit.table.pooled.std_error.item(), fit.table.pooled.df.item()

    def _model_of(self, values: Array) -> Analysis:
        X, rows = self._analysis.X, np.flatnonzero(self._weights.any(axis=0))
        # The engine's warnings call the column by this name.
        ones = {f"the means{self._where}": Variable.shared(np.ones(len(X)), X.m)}
        X = X.replace(variables=ones, carried=self._analysis.columns_for(Role.REPLICATES))
        vectors = {"y": _as_variable(values), "sample_weight": _as_variable(self._weights)}
        model = LinearRegression(fit_intercept=False)
        analysis = replace(self._analysis, X=X, vectors=vectors, estimator=model)
        return analysis.take(rows if len(rows) > 1 else np.arange(len(X)))

    def _warn(self, reason: str) -> None:
        emit(
            [SMIWarning(f"The means{self._where} have no standard errors, which are NaN. {reason}")]
        )


def _groups(analysis: Analysis, grouping: list[ColumnName]) -> dict[Hashable, _Group]:
    if not grouping:
        return {"": _Group(analysis, np.ones((analysis.m, len(analysis.X)), dtype=bool), "")}
    [name] = grouping
    coded = as_categories(analysis.X.column(name), name, meant=True)
    codes = _of_copies(coded)
    return {
        level: _Group(analysis, codes == code, f" with {name} = {level}")
        for code, level in enumerate(coded.used_levels)
    }


def _median(values: Array, weights: Array) -> float:
    values, weights = values[weights > 0], weights[weights > 0]
    order = np.argsort(values)
    passed = np.cumsum(weights[order])
    return values[order[np.searchsorted(passed / passed[-1], _HALVES)]].mean()


def _standardised_differences(frame: pd.DataFrame, quantities: list[_Quantity]) -> Array:
    means, sds = (frame[key].to_numpy().reshape(2, -1) for key in ("mean", "sd"))
    is_number = [not quantity.is_share for quantity in quantities]
    variances = np.where(is_number, sds**2, means * (1 - means))
    with np.errstate(divide="ignore", invalid="ignore"):  # a column may be constant in each group
        return (means[1] - means[0]) / np.sqrt(variances.mean(axis=0))


def _in_order(keys: Sequence[tuple[Hashable, ...]], names: list[Hashable]) -> pd.MultiIndex:
    """Number the labels as they come. pandas would sort them, and then warn at each look-up."""
    codes, levels = [], []
    for axis in zip(*keys, strict=True):
        # To pandas, True and 1 are one label. The number then stands for both.
        spelling = {label: label for label in axis if not isinstance(label, bool)}
        labels = [spelling.get(label, label) for label in axis]
        numbers, distinct = pd.Index(labels, dtype=object, tupleize_cols=False).factorize()
        codes.append(numbers)
        levels.append(distinct.astype(bool) if distinct.inferred_type == "boolean" else distinct)
    return pd.MultiIndex(levels, codes, names=names)
