"""A model's table, as the missing values of one column are taken to differ from the imputed."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sksmi._analysis.analysis import Analysis
from sksmi._analysis.chosen import fingerprint, follows_selection
from sksmi._analysis.estimators import check_subclass, read_estimator
from sksmi._checks.imputations import check_inference
from sksmi._data.imputed_data import ImputedData
from sksmi._data.matching import in_row_order
from sksmi._data.tables import as_vector
from sksmi._formula.coder import Coder
from sksmi._layouts.imputations import read_data
from sksmi._limits import MAX_SETTINGS
from sksmi._options import check_length, check_probability, listing, one_seed
from sksmi._pooling.by_engine import fit_exactly
from sksmi._pooling.estimator import PooledEstimator
from sksmi._prepare.prepare import Shifts
from sksmi._regression.data import require_outcome
from sksmi._regression.exact import NoTableError
from sksmi._typing import Array, ColumnName, Data, Vector
from sksmi._warnings import each_warning_once, emit
from sksmi.inference._effects import check_pooled_estimator


@each_warning_once()
def sensitivity(
    estimator: PooledEstimator,
    X: Data,
    y: Vector = None,
    *,
    column: ColumnName,
    shifts: Sequence[float],
    where: Vector = None,
    confidence_level: float = 0.95,
    sample_weight: Vector = None,
    offset: Vector = None,
) -> pd.DataFrame:
    """Return the estimator's table with the imputed values of a column shifted by each amount.

    Imputing assumes that values are missing at random, which the data cannot check. This shows
    how far they must depart from that to change a conclusion. Every shift starts from the same
    draws, so a shift of zero gives the ordinary table. Derived columns follow the shifted one.

    Parameters
    ----------
    estimator : PooledEstimator
        Fitted or not, of a model that has a table of coefficients. Its imputer must be a
        `sksmi.MultipleImputer`, or None. A fitted one keeps the seed that it had.
    X : table of shape (n_samples, n_features)
        One table, with its missing values.
    y : array-like of shape (n_samples,) or column name, default=None
        The outcome, unless the formula has a left side. A survival outcome is a pair of
        column names ``(time, event)``, or a structured array.
    column : column name
        The column to shift: a number, or a column of two values. It may be the outcome, if that
        is a column of X.
    shifts : sequence of float
        The amounts to add. For a number they are in its own units, and its draws stop at their
        bounds. For a column of two values they are in the log odds of the second, or of the
        model's event if it is the outcome.
    where : array-like of bool of shape (n_samples,) or column name, default=None
        Shift only the missing values in these rows, such as those of a trial's treated arm.
    confidence_level : float, default=0.95
        The coverage of the confidence intervals, between 0 and 1.
    sample_weight : array-like of shape (n_samples,) or column name, default=None
        The weight of each row: a count, or with robust errors or a design, a sampling weight.
    offset : array-like of shape (n_samples,) or column name, default=None
        A known part of the linear predictor, such as the logarithm of an exposure.

    Returns
    -------
    DataFrame
        Indexed by shift and term, with the columns of `sksmi.PooledEstimator.summary`.

    See Also
    --------
    sksmi.plotting.SensitivityDisplay : Plot one coefficient, with its tipping point.

    Notes
    -----
    The draws of other columns stay as they were. A positive column that enters a function, or is a
    gamma model's y, stops at its smallest value rather than at zero, with a warning if it gets
    there. To shift an outcome such as ``np.log(y)``, compute that column beforehand.

    References
    ----------
    .. [1] D. B. Rubin, "Multiple Imputation for Nonresponse in Surveys", Wiley, 1987.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from sklearn.linear_model import LinearRegression
    >>> from sksmi import PooledEstimator
    >>> from sksmi.inference import sensitivity
    >>> trial = pd.DataFrame({"arm": np.arange(200) % 2})
    >>> trial["gain"] = trial["arm"] + np.random.default_rng(0).normal(size=200)
    >>> trial.loc[:79, "gain"] = np.nan
    >>> model = PooledEstimator(LinearRegression(), formula="gain ~ arm", random_state=0)
    >>> table = sensitivity(model, trial, column="gain", shifts=[0, -3], where=trial["arm"] == 1)
    >>> (table.xs("arm", level="term")["pvalue"] < 0.05).tolist()
    [True, False]
    """
    check_pooled_estimator(estimator, sample_weight, offset)
    read_estimator(estimator.estimator)  # refuses a model that has no table
    emit(check_subclass(estimator.estimator, ["fit"]))
    check_probability("confidence_level", confidence_level)
    shift_index = _read_shifts(shifts)
    model = estimator._clone_for_refit()
    given = model._read_analysis(X, y, sample_weight, offset)
    if given.m > 1:
        raise ValueError(
            "sensitivity shifts an imputer's own draws, so it cannot take imputed data sets. Pass "
            "the table with its missing values, and any MultipleImputer as the estimator's "
            "imputer=."
        )
    require_outcome(given.with_placeholders())
    [column] = given.X.resolve_any([column], "column")
    mask = np.ones(len(given.X), dtype=bool)
    if where is not None:
        mask = _read_where(where, read_data(X))[given.table_rows]
    _check_has_missing(given.X, column, mask)

    seed = one_seed(model.random_state)
    analyses = model._prepare(given, seed, Shifts(column, shift_index.tolist(), mask)).shifted
    is_after_selection = follows_selection(given, estimator.formula, fingerprint(given))
    tables = [_fit_table(analysis, confidence_level, is_after_selection) for analysis in analyses]
    frame = pd.concat(tables, keys=shift_index)
    frame.attrs = tables[0].attrs | {"column": column}
    frame.attrs.pop("n_events", None)  # which a shift of the outcome changes
    return frame


def _read_shifts(shifts: ArrayLike) -> pd.Index:
    check_length("shifts", shifts, MAX_SETTINGS)
    index = pd.Index(np.ravel(shifts), name="shift")
    is_numeric = index.dtype.kind in "iuf"
    if not (len(index) and is_numeric and np.isfinite(index).all() and index.is_unique):
        raise ValueError(f"shifts must be distinct finite numbers; got [{listing(index)}].")
    return index


def _read_where(where: Vector, X: ImputedData) -> Array:
    """Return the parameter ``where`` as one boolean for each row of X."""
    if isinstance(where, str):
        where = X.column(X.resolve_any(where, "where")[0]).stacked([0])
    where = as_vector(where)
    if where.shape != (len(X),):
        raise ValueError(
            f"where has shape {where.shape}, but X has {len(X)} rows. Pass True or False for each."
        )
    mask = np.asarray(in_row_order(where, "where", X))
    if pd.isna(mask).any() or not np.isin(mask, [0, 1]).all():
        raise ValueError(
            "where must be True or False in every row, as in table['arm'] == 'treated'; it holds "
            f"{listing(pd.unique(mask), 4)}."
        )
    return mask.astype(bool)


def _check_has_missing(X: ImputedData, column: ColumnName, mask: Array) -> None:
    """Refuse a column that has no missing value to shift in the rows of the mask."""
    variable = X.column(column)
    if not variable.has_missing:
        incomplete = [
            name for name, other in (X.variables | X.carried).items() if other.has_missing
        ]
        fix = (
            f"Choose one of {listing(incomplete)}." if incomplete else "Pass the incomplete table."
        )
        raise ValueError(f"{column!r} has no missing values, so there is nothing to shift. {fix}")
    if not variable.is_missing(variable.values[mask]).any():
        raise ValueError(
            f"{column!r} has no missing values in the rows of where, so there is nothing to shift. "
            "Check the mask."
        )


def _fit_table(
    analysis: Analysis, confidence_level: float, is_after_selection: bool
) -> pd.DataFrame:
    """Fit the model on the imputations for one shift, and return its table of coefficients."""
    try:
        fit = fit_exactly(analysis)
        table = fit.require_table()
    except NoTableError as error:
        raise ValueError(f"There is no table of coefficients. {error}") from None
    emit([*check_inference(analysis, "table"), *fit.warnings])
    frame = replace(table, selected=is_after_selection).frame(confidence_level, exponentiate=False)
    frame.attrs["coefficients"] = _coefficients_by_name(fit.encoding.coder)
    return frame


def _coefficients_by_name(coder: Coder) -> dict[ColumnName, list[str]]:
    """Return the coefficients of each term, and of each column that is no term by itself."""
    of_column: dict[ColumnName, list[str]] = {}
    for term, columns in coder.sources.items():
        for column in columns:
            of_column.setdefault(column, []).extend(coder.labels[term])
    return of_column | coder.labels
