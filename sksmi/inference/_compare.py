"""The SMI tests beside the classical combining rules."""

from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sksmi._core import classical
from sksmi._core.adaptive import Spectrum
from sksmi._core.classical import FTest
from sksmi._core.methods import adaptive_results
from sksmi._core.procedure import Procedure, distortion
from sksmi._core.result import SMIResult
from sksmi._core.rules import make_plan
from sksmi._limits import MAX_PAIRED_IMPUTATIONS
from sksmi._regression.comparison import Comparison
from sksmi._regression.separate import SeparateFits
from sksmi._stacked_test.estimator import StackedMITest, prepare_test
from sksmi._typing import Data, Vector
from sksmi._warnings import each_warning_once, emit
from sksmi.exceptions import SMIWarning

_SMI_TESTS = {
    "T1": ("moments", "chi2"),
    "T2": ("moments", "f"),
    "T3": ("moments", "shifted-chi2"),
    "T4": ("moments", "smi"),
    "spectral": ("spectral", "smi"),
}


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
        Its ``method``, ``odds`` and ``reference`` are replaced in each row.
    X, y, sample_weight, offset
        As for `StackedMITest.fit`.
    complete_df : float or "auto", optional
        The complete-data degrees of freedom, for Reiter's small-sample version of D1.
        "auto" is the residual degrees of freedom of the larger model.

    Returns
    -------
    DataFrame
        Indexed by name, with ``statistic``, ``k``, ``df`` (the denominator's, for an F
        reference), ``pvalue``, ``log_pvalue`` and ``riv``, the average relative increase in
        variance. A test that cannot be made has NaN, and a warning says why.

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
    if not (
        complete_df in (None, "auto") or (isinstance(complete_df, Real) and float(complete_df) > 0)
    ):
        raise ValueError(
            f"complete_df must be None, 'auto' or a positive number; got {complete_df!r}."
        )
    prepared = prepare_test(test, X, y, sample_weight, offset)
    m = prepared.analysis.m
    if m == 1:
        raise ValueError(
            "X is one complete data set, so there are no imputations to combine. Pass the "
            "imputed copies, or the data with its missing values."
        )
    bound = prepared.bind()
    regression = SeparateFits(bound.data, bound.model) if isinstance(bound, Comparison) else None
    if complete_df is not None and regression is None:
        raise ValueError(
            "complete_df applies to D1, which needs a regression device. Leave it out."
        )
    plan = make_plan(test.rule, m, with_pairs=m <= MAX_PAIRED_IMPUTATIONS)
    statistics, k = bound.statistics(plan.stacks), bound.k
    has_singles = np.sum(plan.sizes == 1) == m
    singles = (
        plan.singles(statistics) if has_singles else bound.statistics(np.eye(m, dtype=np.int16))
    )

    def smi(odds: str, reference: str) -> SMIResult:
        n_draws = test.n_draws if reference == "smi" else None
        procedure = Procedure(test.rule, odds, reference, n_draws, prepared.procedure.seed)
        procedure.plan(m)
        return procedure.run(plan, statistics, k)

    makers: dict[str, Callable[[], SMIResult | FTest]] = {
        name: partial(smi, *options) for name, options in _SMI_TESTS.items()
    }

    def adaptive() -> SMIResult:
        if regression is None and plan.pair_triples is not None:
            return adaptive_results(
                Spectrum.from_pairs(plan.pair_matrix(statistics), singles, statistics[0], k)
            )[0]
        return adaptive_results(bound.spectrum(m))[0]

    makers["adaptive"] = adaptive
    makers["D2"] = partial(classical.d2, singles, k)
    makers["D4"] = partial(classical.d4, singles.mean(), statistics[0] / m, k, m)
    if regression is not None and isinstance(bound, Comparison):
        df: Any = complete_df
        if complete_df == "auto":
            df = bound.test.covariance.df_of_test(bound.model, bound.tested.restriction.directions)
        makers["D1"] = lambda: classical.d1(
            *regression.departures(bound.tested, bound.test.covariance), df
        )
        makers["D3"] = lambda: classical.d3(*regression.likelihood_ratios(bound.tested.space), k, m)
        is_survey = (
            prepared.analysis.sample_weight is not None or prepared.analysis.design is not None
        )
        if is_survey and not bound.test.covariance.is_model_based:
            del makers["D3"]  # a likelihood would take weights for counts, and rows for independent
        makers["D2"] = lambda: classical.d2(
            bound.test.textbook_statistics(singles, regression.unbiased_factor), k
        )

    found, rows = [*bound.warnings], {}
    for name in [*_SMI_TESTS, *sorted(makers.keys() - _SMI_TESTS.keys())]:
        try:
            result = makers[name]()
        except ValueError as error:
            found.append(SMIWarning(f"{name} is left as NaN. {error}"))
            rows[name] = (np.nan, k, np.nan, np.nan, np.nan, np.nan)
            continue
        rows[name] = _row(result)
        if isinstance(result, SMIResult):
            found += result.warnings + (distortion(result, plan, bound) if name == "T4" else ())
    emit(found)
    columns = ["statistic", "k", "df", "pvalue", "log_pvalue", "riv"]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="test"), columns)


def _row(result: SMIResult | FTest) -> tuple[float, int, float, float, float, float]:
    if isinstance(result, FTest):
        statistic, df, increase = result.statistic, result.df, result.increase
    else:
        statistic, increase = result.D, (1 + 1 / result.m) * result.mean_r
        df = getattr(result.reference, "df2", np.nan)
    log_pvalue = result.log_pvalue
    return statistic, result.k, df, np.exp(log_pvalue), log_pvalue, increase
