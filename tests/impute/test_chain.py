"""The schedule of a chain, and its progress bar."""

import numpy as np
import pytest
from joblib import parallel_config

from tests.helpers import make_incomplete, quick


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_progress_bar_changes_nothing_even_on_the_multiprocessing_backend(capsys):
    X, y = make_incomplete()
    with parallel_config(backend="multiprocessing"):
        shown = quick(n_jobs=2, verbose=1).fit_transform(X, y).to_long()
    assert shown.equals(quick().fit_transform(X, y).to_long()) and "3/3" in capsys.readouterr().err


def test_every_column_is_drawn_in_every_round():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 3))
    X[rng.random(X.shape) < [0.3, 0.3, 0.02]] = np.nan
    means = quick(2, max_iter=10).fit(X).chain_means_
    assert [np.count_nonzero(np.diff(means[j][0])) for j in range(3)] == [9, 9, 9]
