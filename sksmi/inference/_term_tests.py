"""The test of each term, given all the others."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from sksmi._checks.compatibility import doubts_about_copies
from sksmi._regression.data import RegressionData
from sksmi._regression.groups import Grouping, Groups, hierarchy, read_groups
from sksmi._regression.term_tester import Results, TermTest, TermTester
from sksmi._stacked_test.estimator import StackedMITest, prepare_test
from sksmi._typing import Data, Vector
from sksmi._warnings import each_warning_once, emit
from sksmi.devices._regression import resolve_regression_device
from sksmi.exceptions import SMIWarning, StackError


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
        One that a design has too few clusters to test has NaN, with a warning.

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
    classical, terms = device._test(data), read_groups(groups, data.terms)
    tester = TermTester(
        TermTest(classical, prepared.procedure, prepared.plan, check_odds=True),
        data,
        terms,
        prepared.workers,
    )
    results = _testable(tester, list(terms), hierarchy(terms, data.analysis.formula), data)
    # A term that could not be tested keeps its number of columns.
    sizes = {t: 0 if t in results else len(data.design.columns(own)) for t, own in terms.items()}
    rows = [
        (o.k, o.D, o.pvalue, o.log_pvalue, o.mean_r / (1 + o.mean_r))
        if o
        else (sizes[t], *[np.nan] * 4)
        for t, o in zip(terms, map(results.get, terms), strict=True)
    ]
    analysis = prepared.analysis
    emit(doubts_about_copies(analysis) + classical.warnings(analysis) + tester.warnings)
    index = pd.Index(list(terms), name="term", tupleize_cols=False)
    return pd.DataFrame(rows, index, ["k", "D", "pvalue", "log_pvalue", "fmi"])


def _testable(
    tester: TermTester, terms: list[Hashable], needs: Groups, data: RegressionData
) -> Results:
    """Test the terms, but for those that a design has too few degrees of freedom for."""
    try:
        return tester.each_given_the_rest(terms, needs)
    except StackError:
        if data.analysis.design is None:
            raise
    results: Results = {}
    for term in terms:
        try:
            results |= tester.each_given_the_rest([term], needs, [t for t in terms if t != term])
        except StackError as error:
            if term == terms[-1] and not results:
                raise
            emit([SMIWarning(f"{term!r} cannot be tested, so its row has NaN. {error}")])
    return results
