"""The stacked tests beside the classical combining rules."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from sksmi._analysis.analysis import Analysis
from sksmi._core import classical
from sksmi._core.adaptive import Spectrum
from sksmi._core.classical import FTest
from sksmi._core.methods import adaptive_results
from sksmi._core.procedure import Procedure, check_distortion
from sksmi._core.result import SMIResult
from sksmi._core.rules import make_stack_plan
from sksmi._limits import MAX_PAIRED_IMPUTATIONS
from sksmi._regression.comparison import Comparison
from sksmi._regression.separate import SeparateFits
from sksmi._stacked_test.estimator import StackedMITest, prepare_test
from sksmi._typing import Array, Data, Vector
from sksmi._warnings import each_warning_once, emit
from sksmi.exceptions import SMIWarning
from sksmi.inference._pool import check_complete_df

_STACKED_TESTS = {
    "T1": ("moments", "chi2"),
    "T2": ("moments", "f"),
    "T3": ("moments", "shifted-chi2"),
    "T4": ("moments", "smi"),
    "spectral": ("spectral", "smi"),
}
"""The options ``odds`` and ``reference`` of each of the paper's tests."""

_Tests = dict[str, Callable[[], SMIResult | FTest]]
"""By name, a function that makes the test, or raises ValueError if it cannot be made."""


@each_warning_once()
def compare_tests(
    test: StackedMITest,
    X: Data,
    y: Vector = None,
    *,
    complete_df: float | str | None = None,
    sample_weight: Vector = None,
    offset: Vector = None,
) -> pd.DataFrame:
    """Return the paper's T1 to T4, the spectral test, the rules D1 to D4, and the adaptive test.

    D2 and D4 combine the statistics of the test's device. D1 (Wald) and D3 (likelihood ratio)
    need a regression device, and are left out otherwise; so is D3 with survey weights or
    a design. The classical rules divide variances by n - p, as R does.

    Parameters
    ----------
    test : StackedMITest
        The test, fitted or not. Its ``method``, ``odds`` and ``reference`` are replaced in each
        row of the result.
    X : Imputations, list of tables, array of shape (m, n_samples, n_features), or table
        The imputed data sets, or one table, which is imputed here if it has missing values.
    y : array-like of shape (n_samples,), list of m such arrays, or column name, default=None
        The outcome, unless the formula has a left side. A survival outcome is a pair of
        column names ``(time, event)``, or a structured array.
    complete_df : float or "auto", default=None
        The complete-data degrees of freedom, for Reiter's small-sample version of D1.
        "auto" is the residual degrees of freedom of the larger model.
    sample_weight : array-like of shape (n_samples,) or column name, default=None
        The weight of each row: a count, or with robust errors or a design, a sampling weight.
    offset : array-like of shape (n_samples,) or column name, default=None
        A known part of the linear predictor, such as the logarithm of an exposure.

    Returns
    -------
    DataFrame
        Indexed by the test's name, with ``statistic``, ``k``, ``df`` (the denominator's, for an F
        reference), ``pvalue``, ``log_pvalue`` and ``riv``, the average relative increase in
        variance. A test that cannot be made has NaN, and a warning says why.

    See Also
    --------
    sksmi.StackedMITest : Make one of the stacked tests.
    pool : Combine models that another library has fitted.

    References
    ----------
    .. [1] K. W. Chan, "General and Feasible Tests with Multiply-Imputed Datasets",
       Annals of Statistics, 2022.

    Examples
    --------
    >>> from sksmi import StackedMITest
    >>> from sksmi.datasets import load_infant_care
    >>> from sksmi.devices import Independence
    >>> from sksmi.inference import compare_tests
    >>> test = StackedMITest(device=Independence("care", "survival", "clinic"), random_state=0)
    >>> compare_tests(test, load_infant_care()).index.tolist()
    ['T1', 'T2', 'T3', 'T4', 'spectral', 'D2', 'D4', 'adaptive']
    """
    check_complete_df(complete_df)
    prepared = prepare_test(test, X, y, sample_weight, offset)
    m = prepared.analysis.m
    if m == 1:
        raise ValueError(
            "X is one complete data set, so there are no imputations to combine. Pass the "
            "imputed data sets, or the data with its missing values."
        )
    bound = prepared.bind()
    k = bound.k
    rule = Procedure(test.rule).rule  # which may be spelt as in the paper
    plan = make_stack_plan(rule, m, with_pairs=m <= MAX_PAIRED_IMPUTATIONS)
    statistics = bound.statistics(plan.stacks)
    of_full_stack = statistics[0]
    if np.sum(plan.sizes == 1) == m:
        of_each_imputation = plan.singles(statistics)
    else:
        of_each_imputation = bound.statistics(np.eye(m, dtype=np.int16))

    def stacked_test(odds: str, reference: str) -> SMIResult:
        n_draws = test.n_draws if reference == "smi" else None
        procedure = Procedure(test.rule, odds, reference, n_draws, prepared.procedure.seed)
        procedure.plan(m)  # refuses options that m imputations cannot support
        return procedure.run(plan, statistics, k)

    def adaptive_test() -> SMIResult:
        if isinstance(bound, Comparison) or plan.pair_triples is None:
            spectrum = bound.spectrum(m)
        else:  # the same, from the statistics that are at hand
            pairs = plan.pair_matrix(statistics)
            spectrum = Spectrum.from_pairs(pairs, of_each_imputation, of_full_stack, k)
        return adaptive_results(spectrum)[0]

    rules: _Tests = {
        "D2": partial(classical.d2, of_each_imputation, k),
        "D4": partial(classical.d4, of_each_imputation.mean(), of_full_stack / m, k, m),
    }
    if isinstance(bound, Comparison):
        rules |= _regression_rules(bound, prepared.analysis, of_each_imputation, complete_df)
    elif complete_df is not None:
        raise ValueError(
            "complete_df applies to D1, which needs a regression device. Leave it out."
        )
    tests: _Tests = {
        **{name: partial(stacked_test, *options) for name, options in _STACKED_TESTS.items()},
        **dict(sorted(rules.items())),
        "adaptive": adaptive_test,
    }

    warnings = list(bound.warnings)
    rows = []
    for name, make_test in tests.items():
        try:
            result = make_test()
        except ValueError as error:
            warnings.append(SMIWarning(f"{name} is left as NaN. {error}"))
            rows.append((np.nan, k, np.nan, np.nan, np.nan, np.nan))
            continue
        if isinstance(result, FTest):
            rows.append(_row(result, result.statistic, result.df, result.increase))
            continue
        df = getattr(result.reference, "df2", np.nan)
        rows.append(_row(result, result.D, df, (1 + 1 / result.m) * result.mean_r))
        warnings += result.warnings
        if name == "T4":
            warnings += check_distortion(result, plan, bound)
    emit(warnings)
    columns = ["statistic", "k", "df", "pvalue", "log_pvalue", "riv"]
    return pd.DataFrame(rows, pd.Index(list(tests), name="test"), columns)


