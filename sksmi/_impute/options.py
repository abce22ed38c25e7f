"""The imputer's parameters, checked, and what they say of each column."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np

from sksmi._data.imputed_data import ImputedData
from sksmi._data.kinds import Kind, kind_of
from sksmi._impute.derived import Functions
from sksmi._impute.encode.coding import CATEGORICAL, NUMERIC_METHODS, Bounds
from sksmi._limits import MAX_IMPUTATIONS, check_limit
from sksmi._options import check_flag, check_integer, check_option
from sksmi._typing import ColumnName, Columns, Estimator, Seed

_METHODS = ("auto", *NUMERIC_METHODS)


@dataclass(frozen=True)
class Options:
    """The parameters of `MultipleImputer`, which describes them, but for the model and formula."""

    n_imputations: int
    method: str | Mapping[ColumnName, str]
    estimator: Estimator
    categorical: Columns
    derived: Functions | None
    cluster: Columns
    time: ColumnName | None
    balance: bool | str
    output: str
    bounds: Mapping[ColumnName, tuple[float | None, float | None]] | None
    passthrough: Columns
    add_indicator: bool
    max_predictors: int | None
    max_iter: int
    n_jobs: int | None
    random_state: Seed
    verbose: int

    def __post_init__(self) -> None:
        check_integer("n_imputations", self.n_imputations, 2)
        check_limit("imputations", self.n_imputations, MAX_IMPUTATIONS, "Lower n_imputations.")
        check_integer("max_iter", self.max_iter, 1)
        check_flag("add_indicator", self.add_indicator)
        if not isinstance(self.balance, bool | np.bool_) and self.balance != "auto":
            raise ValueError(f"balance must be 'auto', True or False; got {self.balance!r}.")
        check_option("output", self.output, ("copies", "mean"))
        if self.max_predictors is not None:
            check_integer("max_predictors", self.max_predictors, 1)

    @property
    def derived_names(self) -> Collection[ColumnName]:
        return self.derived or ()

    @property
    def default_method(self) -> str:
        """The method of the numeric columns that no mapping names."""
        method = "auto" if isinstance(self.method, Mapping) else self.method
        check_option("method", method, _METHODS)
        return "bootstrap" if self.method == "auto" and self.estimator is not None else method

    def methods(self, X: ImputedData) -> dict[ColumnName, str]:
        """Return the methods of those columns that do not take the default."""
        by_column = self._chosen_methods(X)
        declared = _resolve(X, self.categorical, "categorical")
        for name, method in by_column.items():
            check_option(f"method[{name!r}]", method, (*_METHODS, CATEGORICAL))
            is_number = name not in declared and kind_of(X.column(name)) is Kind.NUMBER
            if method in NUMERIC_METHODS and not is_number:
                raise ValueError(
                    f"Column {name!r} is categorical, so method {method!r} cannot impute it. "
                    "Leave it out of the mapping."
                )
        uses_bootstrap = "bootstrap" in (self.default_method, *by_column.values())
        has_estimator = self.estimator is not None
        if uses_bootstrap != has_estimator:
            raise ValueError(
                "method='bootstrap' and estimator go together. Give a regressor as estimator "
                "and use 'bootstrap' for some column, or leave out both."
            )
        return by_column | dict.fromkeys(declared, CATEGORICAL)

    def with_chosen_method(self, X: ImputedData) -> list[ColumnName]:
        """Return the columns that ``method`` names. No guess overrules what it says of them."""
        return list(self._chosen_methods(X))

    def _chosen_methods(self, X: ImputedData) -> dict[ColumnName, str]:
        given = self.method if isinstance(self.method, Mapping) else {}
        return dict(zip(X.resolve_any(list(given), "method"), given.values(), strict=True))

    def passed_through(self, X: ImputedData) -> list[ColumnName]:
        return _resolve(X, self.passthrough, "passthrough")

    def clusters_in(self, X: ImputedData) -> list[ColumnName]:
        return _resolve(X, self.cluster, "cluster")

    @property
    def finds_time(self) -> bool:
        """True if the imputer is to look for a column of visits."""
        return isinstance(self.time, str) and self.time == "auto"

    def time_in(self, X: ImputedData) -> ColumnName | None:
        """Return the column or index level that ``time`` names, if it names one."""
        if self.time is None or self.finds_time:
            return None
        names = X.resolve_any(self.time, "time")
        if len(names) != 1:
            raise ValueError(f"time must name one column or index level; got {self.time!r}.")
        return names[0]

    def limits(self, X: ImputedData) -> dict[ColumnName, Bounds]:
        """Return the declared bounds of each column that has any."""
        given = {} if self.bounds is None else self.bounds
        if not isinstance(given, Mapping):
            raise ValueError(
                f"bounds must map columns to (low, high), as {{'age': (18, None)}}; got {given!r}."
            )
        if computed := [name for name in given if name in self.derived_names]:
            raise ValueError(
                f"Column {computed[0]!r} is derived, so it is never drawn and bounds cannot hold "
                "it. Bound its sources, or clip it in its function."
            )
        names = X.resolve_any(list(given), "bounds")
        return {
            name: _read_bounds(name, pair) for name, pair in zip(names, given.values(), strict=True)
        }


def _resolve(X: ImputedData, columns: Columns, parameter: str) -> list[ColumnName]:
    """Return the names of the columns that a parameter refers to. None refers to no column."""
    return [] if columns is None else X.resolve_any(columns, parameter)


def _read_bounds(name: ColumnName, pair: tuple[float | None, float | None]) -> Bounds:
    """Check a column's (low, high), and return it with infinities in the place of None."""
    ends = list(pair) if isinstance(pair, tuple | list | np.ndarray) else []
    if len(ends) == 2 and all(end is None or isinstance(end, Real) for end in ends):
        low = -np.inf if pair[0] is None else pair[0]
        high = np.inf if pair[1] is None else pair[1]
        if low < high:
            return float(low), float(high)
    raise ValueError(
        f"bounds[{name!r}] must be (low, high), with low below high and None for no bound; "
        f"got {pair!r}."
    )
