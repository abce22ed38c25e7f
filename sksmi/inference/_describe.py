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
from sksmi._data.imputed_data import ImputedData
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
_MIN_OBSERVED = 100
"""With fewer observed values of a column, a group must borrow from the others to impute it."""
_MIN_REPEATED = 0.2
"""A person's identifier repeats an earlier row's in more than this share of the rows."""
_MAX_REPEATED_WITHIN = 0.05
"""Less than this share of those repeats are within one visit."""
_HALF = 0.5 + np.array([-1e-12, 1e-12])
"""Weights that add up to one half, but for rounding, put the median between two values."""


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
    """Return each number's mean and each level's share, pooled by Rubin's rules.

    Parameters
    ----------
    X : Imputations, list of tables, array of shape (m, n_samples, n_features), or table
        The imputed data sets, or one table. A table with missing values is imputed first, from
        all its columns; and group by group, if each has enough rows. To describe the very
        imputations that a model was fitted on, pass those.
    columns : list of column names, default=None
        The columns to describe. By default all but ``by``, those that the weights and the design
        name, and those that could be in no model: dates, text identifiers and empty columns.
    by : column name, default=None
        Describe each of this column's levels apart, as a subpopulation of the design.
    sample_weight : array-like of shape (n_samples,) or column name, default=None
        The sampling weight of each row, or with ``cov="model"`` its count.
    cov : {"robust", "model"} or SurveyDesign, default="robust"
        Where the standard errors come from: a sandwich estimate for independent rows, the
        ordinary formula, or a design with clusters, strata or replicate weights.
    confidence_level : float, default=0.95
        The coverage of the confidence intervals, between 0 and 1.
    random_state : int, RandomState or Generator, default=None
        Seeds the imputer, if one is needed.

    Returns
    -------
    DataFrame
        Indexed by the level of ``by``, the column and its level, which is "" for a number. It has
        ``mean`` (a level's share), ``std_error``, ``ci_low``, ``ci_high``, a number's ``sd`` and
        ``median``, and ``missing``: the unweighted share of values that were imputed, or that
        differ between the imputations. With two groups, ``smd`` is the second's mean less the
        first's, over the root of their mean variance. A share's limits come from its log odds, so
        a share of 0 or 1 has none. The header, ``columns.name``, counts each group's rows.

    See Also
    --------
    sksmi.plotting.MissingnessDisplay : The patterns of missing values.

    Notes
    -----
    The levels of ``by`` are imputed apart if ``by`` is complete, and every level has 100 observed
    values of each described column. Otherwise they share one model, with the same slopes and
    spread. If the levels are visits, name the persons in ``cov``, and each visit is drawn from the
    others.

    Variances and medians are averaged over the imputations. A column of numeric codes is a number
    until it has the dtype ``category``. With a design, the means, their errors and ``sd`` agree to
    1e-7 with R's ``svymean`` and ``svyvar`` under ``mitools::MIcombine``. "robust" lacks their
    factor of n / (n − 1) in a mean's variance.

    Imputations know which values were imputed if they were made by this package, or read from a
    file that holds the incomplete original. Otherwise ``missing`` overlooks a category that was
    drawn alike in all of them.

    References
    ----------
    .. [1] D. B. Rubin, "Multiple Imputation for Nonresponse in Surveys", Wiley, 1987.

    Examples
    --------
    >>> import pandas as pd
    >>> from sksmi.inference import describe
    >>> imputations = [pd.DataFrame({"age": [30, 40, 50, last]}) for last in (40, 80)]
    >>> describe(imputations).loc[("age", ""), ["mean", "median", "missing"]].tolist()
    [45.0, 42.5, 0.25]
    """
    check_cov(cov)
    check_probability("confidence_level", confidence_level)
    if isinstance(by, list):
        raise ValueError(f"by takes one column; got {by}. Join several into one column of labels.")
    data = read_data(X)
    given = read_analysis(data, sample_weight=sample_weight, cov=cov)
    emit(check_table(given))
    _warn_of_empty_rows(data)
    grouping = [] if by is None else given.X.resolve_any([by], "by")
    unusable = [name for name, variable in given.X.variables.items() if not is_usable(variable)]
    names = _choose_columns(given.X, columns, excluded=[*grouping, *unusable])
    left_out = {name: given.X.column(name) for name in unusable if name not in names}
    emit(check_left_out_columns(left_out))
    given = replace(given, X=given.X.set_aside(unusable))  # which the imputer would refuse

    # Imputing adds no level, so the rows of the result are known beforehand.
    quantities = [quantity for name in names for quantity in _list_quantities(given.X, name)]
    groups: dict[Hashable, _Group] = {}
    m = 1
    parts = _split_for_imputing(given, grouping, names)
    for seed, part in enumerate(parts, start=one_seed(random_state)):
        analysis = _impute(part, [*grouping, *names], seed)
        m = max(m, analysis.m)
        groups |= _make_groups(analysis, grouping)

    rows = [group.summarise(q, confidence_level) for group in groups.values() for q in quantities]
    keys = [(label, q.column, q.level) for label in groups for q in quantities]
    index = _unsorted_index(keys, [by, "column", "level"])
    frame = pd.DataFrame(rows, index if grouping else index.droplevel(0), _COLUMNS)
    emit(check_unobserved_groups(dict(zip(keys, frame["missing"], strict=True)), by))
    if len(groups) == 2:
        frame["smd"] = np.tile(_standardised_differences(frame, quantities), 2)
    sizes = " + ".join(f"{group.size:,}" for group in groups.values())
    frame.columns.name = f"{sizes} rows, {m} imputations" if m > 1 else f"{sizes} rows"
    frame.attrs["confidence_level"] = confidence_level
    return frame


