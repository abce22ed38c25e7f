"""Average predictions with one column set to each of some values, and their contrasts."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from sksmi._analysis.analysis import Analysis, Role
from sksmi._analysis.chosen import same_rows
from sksmi._analysis.estimators import check_subclass
from sksmi._checks.effects import check_derived_across_rows, check_fixed_columns
from sksmi._core.classical import rubins_rules
from sksmi._data.kinds import Kind, as_categories, kind_of, max_levels
from sksmi._data.levels import as_numbers, find_levels
from sksmi._data.validation import check_finite
from sksmi._data.variable import Variable
from sksmi._formula.formula import LOG_BASES, Formula
from sksmi._glm.families import LINEAR
from sksmi._impute.derived import compute, functions_of
from sksmi._limits import MAX_SETTINGS
from sksmi._options import check_length, check_option, check_probability, listing
from sksmi._pooling.estimator import PooledEstimator
from sksmi._regression.averages import Averages
from sksmi._regression.exact import ExactFit
from sksmi._regression.table import CoefficientTable
from sksmi._typing import Array, ColumnName, Data, Vector
from sksmi._warnings import each_warning_once, emit
from sksmi.exceptions import SMIWarning

_MAX_DISCRETE = 10
"""A number with at most so many values is set to each of them, and any other along a grid."""
_GRID_SIZE = 50
_GRID_QUANTILES = (0.05, 0.95)
_QUARTILES = (0, 0.25, 0.5, 0.75, 1)
_NONLINEAR_OUTCOME = r"np\.|\blog\w*\(|\*\*|\^|(?<![\w.])[\d.]+\s*/"
"""Finds a function, a power or a reciprocal in the left side of a formula."""


@dataclass(frozen=True)
class _Link:
    """A scale on which estimates are pooled."""

    function: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    inverse_slope: Callable[[Array], Array]
    """The derivative of ``inverse``, as a function of the estimate on its original scale."""


_IDENTITY = _Link(np.asarray, np.asarray, np.ones_like)
_LOG = _Link(np.log, np.exp, np.asarray)
_LOGIT = _Link(logit, expit, lambda share: share * (1 - share))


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

    The variance comes from each imputation's covariance by the delta method, with the rows held
    fixed. Probabilities are pooled as log odds, and ratios and the means of a log link as
    logarithms.

    Parameters
    ----------
    estimator : PooledEstimator
        Fitted or not, of a model that has a table of coefficients. A clone of it is fitted on
        these arguments, with the seed that a fitted one had.
    X : Imputations, list of tables, array of shape (m, n_samples, n_features), or table
        The imputed data sets, or one table, which is imputed here if it has missing values.
    y : array-like of shape (n_samples,), list of m such arrays, or column name, default=None
        The outcome, unless the formula has a left side. A survival outcome is a pair of
        column names ``(time, event)``, or a structured array.
    column : column name
        The column to set. The imputer's derived columns are computed again from it.
    values : sequence, default=None
        The values to set it to. By default a category's levels, a number's values if it has at
        most 10, or else 50 points from its 5th to its 95th percentile.
    contrast : {"difference", "ratio"}, default=None
        Compare each value with the first, whose row stays. A Cox model predicts the log hazard,
        and its ratio is the exponential of the difference. Likewise, a linear model of a
        logarithm gives the ratio of geometric means.
    by : column name, default=None
        Average within each of this column's levels; or, for a continuous number, within its
        quartiles.
    confidence_level : float, default=0.95
        The coverage of the confidence intervals, between 0 and 1.
    sample_weight : array-like of shape (n_samples,) or column name, default=None
        The weight of each row, both in the fit and in the average.
    offset : array-like of shape (n_samples,) or column name, default=None
        A known part of the linear predictor, which each row keeps.

    Returns
    -------
    DataFrame
        Indexed by the level of ``by``, the value, and the class if there are more than two. It
        has ``estimate``, ``std_error`` (for a ratio, that of its logarithm), ``df``, ``ci_low``,
        ``ci_high`` and, with a contrast, ``pvalue``. ``attrs["scale"]`` says what the estimates
        are, and so does the header if the formula transforms the outcome.

    See Also
    --------
    sksmi.PooledEstimator.summary : The coefficients of the same model.
    sksmi.plotting.EffectDisplay : Plot the result.

    Notes
    -----
    ``by`` goes by quartiles if it is a number with more than 500 values or than half the rows, or
    if the imputations differ in which values it has. For other bands, cut it beforehand.

    An effect that the data cannot identify, such as that of an empty cell of an interaction, is NaN
    with a warning. A warning also follows a ratio of an outcome that the formula transforms by
    anything but a logarithm, and a derived column that reads ``column`` in other rows, such as
    ``age - age.mean()``. Write ``center(age)`` in the formula instead.

    References
    ----------
    .. [1] D. B. Rubin, "Multiple Imputation for Nonresponse in Surveys", Wiley, 1987.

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
    check_pooled_estimator(estimator, sample_weight, offset)
    if contrast is not None:
        check_option("contrast", contrast, ("difference", "ratio"))
    check_probability("confidence_level", confidence_level)
    check_length("values", values, MAX_SETTINGS)

    refitted = estimator._clone_for_refit()
    analysis = refitted._fit(X, y, sample_weight, offset, needs_table=True)
    _warn_if_other_rows(estimator, refitted)
    fit, table = refitted._with_table()
    emit(check_subclass(estimator.estimator, ["predict", "predict_proba"]))

    [column] = analysis.X.resolve_any([column], "column")
    derived = functions_of(estimator.imputer)
    derived = {name: f for name, f in derived.items() if name != column and analysis.X.has(name)}
    _check_column(analysis, column, derived)
    value_index, variable, cells = _read_values(analysis, column, values)
    emit(check_fixed_columns(analysis, column, derived))
    emit(check_derived_across_rows(analysis, column, variable, cells, derived))
    axes = [value_index]
    groups = None
    if by is not None:
        groups = _read_groups(analysis, by, column)
        axes.insert(0, groups.used_levels.rename(by))
    if len(fit.classes) > 2:
        axes.append(pd.Index(fit.classes, name="class"))
        table = replace(table, classes=())
    table = replace(table, index=axes[0] if len(axes) == 1 else pd.MultiIndex.from_product(axes))

    averages = Averages(fit, analysis, [column, *derived], groups)
    template = variable.imputation(0).repeated(analysis.m)
    at_each_value = []
    for cell in cells:
        constant = replace(template, values=np.full(len(analysis.X), cell))
        changed = analysis.X.updated({column: constant})
        changed = changed.replace(container=changed.container.without_dtypes([column]))
        at_each_value.append(averages.at(changed.updated(compute(derived, changed))))
    # The axes are the group, the value, the class, the imputation and the coefficient.
    estimates = np.stack([estimate for estimate, _ in at_each_value], axis=1)
    gradients = np.stack([gradient for _, gradient in at_each_value], axis=1)

    formula = analysis.formula_or_empty
    logarithm = formula.logarithm if fit.likelihood == LINEAR and contrast == "ratio" else None
    if logarithm is not None:
        # Back to geometric means, relative to the first so as not to overflow.
        base = LOG_BASES[logarithm]
        estimates = base ** (estimates - estimates[:, :1])
        gradients = gradients * (np.log(base) * estimates)[..., None]
    frame = _pool(fit, table, estimates, gradients, contrast, confidence_level)
    frame.attrs |= {
        "column": column,
        "contrast": contrast,
        "quantity": fit.likelihood.quantity,
        "is_number": _is_number(analysis, column),
        "outcome": formula.left or (y if isinstance(y, str) else "y"),
    }
    _name_the_scale(frame, formula, logarithm)
    return frame


def check_pooled_estimator(
    estimator: PooledEstimator, sample_weight: Vector, offset: Vector
) -> None:
    """Refuse an estimator that these arguments would not fit again as it was fitted."""
    if not isinstance(estimator, PooledEstimator):
        raise TypeError(
            f"estimator must be a PooledEstimator; got {type(estimator).__name__}. Wrap the model "
            "in one; of a pipeline, pass that step, with the imputer as its imputer=."
        )
    vectors = [("sample_weight", sample_weight, "_has_weights"), ("offset", offset, "_has_offset")]
    for name, vector, flag in vectors:
        if vector is None and getattr(estimator, flag, False):
            raise ValueError(
                f"The estimator was fitted with {name}, and is fitted again here. Pass {name}= "
                "here too."
            )


def _warn_if_other_rows(estimator: PooledEstimator, refitted: PooledEstimator) -> None:
    if hasattr(estimator, "imputer_") and not same_rows(estimator._rows, refitted._rows):
        message = (
            "The estimator was fitted on other rows, and effects fits it again on these. To "
            "average over a part of the rows, pass them all, with by=. For a new fit, pass an "
            "unfitted estimator."
        )
        emit([SMIWarning(message)])


def _check_column(analysis: Analysis, column: ColumnName, derived: Collection[ColumnName]) -> None:
    """Refuse a column that cannot change the model's predictions."""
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


