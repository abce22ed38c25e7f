"""Average predictions with one column set to each of some values, and their contrasts."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from sksmi._analysis.analysis import Analysis, Role
from sksmi._analysis.chosen import same_rows
from sksmi._analysis.estimators import doubts_about_subclass
from sksmi._core.classical import rubins_rules
from sksmi._data.checks import check_finite
from sksmi._data.kinds import Kind, as_categories, kind_of, most_levels
from sksmi._data.levels import as_numbers, find_levels
from sksmi._data.variable import Variable
from sksmi._formula.formula import LOG_BASES, Formula
from sksmi._glm.families import LINEAR
from sksmi._impute.derived import compute
from sksmi._options import check_option, check_probability, listing
from sksmi._pooling.estimator import PooledEstimator
from sksmi._regression.averages import Averages
from sksmi._regression.exact import ExactFit
from sksmi._regression.table import CoefficientTable
from sksmi._typing import Array, ColumnName, Data, Vector
from sksmi._warnings import each_warning_once, emit
from sksmi.exceptions import SMIWarning
from sksmi.inference._dependents import dependents

_FEW_VALUES = 10
"""A number with no more values takes those; any other takes a grid over its central range."""
_GRID, _CENTRAL = 50, (0.05, 0.95)
_QUARTILES = (0, 0.25, 0.5, 0.75, 1)
_CURVED = r"np\.|\blog\w*\(|\*\*|\^|(?<![\w.])[\d.]+\s*/"
"""A left side with a function, a power or a reciprocal is not in the outcome's units."""
_UNKNOWN = SMIWarning(
    "Some effects depend on redundant coefficients, as when a combination of levels never occurs "
    "or another column repeats this one. They are NaN. Merge levels, or drop the other column."
)
_OTHER_ROWS = SMIWarning(
    "The estimator was fitted on other rows, and effects fits it again on these. To average over "
    "a part of the rows, pass them all, with by=. For a new fit, pass an unfitted estimator."
)


@each_warning_once()
def effects(
    estimator: PooledEstimator,
    X: Data,
    y: Vector = None,
    *,
    column: ColumnName,
    values: Sequence[object] | None = None,
    contrast: str | None = None,
    by: ColumnName | None = None,
    confidence_level: float = 0.95,
    sample_weight: Vector = None,
    offset: Vector = None,
) -> pd.DataFrame:
    """Return the average prediction with a column set to each value in every row.

    The variance comes from each copy's covariance by the delta method, with the rows held fixed.
    Probabilities are pooled as log odds, and ratios and the means of a log link as logarithms.

    Parameters
    ----------
    estimator : PooledEstimator
        Fitted or not, of a model that has a table. A clone of it is fitted on these arguments,
        with the seed that a fitted one had.
    X, y, sample_weight, offset
        As for `PooledEstimator.fit`. The average is weighted, and each row keeps its offset.
    column : column name
    values : sequence, optional
        By default a category's levels, a number's values if it has at most 10, or else 50 points
        from its 5th to its 95th percentile.
    contrast : {None, "difference", "ratio"}, default=None
        Against the first value, whose row stays. A Cox model predicts the log hazard, and its
        ratio is the exponential of the difference. Likewise, a linear model of a logarithm gives
        the ratio of geometric means.
    by : column name, optional
        Average within each of its levels; or, for a continuous number, within its quartiles.
    confidence_level : float, default=0.95

    Returns
    -------
    DataFrame
        Indexed by the level of ``by``, the value, and the class if there are more than two. It
        has ``estimate``, ``std_error`` (for a ratio, that of its logarithm), ``df``, ``ci_low``,
        ``ci_high`` and, with a contrast, ``pvalue``. ``attrs["scale"]`` says what the estimates
        are, and so does the header if the formula transforms the outcome.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import LogisticRegression
    >>> from sksmi import PooledEstimator
    >>> from sksmi.datasets import load_infant_care
    >>> from sksmi.inference import effects
    >>> model = PooledEstimator(LogisticRegression(C=np.inf), random_state=0)
    >>> table = effects(model, load_infant_care(), "survival", column="clinic", contrast="ratio")
    >>> bool(table.loc["B", "ci_high"] < 1)
    True
    """
    if not isinstance(estimator, PooledEstimator):
        raise TypeError(
            f"estimator must be a PooledEstimator; got {type(estimator).__name__}. Wrap the model "
            "in one; of a pipeline, pass that step, with the imputer as its imputer=."
        )
    if contrast is not None:
        check_option("contrast", contrast, ("difference", "ratio"))
    check_probability("confidence_level", confidence_level)
    pooled = estimator._clone_for_refit()
    analysis = pooled._fit(X, y, sample_weight, offset)
    _compare_fits(estimator, pooled)
    fit, table = pooled._with_table()
    emit(doubts_about_subclass(estimator.estimator, ["predict", "predict_proba"]))
    [column] = analysis.X.resolve_any([column], "column")
    derived = getattr(estimator.imputer, "derived", None) or {}
    derived = {name: f for name, f in derived.items() if name != column and analysis.X.has(name)}
    _check_column(analysis, column, derived)
    levels, settings = _settings(analysis, column, values)
    groups = None if by is None else _groups(analysis, by, column)
    averages, found = Averages(fit, analysis, [column, *derived], groups), []
    for variable in settings:
        changed = analysis.X.updated({column: variable})
        changed = changed.replace(container=changed.container.forgetting([column]))
        found.append(averages.at(changed.updated(compute(derived, changed))))
    # Axes: group, value, class, copy, and for a gradient the coefficient.
    estimates, gradients = (np.stack(own, axis=1) for own in zip(*found, strict=True))
    axes = [levels] if groups is None else [groups.levels.rename(by), levels]  # type: ignore[union-attr]
    axes += [pd.Index(fit.classes, name="class")] if estimates.shape[2] > 1 else []
    index = axes[0] if len(axes) == 1 else pd.MultiIndex.from_product(axes)
    table = replace(table, index=index, classes=table.classes if len(fit.classes) == 2 else ())
    formula = analysis.formula
    logarithm = formula.logarithm if formula and fit.likelihood == LINEAR else None
    is_geometric = logarithm is not None and contrast == "ratio"
    if logarithm is not None and is_geometric:
        estimates = LOG_BASES[logarithm] ** (estimates - estimates[:, :1])
        gradients = gradients * (np.log(LOG_BASES[logarithm]) * estimates)[..., None]
    frame = _pool(fit, table, estimates, gradients, contrast, confidence_level)
    frame.attrs |= {"column": column, "contrast": contrast, "quantity": fit.likelihood.quantity}
    frame.attrs["is_number"] = _is_number(analysis, column)
    frame.attrs["outcome"] = (analysis.formula and analysis.formula.left) or (
        y if isinstance(y, str) else "y"
    )
    _name_the_scale(frame, formula, is_geometric=is_geometric)
    return frame


