"""The test of each term, given all the others."""

from typing import Any

import numpy as np
import pandas as pd

from sksmi._estimators.contract import emit
from sksmi._estimators.groups import read_groups
from sksmi._estimators.stacked_test import StackedMITest, set_up
from sksmi._estimators.term_tester import TermTester
from sksmi.devices._problem import Problem
from sksmi.devices._regression import resolve_regression_device


def term_tests(
    test: StackedMITest,
    X: Any,
    y: Any = None,
    groups: Any = None,
    *,
    sample_weight: Any = None,
    offset: Any = None,
) -> pd.DataFrame:
    """Test each term against zero, given all the others, like R's ``drop1``.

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
    setup = set_up(test, X, y, sample_weight, offset)
    problem = Problem(test.estimator, setup.sample)
    terms = read_groups(groups, problem.X)
    tester = TermTester(device._kind, problem, terms, setup.procedure, setup.plan, setup.workers)
    rows = [
        (o.k, o.D, o.pvalue, o.log_pvalue, o.mean_r / (1 + o.mean_r)) if o else (0, *[np.nan] * 4)
        for o in tester.exits(list(terms), list(terms), "Terms").values()
    ]
    emit([*setup.warnings, *device._weight_warnings(setup.sample), *tester.warnings])
    index = pd.Index(list(terms), name="term", tupleize_cols=False)
    return pd.DataFrame(rows, index, ["k", "D", "pvalue", "log_pvalue", "fmi"])