def _regression_rules(
    bound: Comparison, analysis: Analysis, statistics: Array, complete_df: float | str | None
) -> _Tests:
    """Return the rules that need each imputation's fit: D1, D3, and D2 with variances over n - p.

    ``statistics`` are the device's, one for each imputation.
    """
    fits = SeparateFits(bound.data, bound.model)
    covariance = bound.test.covariance
    if isinstance(complete_df, str):
        complete_df = covariance.df_of_test(bound.model, bound.tested.restriction.directions)

    def d1() -> FTest:
        return classical.d1(*fits.departures(bound.tested, covariance), complete_df)

    def d2() -> FTest:
        unbiased = bound.test.textbook_statistics(statistics, fits.unbiased_factor)
        return classical.d2(unbiased, bound.k)

    def d3() -> FTest:
        return classical.d3(*fits.likelihood_ratios(bound.tested.space), bound.k, analysis.m)

    is_survey = analysis.sample_weight is not None or analysis.design is not None
    if is_survey and not covariance.is_model_based:
        # The likelihood of D3 would take the weights for counts, and the rows for independent.
        return {"D1": d1, "D2": d2}
    return {"D1": d1, "D2": d2, "D3": d3}


def _row(
    result: SMIResult | FTest, statistic: float, df: float, riv: float
) -> tuple[float, int, float, float, float, float]:
    return statistic, result.k, df, np.exp(result.log_pvalue), result.log_pvalue, riv