def _is_number(analysis: Analysis, name: ColumnName) -> bool:
    """Return True for a column of numbers that the formula does not put in ``C()``."""
    in_c = analysis.formula_or_empty.categorical
    return kind_of(analysis.X.column(name)) is Kind.NUMBER and name not in in_c


def _read_values(
    analysis: Analysis, name: ColumnName, values: Sequence[object] | None
) -> tuple[pd.Index, Variable, Array]:
    """Return the values to set, the column, and the values encoded as that column's cells."""
    variable = analysis.X.column(name)
    levels = variable.used_levels
    is_number = _is_number(analysis, name)
    if values is not None:
        index = pd.Index(np.ravel(np.array(values, dtype=object)).tolist(), name=name)
    elif is_number and len(levels) > _MAX_DISCRETE:
        low, high = _quantiles(analysis, variable, _GRID_QUANTILES)
        index = pd.Index(np.linspace(low, high, _GRID_SIZE), name=name)
    else:
        index = pd.Index(levels, name=name)
    if is_number:
        cells = as_numbers(index)
        is_valid = np.isfinite(cells)
        variable = variable.numeric(repr(name))
        expected = "finite numbers"
    else:
        codes = find_levels(index, levels)
        is_valid = codes >= 0
        cells = np.unique(variable.cells())[codes]
        expected = f"among {listing(levels)}"
    if not is_valid.all() or index.has_duplicates or index.empty:
        raise ValueError(f"values must be distinct, and {expected}; got {listing(index)}.")
    return index, variable, cells