def _name_the_scale(frame: pd.DataFrame, formula: Formula | None, *, is_geometric: bool) -> None:
    attrs, left = frame.attrs, formula.left if formula else ""
    scale = f"mean of {attrs['outcome']}" if attrs["quantity"] == "mean" else attrs["quantity"]
    if formula and is_geometric:
        inner = re.sub(r".*?log\w*\((.*)\).*", r"\1", re.sub(r"^I\((.*)\)$", r"\1", left))
        scale = f"geometric mean of {'1 + ' * (formula.logarithm == 'log1p')}{inner}"
    attrs["scale"] = scale
    if attrs["quantity"] != "mean" or not formula or all(f.is_column for f in formula.outcome):
        return
    frame.columns.name += f"; {scale}" + (f": {attrs['contrast']}" if attrs["contrast"] else "")
    if attrs["contrast"] == "ratio" and not is_geometric and re.search(_CURVED, left):
        message = (
            f"This is a ratio of the means of {left}, not of the outcome in its own units. For "
            "that, fit a log link such as GammaRegressor(alpha=0) to the outcome itself."
        )
        emit([SMIWarning(message)])


def _compare_fits(given: PooledEstimator, made: PooledEstimator) -> None:
    """The effects of a fitted estimator must be those of the model in its table."""
    if not hasattr(given, "imputer_"):
        return
    for name, flag in {"sample_weight": "_has_weights", "offset": "_has_offset"}.items():
        if getattr(given, flag) and not getattr(made, flag):
            raise ValueError(
                f"The estimator was fitted with {name}, and effects fits it again. Pass {name}= "
                "here too."
            )
    emit([_OTHER_ROWS] if not same_rows(given._rows, made._rows) else [])


def _check_column(analysis: Analysis, column: ColumnName, derived: Collection[ColumnName]) -> None:
    if column in analysis.roles.get(Role.STRATA, ()):
        raise ValueError(
            f"Each stratum has its own baseline hazard, so {column!r} has no effect to estimate. "
            "Make it a term in place of a stratum, or pass it as by=."
        )
    if column not in analysis.model_columns and not derived:
        raise ValueError(
            f"{column!r} is not in the model, so it has no effect. Choose one of "
            f"{listing(analysis.model_columns)}."
        )
    if stuck := [name for name in dependents(analysis, column) if name not in derived]:
        message = (
            f"{listing(stuck)} seems to be computed from {column!r}, but stays fixed while that "
            "moves, so this is only a part of its effect. Build such terms in the formula; after "
            "a selector, pass formula=selector.formula_ and the columns that it was given."
        )
        emit([SMIWarning(message)])