def _warn_of_empty_rows(X: ImputedData) -> None:
    """Warn that rows without any value are left out, unless they are all at the table's end."""
    missing = [variable.is_missing(variable.values) for variable in X.variables.values()]
    is_empty = np.all(missing, axis=0)
    if X.m == 1 and np.any(is_empty[:-1] & ~is_empty[1:]):
        message = (
            f"{is_empty.sum()} rows in which every column is missing are left out, and do not "
            "count as missing. If they are units, pass the whole table, and choose with columns=."
        )
        emit([SMIWarning(message)])


def _choose_columns(
    X: ImputedData, columns: Columns, excluded: list[ColumnName]
) -> list[ColumnName]:
    """Return the columns that the user named, or by default all but the ``excluded``."""
    if columns is None:
        columns = [name for name in X.names if name not in excluded]
    names = X.resolve_any(columns, "columns")
    if not names:
        raise ValueError("There is no column to describe. Name numbers or categories in columns.")
    return names


def _split_for_imputing(
    given: Analysis, grouping: list[ColumnName], names: list[ColumnName]
) -> list[Analysis]:
    """Return each group's rows if all have enough observed values, and else the whole table.

    One imputation model for all the groups would give them the same slopes and the same spread.
    """
    X = given.X
    needs_imputing = X.m == 1 and any(X.column(name).has_missing for name in names)
    if not (grouping and needs_imputing) or X.column(grouping[0]).has_missing:
        return [given]
    group_codes = as_categories(X.column(grouping[0]), grouping[0], is_declared=True).values
    all_names = [*X.names, *readable_beside(X)]
    if any(_identifies_persons(X.column(name), group_codes) for name in all_names):
        return [given]  # the groups are visits, each of which is imputed from the others
    parts = []
    for code in np.unique(group_codes):
        part = given.take(np.flatnonzero(group_codes == code))
        too_sparse = [
            name
            for name, variable in part.X.variables.items()
            if np.sum(~variable.is_missing(variable.values)) < _MIN_OBSERVED
            or not is_usable(variable)
        ]
        if set(too_sparse) & {*names, *grouping}:
            return [given]
        parts.append(replace(part, X=part.X.set_aside(too_sparse)))
    return parts