def _quantiles(analysis: Analysis, variable: Variable, shares: Sequence[float]) -> Array:
    """Return quantiles over all imputations, with each row repeated by any counts."""
    imputations = [variable.encoded(i) for i in range(analysis.m)]
    return np.quantile(np.repeat(imputations, analysis.counts, axis=1), shares)


def _read_groups(analysis: Analysis, by: ColumnName, column: ColumnName) -> Variable:
    """Return the column ``by`` as categories. A continuous number is cut at its quartiles."""
    [name] = analysis.X.resolve_any([by], "by")
    if name == column:
        raise ValueError("by must be another column than the one that is set.")
    groups = analysis.X.column(name)
    check_finite(groups, repr(name), "those rows")
    n_values = len(groups.used_levels)
    if _is_number(analysis, name) and n_values > _MAX_DISCRETE:
        numbers = groups.numeric(repr(name))
        imputations = [numbers.encoded(i) for i in range(analysis.m)]
        n_in_every_imputation = min(len(set(values)) for values in imputations)
        if n_values > min(max_levels(len(analysis.X)), n_in_every_imputation):
            edges = _band_edges(_quantiles(analysis, numbers, _QUARTILES), np.unique(imputations))
            bands = [pd.cut(values, edges, include_lowest=True) for values in imputations]
            groups = Variable.from_columns(list(map(pd.Series, bands)), name)
    return as_categories(groups, name, is_declared=True)


def _band_edges(quartiles: Array, distinct_values: Array) -> Array:
    """Return the quartiles, with a band of its own for a point mass that fills one at an end."""
    edges = list(quartiles)
    if quartiles[0] == quartiles[1]:
        edges.append((distinct_values[0] + distinct_values[1]) / 2)
    if quartiles[-2] == quartiles[-1]:
        edges.append(distinct_values[-2])
    return np.unique(edges)


def _choose_link(fit: ExactFit, contrast: str | None) -> _Link:
    """Return the scale on which the limits stay within the estimates' possible range."""
    if contrast is not None:
        return {"difference": _IDENTITY, "ratio": _LOG}[contrast]
    if getattr(fit.likelihood, "log_link", False):
        return _LOG
    return _LOGIT if len(fit.classes) else _IDENTITY


