"""Mistakes that show in the imputations themselves, whichever program made them.

`check_inference` is the entry point. It adds the checks of `compatibility.py`, which read the
record that sksmi's own imputers leave.

An incomplete column is regressed on y and the model's other columns, in the rows where it was
observed. Proper imputations follow that regression, and scatter about it as the observed values do.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special
from sklearn.base import is_classifier

from sksmi._analysis.analysis import Analysis
from sksmi._checks.compatibility import check_compatibility
from sksmi._data.levels import dummy_masks
from sksmi._data.variable import Variable
from sksmi._options import listing
from sksmi._typing import Array, ColumnName
from sksmi.exceptions import CompleteDataWarning, ImputationWarning, SMIWarning

_STANDARD_ERRORS = 3
"""Imputed and observed values must differ by so many to draw a warning."""
_LOST_SLOPE = 0.3
"""Imputed values lack y if they keep under this share of the observed values' slope on it."""
_SLOPE_LEVEL = 0.2
_REGRESSION_LEVEL = 0.001
"""An imputer may rightly shrink a slope away, unless it and the whole regression are significant at
these levels. They are shared among the incomplete columns."""
_TAIL = 0.01
"""Numbers are clipped at this quantile and its mirror, so that a few rows cannot set a slope."""
_LOST_SPREAD = 0.65
_LOST_VARIATION = 0.5
"""Predictions have under these shares of the observed values' mean absolute residual: the first
about the regression, and the second between imputations. Variances would follow a few outliers."""
_TINY = 1e-100
_MIN_ROWS = 10
_MIN_IMPUTATIONS = 3
_ROWS_PER_PREDICTOR = 25
"""With fewer, the regression overfits, which lends the imputed values a slope on y."""
# The rest bound the cost.
_MAX_ROWS = 20_000
_MAX_STACKED_ROWS = 60_000
_MAX_PREDICTORS = 50
_MAX_LEVELS = 20
_MAX_EXAMINED = 3

_REMEDY = (
    "Pass the table with its missing values, or impute it with "
    "sksmi.BootstrapImputer().fit_transform(X, y)."
)


def check_inference(analysis: Analysis, result: str = "test") -> list[SMIWarning]:
    """Return the warnings for a ``result``, "test" or "table", of a prepared analysis."""
    if analysis.m == 1:
        message = (
            "X is one data set, and the columns used here have nothing missing, so this is the "
            f"ordinary complete-data {result}. If they were imputed, pass all the imputations or "
            "the incomplete original."
        )
        return [CompleteDataWarning(message)]
    return check_imputations(analysis) + check_compatibility(analysis)


def check_imputations(analysis: Analysis) -> list[SMIWarning]:
    """Return the warnings for imputations that sksmi has neither made nor checked before."""
    if analysis.m == 1 or analysis.X.origin is not None:
        return []
    return examine_imputations(analysis)


def examine_imputations(analysis: Analysis) -> list[SMIWarning]:
    """Warn if the imputations are identical, were made without y, or are mere predictions."""
    X = analysis.X
    variables = [*X.variables.values(), *X.carried.values(), *analysis.vectors.values()]
    if not any(map(_differs, variables)):
        message = (
            f"The {analysis.m} imputations are identical, so the imputed values count as observed, "
            "and p-values and standard errors are too small (unless nothing was missing in these "
            "columns). IterativeImputer gives one result for every random_state unless "
            f"sample_posterior=True. {_REMEDY}"
        )
        return [ImputationWarning(message)]

    if analysis.y is None or analysis.m < _MIN_IMPUTATIONS:
        return []
    stack = _StackedColumns(analysis)
    candidates = stack.incomplete_columns()
    regressions = [stack.regress(position) for position in candidates[:_MAX_EXAMINED]]

    warnings: list[SMIWarning] = []
    if names := _columns_without_outcome(regressions, len(candidates)):
        message = (
            f"The imputations seem to have been made without y. The observed values of column "
            f"{listing(names)} are related to y, and its imputed values are not. That biases its "
            "coefficient towards zero, and makes related columns falsely significant. y must be a "
            f"predictor in the imputation model. {_REMEDY}"
        )
        warnings.append(ImputationWarning(message))
    if names := list(dict.fromkeys(one.name for one in regressions if one.gives_predictions())):
        message = (
            f"The imputed values of column {listing(names)} seem to be predictions, not random "
            "draws: they vary far less than its observed values. So estimates are biased, and "
            f"p-values and standard errors are too small. {_REMEDY}"
        )
        warnings.append(ImputationWarning(message))
    return warnings


def _differs(variable: Variable) -> bool:
    """Return True if the imputations of a column differ by more than rounding."""
    return not np.allclose(variable.draws, variable.draws[0], rtol=1e-12, atol=0, equal_nan=True)


