import numpy as np
import pytest

from sksmi._core import classical
from sksmi._core.eomi import eomi_test
from sksmi._core.references import li_df


def test_statistics_and_increases_are_never_negative():
    assert classical.d2(np.array([0.0, 0.0, 9.0]), k=2).statistic == 0
    result = classical.d4(mean_statistic=3.0, stacked_statistic=4.0, k=2, m=5)
    assert (result.statistic, result.increase, result.df) == (2, 0, np.inf)


def test_the_degrees_of_freedom_for_few_imputations():
    """Li, Raghunathan and Rubin (1991): t (1 + 1/k) (1 + 1/r)² / 2, for t = k (m - 1) ≤ 4."""
    assert li_df(0.5, k=2, m=3) == pytest.approx(4 * 1.5 * 9 / 2)


def test_a_simulated_pvalue_counts_the_observed_statistic():
    T = np.array([100.0] + [1e-3] * 9)
    assert eomi_test(T, 5, 10, 9, None, 19, np.random.default_rng(0)).pvalue == 1 / 20