def _settings(
    analysis: Analysis, name: ColumnName, values: Sequence[object] | None
) -> tuple[pd.Index, Iterator[Variable]]:
    """Return the values, and the column with each of them in every row."""
    column = analysis.X.column(name)
    is_number, known = _is_number(analysis, name), column.used_levels
    if values is None and is_number and len(known) > _FEW_VALUES:
        low, high = _quantiles(analysis, column, _CENTRAL)
        values = np.linspace(low, high, _GRID).tolist()
    index = pd.Index(
        known if values is None else np.ravel(np.array(values, dtype=object)).tolist(), name=name
    )
    if is_number:
        cells, column = as_numbers(index), column.numeric(repr(name))
        is_bad = ~np.isfinite(cells)
    else:
        codes = find_levels(index, known)
        cells, is_bad = np.unique(column.cells())[codes], codes < 0
    if is_bad.any() or index.has_duplicates or index.empty:
        wanted = "finite numbers" if is_number else f"among {listing(known)}"
        raise ValueError(f"values must be distinct, and {wanted}; got {listing(index)}.")
    blank = column.imputation(0).repeated(analysis.m)
    return index, (replace(blank, values=np.full(len(analysis.X), cell)) for cell in cells)


def _quantiles(analysis: Analysis, column: Variable, shares: Sequence[float]) -> Array:
    every = [column.encoded(i) for i in range(analysis.m)]
    counts = 1 if analysis.counts is None else analysis.counts
    return np.quantile(np.repeat(every, counts, axis=1), shares)


def _is_number(analysis: Analysis, name: ColumnName) -> bool:
    declared = analysis.formula.categorical if analysis.formula else []
    return kind_of(analysis.X.column(name)) is Kind.NUMBER and name not in declared


def _groups(analysis: Analysis, by: ColumnName, column: ColumnName) -> Variable:
    [name] = analysis.X.resolve_any([by], "by")
    if name == column:
        raise ValueError("by must be another column than the one that is set.")
    check_finite(groups := analysis.X.column(name), repr(name), "those rows")
    if _is_number(analysis, name) and (count := len(groups.used_levels)) > _FEW_VALUES:
        numbers = groups.numeric(repr(name))
        copies = [numbers.encoded(i) for i in range(analysis.m)]
        if count > most_levels(len(analysis.X)) or any(len(set(c)) < count for c in copies):
            edges = _edges(_quantiles(analysis, numbers, _QUARTILES), np.unique(copies))
            bands = [pd.Series(pd.cut(c, edges, include_lowest=True)) for c in copies]
            groups = Variable.from_columns(bands, name)
    return as_categories(groups, name, meant=True)


def _edges(quartiles: Array, values: Array) -> Array:
    """A heap at either end that swallows a quartile, as zeros may, gets a band of its own."""
    below_top = [values[-2]] * int(quartiles[-2] == quartiles[-1])
    above_bottom = [(values[0] + values[1]) / 2] * int(quartiles[0] == quartiles[1])
    return np.unique([*quartiles, *below_top, *above_bottom])


def _pool(
    fit: ExactFit,
    table: CoefficientTable,
    estimates: Array,
    gradients: Array,
    contrast: str | None,
    confidence_level: float,
) -> pd.DataFrame:
    quantity, is_share = fit.likelihood.quantity, len(fit.classes) > 0
    on_logs = contrast == "ratio" or (
        contrast is None and getattr(fit.likelihood, "log_link", False)
    )
    if on_logs and not fit.baselines:
        if np.any(estimates <= 0):
            raise ValueError(
                f"Some {quantity} is not positive, so it has no ratio. Use contrast='difference'."
            )
        estimates, gradients = np.log(estimates), gradients / estimates[..., None]
    elif is_share and contrast is None:
        estimates, gradients = (
            logit(estimates),
            gradients / (estimates * (1 - estimates))[..., None],
        )
    sizes = np.abs(gradients)
    if contrast is not None:
        estimates, gradients = estimates - estimates[:, :1], gradients - gradients[:, :1]
    is_unknown = np.any(
        np.abs(gradients @ fit.idle) > 1e-6 * (sizes @ np.abs(fit.idle)), axis=(-2, -1)
    )
    emit([_UNKNOWN] if is_unknown.any() else [])
    kept, m = gradients[..., fit.kept], estimates.shape[-1]
    variances = np.einsum("...li,lij,...lj->...l", kept, fit.estimates.covariance, kept)
    rows = np.flatnonzero(~is_unknown)
    with np.errstate(invalid="ignore", divide="ignore"):  # the first value has no variance
        means, variances = (own.reshape(-1, m)[rows].T for own in (estimates, variances))
        df = fit.df(kept.mean(axis=-2).reshape(-1, kept.shape[-1])[rows])
        pooled = rubins_rules(means, variances, df)
        frame = replace(table, pooled=pooled, rows=rows).frame(confidence_level, exponentiate=False)
    ends = ["estimate", "ci_low", "ci_high"]
    frame.loc[frame["std_error"] == 0, ends[1:]] = frame["estimate"]
    if on_logs or (is_share and contrast is None):
        frame[ends] = (np.exp if on_logs else expit)(frame[ends])
    if contrast is None and (on_logs or is_share):
        frame["std_error"] *= frame["estimate"] * (1 if on_logs else 1 - frame["estimate"])
    if contrast == "difference" and is_share:
        frame[ends] = frame[ends].clip(-1, 1)
    return frame[["estimate", "std_error", "df", *ends[1:], *["pvalue"] * (contrast is not None)]]
