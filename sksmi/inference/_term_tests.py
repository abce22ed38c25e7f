"""The test of each term, given all the others."""

import numpy as np
import pandas as pd

from sksmi._checks.devices import check_device
from sksmi._checks.imputations import check_inference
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
        A test with a regression device, whose ``terms`` are replaced by each term in turn.
    X : Imputations, list of tables, array of shape (m, n_samples, n_features), or table
        The imputed data sets, or one table, which is imputed here if it has missing values.
    y : array-like of shape (n_samples,), list of m such arrays, or column name, default=None
        The outcome, unless the formula has a left side. A survival outcome is a pair of
        column names ``(time, event)``, or a structured array.
    groups : mapping or array-like of shape (n_features,), default=None
        Columns to test together: a mapping from each group's name to its columns, or a group's
        label for each column.
    sample_weight : array-like of shape (n_samples,) or column name, default=None
        The weight of each row: a count, or with robust errors or a design, a sampling weight.
    offset : array-like of shape (n_samples,) or column name, default=None
        A known part of the linear predictor, such as the logarithm of an exposure.

    Returns
    -------
    DataFrame
        Indexed by term, with ``k``, ``D``, ``pvalue``, ``log_pvalue`` and ``fmi``, the fraction
        of missing information at the mean odds. A term that adds no rank has k = 0, and NaN.
        One that cannot be tested, as with too few clusters, has NaN and draws a warning.

    See Also
    --------
    sksmi.StackedMITest : Test one hypothesis.
    selection_pvalues : Test terms that a search has chosen.

    References
    ----------
    .. [1] K. W. Chan, "General and Feasible Tests with Multiply-Imputed Datasets",
       Annals of Statistics, 2022.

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
        result = results.get(term)
        if result is not None:
            fmi = result.mean_r / (1 + result.mean_r)
            rows.append((result.k, result.D, result.pvalue, result.log_pvalue, fmi))
        else:
            k = len(tester.columns[term]) if term in tester.errors else 0
            rows.append((k, np.nan, np.nan, np.nan, np.nan))
    emit(check_inference(data.analysis) + classical.warnings(data.analysis) + tester.warnings)
    emit(check_device(classical, data, tester.fit(terms), terms.values()))
    index = pd.Index(list(terms), name="term", tupleize_cols=False)
    return pd.DataFrame(rows, index, ["k", "D", "pvalue", "log_pvalue", "fmi"])