def _columns_without_outcome(
    regressions: list["_ColumnRegression"], n_columns: int
) -> list[ColumnName]:
    """Return the columns that y predicts, if together the imputed values have lost that slope.

    An imputer has y or lacks it for all columns, whereas a linear regression may misjudge any one.
    """
    regressions = [one for one in regressions if one.has_slopes()]
    related = [one.name for one in regressions if one.needs_outcome(n_columns)]
    if not related:
        return []
    shares, variances = np.transpose([one.share_of_slope() for one in regressions])
    share = np.average(shares, weights=1 / variances)
    error = np.sum(1 / variances) ** -0.5
    is_lost = share < min(_LOST_SLOPE, 1 - _STANDARD_ERRORS * error)
    return list(dict.fromkeys(related)) if is_lost else []


class _StackedColumns:
    """y and the model's columns as standardised numbers, for a sample of the rows.

    ``values`` has the shape (columns, imputations, rows). Its columns are those that stand for y,
    then the model's, then a constant.
    """

    def __init__(self, analysis: Analysis) -> None:
        n_rows = len(analysis.X)
        self._rows = np.sort(np.random.default_rng(0).permutation(n_rows)[:_MAX_ROWS])
        self._unsampled_share = 1 - len(self._rows) / n_rows
        self._m = min(analysis.m, _MAX_STACKED_ROWS // len(self._rows))

        has_classes = hasattr(analysis.estimator, "__sklearn_tags__") and is_classifier(
            analysis.estimator
        )
        outcome = self._encode(analysis.vectors["y"], is_category=has_classes)
        if analysis.event is not None:
            outcome += self._encode(analysis.event)
        self._n_outcome = len(outcome)

        columns = []
        for name in filter(analysis.X.has, analysis.model_columns):
            columns += [(name, column) for column in self._encode(analysis.X.column(name))]
        # A wide table keeps the columns that are most correlated with y.
        columns.sort(key=lambda item: -sum(np.vdot(item[1], part) ** 2 for part in outcome))
        del columns[min(_MAX_PREDICTORS, len(self._rows) // _ROWS_PER_PREDICTOR) :]

        self.names = {position: name for position, (name, _) in enumerate(columns, len(outcome))}
        constant = np.ones((self._m, len(self._rows)))
        self.values = np.array([*outcome, *(column for _, column in columns), constant])
        self._gram = _cross_products(self.values)
        self._is_imputed = np.ptp(self.values, axis=1) > 0

    def _encode(self, variable: Variable, *, is_category: bool = False) -> list[Array]:
        """Return a column's numbers or dummies, without any that are constant or not finite."""
        variable = variable.categorical() if is_category else variable
        values = np.array([variable.encoded(i)[self._rows] for i in range(self._m)], dtype=float)
        if variable.levels is None:
            columns = [
                np.clip(values, *np.quantile(values[0], [_TAIL, 1 - _TAIL], method="nearest"))
            ]
        elif len(variable.levels) <= _MAX_LEVELS:
            columns = list(dummy_masks(values, len(variable.levels), reference=True).astype(float))
        else:
            columns = []
        with np.errstate(all="ignore"):
            columns = [(column - column.mean()) / column.std() for column in columns]
        return [column for column in columns if np.isfinite(column).all()]

    def incomplete_columns(self) -> list[int]:
        """Return the columns that can be examined, the best predictors of y first."""
        n_imputed = self._is_imputed.sum(axis=1)
        n_observed = len(self._rows) - n_imputed
        precision = np.linalg.inv(_regularised(self._gram))
        # The partial correlation with y, squared and up to a constant, times the imputed rows.
        stake = (precision[: self._n_outcome] ** 2).sum(axis=0) / precision.diagonal() * n_imputed
        # A bias grows with the imputed share, and a standard error falls as 1 / √n.
        has_rows = (n_imputed**2 > len(self._rows)) & (n_observed >= len(self.values) + _MIN_ROWS)
        return sorted(filter(has_rows.__getitem__, self.names), key=lambda column: -stake[column])

    def regress(self, position: int) -> "_ColumnRegression":
        """Regress a column on the others in its observed rows, with y and without."""
        is_imputed = self._is_imputed[position]
        gram = _regularised(self._gram - _cross_products(self.values[:, :, is_imputed]))
        with_outcome = np.delete(np.arange(len(gram)), position)
        without_outcome = with_outcome[self._n_outcome :]
        coefficients = np.zeros((2, len(gram)))
        for row, used in zip(coefficients, (with_outcome, without_outcome), strict=True):
            row[used] = np.linalg.solve(gram[np.ix_(used, used)], gram[used, position])
        full, reduced = np.tensordot(coefficients, self.values, axes=1)

        residual = self.values[position] - full
        outcome_part = full - reduced
        return _ColumnRegression(
            name=self.names[position],
            observed_variance=self.values[position][:, ~is_imputed].var(),
            observed_residual=residual[:, ~is_imputed],
            imputed_residual=residual[:, is_imputed],
            observed_part=outcome_part[:, ~is_imputed],
            imputed_part=outcome_part[:, is_imputed],
            weights=_others_disagree(self.values[position][:, is_imputed]),
            n_outcome=self._n_outcome,
            n_coefficients=len(with_outcome),
            unsampled_share=self._unsampled_share,
        )


def _cross_products(values: Array) -> Array:
    flat = values.reshape(len(values), -1)
    return flat @ flat.T


def _regularised(gram: Array) -> Array:
    """Add a ridge that only collinear columns feel."""
    return gram + 1e-9 * gram[-1, -1] * np.eye(len(gram))


def _others_disagree(draws: Array) -> Array:
    """Return True for each draw if the other imputations' draws for its row are not all equal.

    An imputed category on which all imputations agree passes for observed. So a draw counts only
    if the others show that its row was imputed, which keeps its own value out of the choice.
    """
    ordered = np.sort(draws, axis=0)
    lowest_other = np.where(draws == ordered[0], ordered[1], ordered[0])
    highest_other = np.where(draws == ordered[-1], ordered[-2], ordered[-1])
    return lowest_other < highest_other


@dataclass(frozen=True)
class _ColumnRegression:
    """One column's regression in its observed rows, applied to those and to its imputed rows.

    Arrays have the shape (imputations, rows). A residual is the column less its prediction, and a
    part is what y adds to that prediction. So the observed values' slope on their part is 1.
    """

    name: ColumnName
    observed_variance: float
    observed_residual: Array
    imputed_residual: Array
    observed_part: Array
    imputed_part: Array
    weights: Array
    """True for the draws that count."""
    n_outcome: int
    n_coefficients: int
    unsampled_share: float

    def has_slopes(self) -> bool:
        """Return True if y adds anything, in enough rows of both kinds."""
        spread = min(self.observed_part.std(), self.imputed_part.std())
        return bool(self.weights.any(axis=0).sum() >= _MIN_ROWS and spread > 1e-6)

    def needs_outcome(self, n_columns: int) -> bool:
        """Return True if y predicts the observed values, more than chance would in some column."""
        slope_pvalue = special.chdtrc(self.n_outcome, 1 / self._observed_slope_variance())
        unexplained = self.observed_residual.var() / max(self.observed_variance, _TINY)
        n_residuals = self.observed_residual.shape[1] - self.n_coefficients
        n_slopes = self.n_coefficients - 1
        regression_pvalue = special.betainc(n_residuals / 2, n_slopes / 2, unexplained)  # F test
        return bool(
            slope_pvalue < _SLOPE_LEVEL / n_columns
            and regression_pvalue < _REGRESSION_LEVEL / n_columns
        )

    def share_of_slope(self) -> tuple[float, float]:
        """Return the imputed values' slope on y over the observed ones', and its variance."""
        part = self._centred(self.imputed_part)
        residual = self._centred(self.imputed_residual)
        changes = np.sum(part * residual, axis=1) / np.sum(part**2, axis=1).mean()
        residual = residual - changes.mean() * part
        variance = max(_slope_variance(part, residual), changes.var(ddof=1) / len(changes))
        # The imputer learnt from the same observed rows, so their sampling error cancels, except
        # in what it knew beyond this regression: auxiliary variables, and rows outside the sample.
        beyond = residual.mean(axis=0).var() / max(residual.var(), _TINY) + self.unsampled_share
        variance += min(beyond, 1) * self._observed_slope_variance()
        return 1 + changes.mean(), variance

    def gives_predictions(self) -> bool:
        """Return True if the imputed values vary too little, between rows and between imputations.

        Either alone is innocent: the imputed rows may be less variable ones, and auxiliary
        variables may all but determine the values.
        """
        observed = np.abs(self.observed_residual).mean(axis=0) * self._small_sample_factor() ** 0.5
        imputed = np.abs(self.imputed_residual).mean(axis=0)
        between = self.imputed_residual.std(axis=0, ddof=1)
        error = np.sqrt(observed.var() / len(observed) + imputed.var() / len(imputed))
        return bool(
            between.mean() < _LOST_VARIATION * observed.mean()
            and imputed.mean() < _LOST_SPREAD * observed.mean()
            and observed.mean() - imputed.mean() > _STANDARD_ERRORS * error
        )

    def _observed_slope_variance(self) -> float:
        variance = _slope_variance(self.observed_part, self.observed_residual)
        return variance * self._small_sample_factor()

    def _small_sample_factor(self) -> float:
        n_observed = self.observed_residual.shape[1]
        return n_observed / (n_observed - self.n_coefficients)

    def _centred(self, drawn: Array) -> Array:
        """Centre the draws that count, and set the others to zero."""
        return self.weights * (drawn - np.average(drawn, weights=self.weights))


def _slope_variance(predictor: Array, residual: Array) -> float:
    """Return the sandwich variance of a slope, with each row's imputations as one cluster."""
    scores = np.sum(predictor * residual, axis=0)
    return max(np.sum(scores**2), _TINY) / max(np.sum(predictor**2) ** 2, _TINY)