def _identifies_persons(column: Variable, group_codes: Array) -> bool:
    """Return True if a column's values recur across the groups, but hardly ever within one."""
    pairs = pd.DataFrame({"value": column.values, "group": group_codes})
    repeated = pairs.duplicated("value").mean()
    repeated_within = pairs.duplicated().mean()
    return bool(repeated > _MIN_REPEATED and repeated_within < _MAX_REPEATED_WITHIN * repeated)


def _impute(given: Analysis, required: list[ColumnName], seed: int) -> Analysis:
    """Impute the table with the default imputer, if a required column has missing values."""
    analysis = prepare(
        given,
        imputer=None,
        seed=seed,
        workers=Workers(),
        validate_before_imputing=lambda filled, m: filled.check_complete(required),
        required_columns=required,
    ).analysis
    analysis.check_complete(required)
    return analysis


class _Quantity(NamedTuple):
    """What one row of the table averages: a number, or the indicator of a category's level."""

    column: ColumnName
    level: Hashable
    is_share: bool

    def values(self, X: ImputedData) -> Array:
        """Return the number or the indicator, with shape (m, rows)."""
        variable = X.column(self.column)
        if not self.is_share:
            return _to_array(variable.numeric(repr(self.column)))
        coded = variable.categorical()
        assert coded.levels is not None
        is_level = np.array([level == self.level for level in coded.levels], dtype=float)
        return is_level[_to_array(coded)]


def _list_quantities(X: ImputedData, name: ColumnName) -> list[_Quantity]:
    variable = X.column(name)
    if kind_of(variable) is Kind.NUMBER:
        return [_Quantity(name, "", is_share=False)]
    levels = as_categories(variable, name).used_levels
    return [_Quantity(name, level, is_share=True) for level in levels]


def _to_array(variable: Variable) -> Array:
    """Return a column's numbers or codes, with shape (m, rows)."""
    return np.array([variable.encoded(i) for i in range(len(variable.draws))])


def _from_array(values: Array) -> Variable:
    return Variable.from_encoded(list(values), levels=None, dtype=values.dtype)


class _Group:
    """A subpopulation, which keeps the whole design.

    ``is_member`` has the shape (m, rows), since the members may differ between the imputations.
    ``suffix``, such as " with arm = 1", names the group in warnings.
    """

    def __init__(self, analysis: Analysis, is_member: Array, suffix: str) -> None:
        self._analysis = analysis
        self._suffix = suffix
        self._weights = is_member * _to_array(analysis.weight_or_ones)
        self._units = self._weights if analysis.weights_are_counts else self._weights > 0
        """How many members each row counts as."""
        self.size = round(self._units.sum() / analysis.m)

    def summarise(self, quantity: _Quantity, confidence_level: float) -> dict[str, float]:
        """Return the group's row of the table for one quantity."""
        if not self._weights.any(axis=1).all():
            self._warn_no_std_errors(
                "Some imputation has no such row. Merge it with another group."
            )
            return {}
        values = quantity.values(self._analysis.X)
        sizes = self._units.sum(axis=1)
        means = np.average(values, axis=1, weights=self._weights)
        std_error, df = self._std_error(values)
        bounds = SHARE if quantity.is_share else UNBOUNDED
        imputed_rows = self._analysis.X.column(quantity.column).imputed_rows
        row = {
            "mean": means.mean(),
            "std_error": std_error,
            **limits(means.mean(), std_error, df, confidence_level, bounds),
            "missing": self._units[:, imputed_rows].sum() / sizes.sum(),
        }
        if not quantity.is_share:
            squares = np.average((values - means[:, None]) ** 2, axis=1, weights=self._weights)
            variances = squares * sizes / np.where(sizes > 1, sizes - 1, np.nan)
            row["sd"] = np.sqrt(variances.mean())
            row["median"] = np.mean(list(map(_weighted_median, values, self._weights)))
        return row

    def _std_error(self, values: Array) -> tuple[float, float]:
        """Return the pooled mean's standard error and degrees of freedom."""
        if self._units.sum(axis=1).min() < 2:
            self._warn_no_std_errors("It takes at least two rows. Merge it with another group.")
            return np.nan, np.nan
        of_members = values[self._weights > 0]
        if of_members.min() == of_members.max():
            return 0.0, np.inf
        fit = ExactFit(self._mean_model(values - of_members.mean()))  # centred, to keep the digits
        if fit.table is None:
            self._warn_no_std_errors(fit.refusal)
            return np.nan, np.nan
        emit(fit.warnings)
        return fit.table.pooled.std_error.item(), fit.table.pooled.df.item()

    def _mean_model(self, values: Array) -> Analysis:
        """Return the weighted regression of the values on a column of ones."""
        X = self._analysis.X
        # The model's warnings call the column by this name.
        ones = {f"the means{self._suffix}": Variable.shared(np.ones(len(X)), X.m)}
        analysis = replace(
            self._analysis,
            X=X.replace(variables=ones, carried=self._analysis.columns_for(Role.REPLICATES)),
            vectors={"y": _from_array(values), "sample_weight": _from_array(self._weights)},
            estimator=LinearRegression(fit_intercept=False),
        )
        members = np.flatnonzero(self._weights.any(axis=0))
        return analysis.take(members if len(members) > 1 else np.arange(len(X)))

    def _warn_no_std_errors(self, reason: str) -> None:
        message = f"The means{self._suffix} have no standard errors, which are NaN. {reason}"
        emit([SMIWarning(message)])


