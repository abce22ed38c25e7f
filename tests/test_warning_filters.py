"""The warning filters belong to the whole process, so sksmi never changes them, even briefly."""

import ast
import warnings

import pytest
from sklearn.exceptions import ConvergenceWarning

from sksmi import PooledEstimator, StackedMITest
from sksmi.devices import FunctionDevice
from sksmi.inference import pooled_score
from tests.helpers import LINEAR, ROOT, make_imputations

FORBIDDEN = {"catch_warnings", "simplefilter", "filterwarnings", "resetwarnings", "showwarning"}


def forbidden_names(source):
    """Return the ways of changing how warnings are handled that some code imports or uses."""
    nodes = list(ast.walk(ast.parse(source)))
    names = {getattr(node, field, None) for node in nodes for field in ("attr", "id", "name")}
    attributes = {ast.unparse(node) for node in nodes if isinstance(node, ast.Attribute)}
    return (names & FORBIDDEN) | (attributes & {"warnings.filters"})


def test_no_source_changes_the_filters():
    assert forbidden_names("from warnings import simplefilter as f") == {"simplefilter"}
    assert forbidden_names("with warnings.catch_warnings(): pass") == {"catch_warnings"}
    for path in ROOT.glob("sksmi/**/*.py"):
        assert not forbidden_names(path.read_text(encoding="utf-8")), path


def test_a_scorer_runs_under_the_users_filters():
    expected = list(warnings.filters)

    def filters_are_unchanged(estimator, X, y):
        return float(warnings.filters == expected)

    model = PooledEstimator(LINEAR)
    result = pooled_score(model, *make_imputations(), scoring=filters_are_unchanged, n_resamples=4)
    assert result[["estimate", "std_error"]].tolist() == [1, 0]


def test_a_devices_warnings_reach_the_user():
    def statistic(X, y):
        warnings.warn("slow", ConvergenceWarning, stacklevel=1)
        return len(X) * X[:, -1].mean() ** 2

    with pytest.warns(ConvergenceWarning, match="slow"):
        StackedMITest(device=FunctionDevice(statistic, 1), method="adaptive").fit(
            *make_imputations()
        )
