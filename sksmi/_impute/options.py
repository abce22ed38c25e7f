"""The imputer's parameters, checked, and what they say of each column."""

from collections.abc import Mapping
from dataclasses import dataclass

from sksmi._data.copies import Copies
from sksmi._data.kinds import Kind, kind_of
from sksmi._impute.coding import CATEGORICAL, NUMERIC_METHODS
from sksmi._impute.derived import Functions
from sksmi._limits import MAX_IMPUTATIONS, check_limit
from sksmi._options import check_integer, check_option
from sksmi._typing import ColumnName, Columns, Estimator, Seed

_METHODS = ("auto", *NUMERIC_METHODS)


@dataclass(frozen=True)
class Options:
    n_imputations: int
    method: str | Mapping[ColumnName, str]
    estimator: Estimator
    categorical: Columns
    derived: Functions | None
    max_predictors: int | None
    max_iter: int
    n_jobs: int | None
    random_state: Seed
    verbose: int

    def __post_init__(self) -> None:
        check_integer("n_imputations", self.n_imputations, 2)
        check_limit("imputations", self.n_imputations, MAX_IMPUTATIONS, "Lower n_imputations.")
        check_integer("max_iter", self.max_iter, 1)
        if self.max_predictors is not None:
            check_integer("max_predictors", self.max_predictors, 1)

    @property
    def default_method(self) -> str:
        method = "auto" if isinstance(self.method, Mapping) else self.method
        check_option("method", method, _METHODS)
        return "bootstrap" if self.method == "auto" and self.estimator is not None else method

    def methods(self, X: Copies) -> dict[ColumnName, str]:
        """Return the methods of those columns that do not take the default."""
        given = self.method if isinstance(self.method, Mapping) else {}
        by_column = dict(zip(X.resolve_any(list(given), "method"), given.values(), strict=True))
        declared = (
            [] if self.categorical is None else X.resolve_any(self.categorical, "categorical")
        )
        for name, method in by_column.items():
            check_option(f"method[{name!r}]", method, (*_METHODS, CATEGORICAL))
            is_number = name not in declared and kind_of(X.column(name)) is Kind.NUMBER
            if method in NUMERIC_METHODS and not is_number:
                raise ValueError(
                    f"Column {name!r} is categorical, so method {method!r} cannot impute it. "
                    "Leave it out of the mapping."
                )
        if ("bootstrap" in (self.default_method, *by_column.values())) != (
            self.estimator is not None
        ):
            raise ValueError(
                "method='bootstrap' and estimator go together. Give a regressor as estimator "
                "and use 'bootstrap' for some column, or leave out both."
            )
        return by_column | dict.fromkeys(declared, CATEGORICAL)