def _make_groups(analysis: Analysis, grouping: list[ColumnName]) -> dict[Hashable, _Group]:
    """Return a group for each level of the grouping column, or one group of all the rows."""
    if not grouping:
        return {"": _Group(analysis, np.ones((analysis.m, len(analysis.X)), dtype=bool), "")}
    [name] = grouping
    coded = as_categories(analysis.X.column(name), name, is_declared=True)
    codes = _to_array(coded)
    return {
        level: _Group(analysis, codes == code, f" with {name} = {level}")
        for code, level in enumerate(coded.used_levels)
    }


def _weighted_median(values: Array, weights: Array) -> float:
    rows = np.flatnonzero(weights > 0)
    rows = rows[np.argsort(values[rows])]
    cumulative = np.cumsum(weights[rows])
    return values[rows[np.searchsorted(cumulative / cumulative[-1], _HALF)]].mean()


def _standardised_differences(frame: pd.DataFrame, quantities: list[_Quantity]) -> Array:
    """Return the second group's means less the first's, over the root of their mean variance."""
    means = frame["mean"].to_numpy().reshape(2, -1)
    sds = frame["sd"].to_numpy().reshape(2, -1)
    is_share = [quantity.is_share for quantity in quantities]
    variances = np.where(is_share, means * (1 - means), sds**2)
    with np.errstate(divide="ignore", invalid="ignore"):  # a column may be constant in each group
        return (means[1] - means[0]) / np.sqrt(variances.mean(axis=0))


def _unsorted_index(keys: Sequence[tuple[Hashable, ...]], names: list[Hashable]) -> pd.MultiIndex:
    """Return an index whose levels are in order of appearance.

    pandas would sort the levels, and then warn at each look-up that the index is not sorted.
    """
    all_codes = []
    all_levels = []
    for labels in zip(*keys, strict=True):
        # To pandas, True and 1 are one label. The number then stands for both.
        numbers = {label: label for label in labels if not isinstance(label, bool)}
        respelt = [numbers.get(label, label) for label in labels]
        codes, levels = pd.Index(respelt, dtype=object, tupleize_cols=False).factorize()
        all_codes.append(codes)
        all_levels.append(levels.astype(bool) if levels.inferred_type == "boolean" else levels)
    return pd.MultiIndex(all_levels, all_codes, names=names)
