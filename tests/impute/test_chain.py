"""What the chains assume of scikit-learn's IterativeImputer. A change there must fail here."""

import warnings

import numpy as np
import pytest
from joblib import parallel_config
from sklearn.base import BaseEstimator
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer

from sksmi._impute import chain
from tests.helpers import make_incomplete, quick

TABLE = np.array([[7, 3, 0], [np.nan, 1e9, 0], [2, np.nan, 0], [4, np.nan, 0]])


class Spy(BaseEstimator):
    def __init__(self, calls, stop=None):
        self.calls, self.stop = calls, stop

    def __sklearn_clone__(self):
        return self

    def fit(self, X, y):
        self.calls.append(y.tolist())
        return self

    def predict(self, X):
        if len(self.calls) == self.stop:
            raise StopIteration
        return np.zeros(len(X))


def run(spy, **options):
    fixed = {"max_iter": 3, "tol": 0, "imputation_order": "roman", "skip_complete": True}
    IterativeImputer(spy, **fixed, **options).fit(TABLE)


@pytest.mark.parametrize("n_nearest_features", [None, 1])
def test_every_round_visits_the_incomplete_columns_in_order_with_their_own_values(
    n_nearest_features,
):
    """So the step is not copied, y is neither shuffled nor scaled, constant draws do not stop the
    rounds, and an exception ends them without a warning."""
    spy = Spy([], stop=6)
    with pytest.raises(StopIteration):
        run(spy, n_nearest_features=n_nearest_features)
    assert spy.calls == [[7, 2, 4], [3, 1e9]] * 3


def test_a_chain_raises_no_warning_that_would_need_a_filter(monkeypatch):
    said = []
    monkeypatch.setattr(warnings, "warn", lambda message, *_, **__: said.append(message))
    quick().fit(*make_incomplete())
    assert not [message for message in said if "Early stopping" in str(message)]


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_progress_bar_changes_nothing_even_on_the_multiprocessing_backend(capsys):
    X, y = make_incomplete()
    with parallel_config(backend="multiprocessing"):
        shown = quick(n_jobs=2, verbose=1).fit_transform(X, y).to_long()
    assert shown.equals(quick().fit_transform(X, y).to_long()) and "3/3" in capsys.readouterr().err


def test_a_bar_counts_the_steps_of_each_chain(capsys):
    X = np.random.default_rng(0).normal(size=(60, 2))
    X[:20, 0] = X[20:40, 1] = np.nan
    quick(3, max_iter=4, verbose=1).fit(X)
    assert capsys.readouterr().err.count("| 0/8 ") == 3  # two columns, and four rounds


def test_a_column_with_few_gaps_keeps_its_model_but_ends_with_a_new_one(monkeypatch):
    fitted, fit = [], chain.fit_part
    monkeypatch.setattr(
        chain,
        "fit_part",
        lambda state, part, *a: fitted.append(part.column) or fit(state, part, *a),
    )
    X = np.random.default_rng(0).normal(size=(200, 2))
    X[:2, 0] = X[80:, 1] = np.nan
    quick(2, max_iter=10, n_jobs=1).fit(X)
    assert fitted.count(0) == 2 * 3 and fitted.count(1) == 2 * 11
    assert fitted[-4:] == [0, 0, 1, 1]


def test_a_loose_column_takes_three_turns_and_a_related_one_all():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 3))
    X[:, 1] += X[:, 0]
    means = quick(2, max_iter=10).fit(np.where(rng.random(X.shape) < 0.3, np.nan, X)).chain_means_
    assert [np.count_nonzero(np.diff(means[j][0])) for j in range(3)] == [9, 9, 3]
