"""The test of each term, given all the others."""

import numpy as np
import pandas as pd

from sksmi._checks.compatibility import check_compatibility
from sksmi._checks.devices import check_device
from sksmi._regression.data import RegressionData
from sksmi._regression.groups import Grouping, hierarchy, read_groups
from sksmi._regression.term_tester import TermTest, TermTester
from sksmi._stacked_test.estimator import StackedMITest, prepare_test
from sksmi._typing import Data, Vector
from sksmi._warnings import each_warning_once, emit
from sksmi.devices._regression import resolve_regression_device


@each_warning_once()
def term_tests(
    test: StackedMITest,
    X: Data,
    y: Vector = None,
    groups: Grouping = None,
    *,
    sample_weight: Vector = None,
    offset: Vector = None,
) -> pd.DataFrame:
    """Test each term against zero, given all the others, like R's ``drop1``.

    With a formula, a term is tested in the model without the interactions that contain it (a
    "type II" test), so that its p-value does not depend on centres or reference levels.

    Parameters
    ----------
    test : StackedMITest
        With a regression device, whose ``terms`` are replaced by each term in turn.
    X, y, sample_weight, offset
        As for `StackedMITest.fit`.
    groups : mapping or array-like, optional
        Columns to test together, as for `StepwiseSMISelector`.

    Returns
    -------
    DataFrame
        Indexed by term, with ``k``, ``D``, ``pvalue``, ``log_pvalue`` and ``fmi``, the fraction
        of missing information at the mean odds. A term that adds no rank has k = 0, and NaN.
        One that cannot be tested, as with too few clusters, has NaN and draws a warning.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import LogisticRegression
    >>> from sksmi import StackedMITest
    >>> from sksmi.datasets import load_infant_care
    >>> from sksmi.inference import term_tests
    >>> test = StackedMITest(LogisticRegression(C=np.inf), random_state=0)
    >>> (term_tests(test, load_infant_care(), "survival")["pvalue"] < 0.05).to_dict()
    {'clinic': True, 'care': False}
    """
    device = resolve_regression_device(getattr(test, "device", "lr"), "term_tests")
    if device.contrast is not None or np.any(device.value):
        raise ValueError("term_tests tests each term against zero. Leave out value and contrast.")
    prepared = prepare_test(test, X, y, sample_weight, offset)
    data = RegressionData(prepared.analysis)
    classical = device._test(data)
    terms = read_groups(groups, data.terms)
    term_test = TermTest(classical, prepared.procedure, prepared.plan, check_odds=True)
    tester = TermTester(term_test, data, terms, prepared.workers)
    results = tester.each_given_the_rest(list(terms), hierarchy(terms, data.analysis.formula))
    if tester.errors and not results:
        raise next(iter(tester.errors.values()))

    rows = []
    for term in terms:
        if result := results.get(term):
            fmi = result.mean_r / (1 + result.mean_r)
            rows.append((result.k, result.D, result.pvalue, result.log_pvalue, fmi))
        else:
            k = len(tester.columns[term]) if term in tester.errors else 0
            rows.append((k, np.nan, np.nan, np.nan, np.nan))
    emit(check_compatibility(data.analysis) + classical.warnings(data.analysis) + tester.warnings)
    emit(check_device(classical, data, tester.fit(terms), terms.values()))
    index = pd.Index(list(terms), name="term", tupleize_cols=False)
    return pd.DataFrame(rows, index, ["k", "D", "pvalue", "log_pvalue", "fmi"])