def _pool(
    fit: ExactFit,
    table: CoefficientTable,
    estimates: Array,
    gradients: Array,
    contrast: str | None,
    confidence_level: float,
) -> pd.DataFrame:
    """Pool the imputations' averages, or their contrasts, by the delta method and Rubin's rules.

    ``estimates`` has the shape (groups, values, classes, imputations), and ``gradients`` a further
    axis for the coefficients.
    """
    link = _choose_link(fit, contrast)
    if not fit.baselines:  # a Cox model predicts on the log scale already
        if link is _LOG and np.any(estimates <= 0):
            raise ValueError(
                f"Some {fit.likelihood.quantity} is not positive, so it has no ratio. Use "
                "contrast='difference'."
            )
        gradients = gradients / link.inverse_slope(estimates)[..., None]
        estimates = link.function(estimates)
    magnitudes = np.abs(gradients)
    if contrast is not None:
        estimates = estimates - estimates[:, :1]
        gradients = gradients - gradients[:, :1]
    rows = _find_identified(fit, gradients, magnitudes)

    m = estimates.shape[-1]
    gradients = gradients[..., fit.kept]
    variances = np.einsum("...li,lij,...lj->...l", gradients, fit.estimates.covariance, gradients)
    with np.errstate(invalid="ignore", divide="ignore"):  # a contrast's first row has no variance
        df = fit.df(gradients.mean(axis=-2).reshape(-1, gradients.shape[-1])[rows])
        pooled = rubins_rules(
            estimates.reshape(-1, m)[rows].T, variances.reshape(-1, m)[rows].T, df
        )
        frame = replace(table, pooled=pooled, rows=rows).frame(confidence_level, exponentiate=False)
    frame.loc[frame["std_error"] == 0, ["ci_low", "ci_high"]] = frame["estimate"]

    on_original_scale = ["estimate", "ci_low", "ci_high"]
    frame[on_original_scale] = link.inverse(frame[on_original_scale])
    columns = ["estimate", "std_error", "df", "ci_low", "ci_high"]
    if contrast is None:
        frame["std_error"] *= link.inverse_slope(frame["estimate"])
        return frame[columns]
    if contrast == "difference" and len(fit.classes):
        frame[on_original_scale] = frame[on_original_scale].clip(-1, 1)
    return frame[[*columns, "pvalue"]]


def _find_identified(fit: ExactFit, gradients: Array, magnitudes: Array) -> Array:
    """Return the rows of the result that the data identify, and warn if there are others.

    A row is not identified if it changes along a direction of the coefficients that changes no
    fitted value. ``magnitudes`` set the scale of rounding errors in the gradients.
    """
    changes = np.abs(gradients @ fit.idle)
    is_unidentified = np.any(changes > 1e-6 * (magnitudes @ np.abs(fit.idle)), axis=(-2, -1))
    if is_unidentified.any():
        message = (
            "Some effects depend on redundant coefficients, as when a combination of levels never "
            "occurs or another column repeats this one. They are NaN. Merge levels, or drop the "
            "other column."
        )
        emit([SMIWarning(message)])
    return np.flatnonzero(~is_unidentified)


def _name_the_scale(frame: pd.DataFrame, formula: Formula, logarithm: str | None) -> None:
    """Record what was averaged. If the formula transforms y, say so in the header too.

    ``logarithm`` is given if the means of that function of y were turned into geometric means.
    """
    attrs = frame.attrs
    if attrs["quantity"] != "mean":
        attrs["scale"] = attrs["quantity"]
        return
    attrs["scale"] = f"mean of {attrs['outcome']}"
    if all(factor.is_column for factor in formula.outcome):
        return
    if logarithm is not None:
        call = re.sub(r"^I\((.*)\)$", r"\1", formula.left)
        argument = re.sub(r".*?log\w*\((.*)\).*", r"\1", call)
        shift = "1 + " if logarithm == "log1p" else ""
        attrs["scale"] = f"geometric mean of {shift}{argument}"
    elif attrs["contrast"] == "ratio" and re.search(_NONLINEAR_OUTCOME, formula.left):
        message = (
            f"This is a ratio of the means of {formula.left}, not of the outcome in its own units. "
            "For that, fit a log link such as GammaRegressor(alpha=0) to the outcome itself."
        )
        emit([SMIWarning(message)])
    frame.columns.name += f"; {attrs['scale']}"
    if attrs["contrast"]:
        frame.columns.name += f": {attrs['contrast']}"
