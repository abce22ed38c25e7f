"""A model's table, as the missing values of one column are taken to differ from the imputed."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sksmi._analysis.analysis import Analysis
from sksmi._analysis.chosen import fingerprint, follows_selection
from sksmi._analysis.estimators import doubts_about_subclass, read_estimator
from sksmi._checks.inference import check_inference
from sksmi._data.copies import Copies
from sksmi._data.matching import in_row_order
from sksmi._data.tables import as_vector
from sksmi._layouts.imputations import read_data
from sksmi._options import check_probability, listing, one_seed
from sksmi._pooling.by_engine import fit_exactly
from sksmi._pooling.estimator import PooledEstimator
from sksmi._prepare.prepare import Shifts
from sksmi._regression.data import require_outcome
from sksmi._regression.exact import NoTableError
from sksmi._typing import Array, ColumnName, Data, Vector
from sksmi._warnings import each_warning_once, emit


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
        Fitted or not, of a model that has a table. Its imputer must be a `MultipleImputer`, or
        None. A fitted one keeps the seed that it had.
    X, y, sample_weight, offset
        As for `PooledEstimator.fit`, but X must be one table with its holes.
    column : column name
        A number, or a column of two values. It may be the outcome, if that is a column of X.
    shifts : sequence of float
        For a number, in its own units; its draws stop at their bounds. For a column of two values,
        in the log odds of the second, or of the model's event if it is the outcome.
    where : boolean mask or column name, optional
        Shift only the holes in these rows, such as those of a trial's treated arm.
    confidence_level : float, default=0.95

    Returns
    -------
    DataFrame
        Indexed by shift and term, with the columns of `PooledEstimator.summary`.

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
    _check_estimator(estimator, sample_weight, offset)
    check_probability("confidence_level", confidence_level)
    index = _read_shifts(shifts)
    model = estimator._clone_for_refit()
    given = model._read_analysis(X, y, sample_weight, offset)
    if given.m > 1:
        raise ValueError(
            "sensitivity shifts an imputer's own draws, so it cannot take imputed copies. Pass the "
            "table with its holes, and any MultipleImputer as the estimator's imputer=."
        )
    require_outcome(given.with_stand_ins())
    [column] = given.X.resolve_any([column], "column")
    mask = np.ones(len(given.X), dtype=bool)
    if where is not None:
        mask = _read_mask(where, read_data(X))[given.table_rows]
    _check_missing(given.X, column, mask)
    seed = one_seed(model.random_state)
    completed = model._prepare(given, seed, Shifts(column, index.tolist(), mask)).shifted
    selected = follows_selection(given, estimator.formula, fingerprint(given))
    tables = [_table(analysis, confidence_level, selected) for analysis in completed]
    frame = pd.concat(tables, keys=index)
    frame.attrs = tables[0].attrs | {"column": column}
    frame.attrs.pop("n_events", None)  # which a shift of the outcome changes
    return frame


def _check_estimator(estimator: PooledEstimator, sample_weight: Vector, offset: Vector) -> None:
    if not isinstance(estimator, PooledEstimator):
        raise TypeError(
            f"estimator must be a PooledEstimator; got {type(estimator).__name__}. Wrap the model "
            "in one, with any imputer as its imputer=."
        )
    read_estimator(estimator.estimator)  # which refuses a model that has no table
    emit(doubts_about_subclass(estimator.estimator, ["fit"]))
    vectors = {"sample_weight": ("_has_weights", sample_weight), "offset": ("_has_offset", offset)}
    for name, (flag, vector) in vectors.items():
        if vector is None and getattr(estimator, flag, False):
            raise ValueError(f"The estimator was fitted with {name}. Pass {name}= here too.")


def _read_shifts(shifts: ArrayLike) -> pd.Index:
    index = pd.Index(np.ravel(shifts), name="shift")
    is_sound = index.dtype.kind in "iuf" and np.isfinite(index).all() and index.is_unique
    if index.empty or not is_sound:
        raise ValueError(f"shifts must be distinct finite numbers; got [{listing(index)}].")
    return index


def _read_mask(where: Vector, X: Copies) -> Array:
    if isinstance(where, str):
        where = X.column(X.resolve_any(where, "where")[0]).stacked([0])
    where = as_vector(where)
    if where.shape != (len(X),):
        raise ValueError(
            f"where has shape {where.shape}, but X has {len(X)} rows. Pass True or False for each."
        )
    cells = np.asarray(in_row_order(where, "where", X))
    if pd.isna(cells).any() or not np.isin(cells, [0, 1]).all():
        raise ValueError(
            "where must be True or False in every row, as in table['arm'] == 'treated'; it holds "
            f"{listing(pd.unique(cells), 4)}."
        )
    return cells.astype(bool)


def _check_missing(X: Copies, column: ColumnName, mask: Array) -> None:
    variable = X.column(column)
    if not variable.has_missing:
        others = [name for name, v in (X.variables | X.carried).items() if v.has_missing]
        fix = f"Choose one of {listing(others)}." if others else "Pass the table with its holes."
        raise ValueError(f"{column!r} has no missing values, so there is nothing to shift. {fix}")
    if not variable.is_missing(variable.values[mask]).any():
        raise ValueError(
            f"{column!r} has no missing values in the rows of where, so there is nothing to shift. "
            "Check the mask."
        )


def _table(analysis: Analysis, confidence_level: float, selected: bool) -> pd.DataFrame:
    try:
        fit = fit_exactly(analysis)
        table = fit.require_table()
    except NoTableError as error:
        raise ValueError(f"There is no table of coefficients. {error}") from None
    emit([*check_inference(analysis, "table"), *fit.doubts])
    return replace(table, selected=selected).frame(confidence_level, exponentiate=False)
