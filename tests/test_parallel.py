import os
import signal
import subprocess
import sys
import time
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster
from joblib import parallel_config
from pandas.testing import assert_frame_equal
from threadpoolctl import threadpool_info, threadpool_limits

from sksmi import MultipleImputer, StackedMITest, StepwiseSMISelector
from sksmi._parallel import Workers
from sksmi.devices import FunctionDevice
from sksmi.inference import selection_stability
from tests.helpers import LINEAR, LOGISTIC, ROOT, make_imputations, make_incomplete, quick

pytestmark = pytest.mark.filterwarnings("ignore:.*The mean of the T")


def zero_mean(X):
    return len(X) * X.mean() ** 2 / X.var()


def compatible_imputations(n_jobs):
    X, y = make_incomplete("gamma")
    imputer = quick(model=LINEAR, formula="np.log(y) ~ a * b", n_jobs=n_jobs)
    return imputer.fit_transform(X.assign(y=np.where(X.index < 20, np.nan, y))).to_long()


def everything(n_jobs):
    X, y = make_incomplete("logistic")
    imputer = MultipleImputer(4, max_iter=2, n_jobs=n_jobs, random_state=0)
    imputations = imputer.fit_transform(X, y)
    selector = StepwiseSMISelector(LOGISTIC, direction="both", n_jobs=n_jobs).fit(imputations, y)
    test = StackedMITest(device=FunctionDevice(zero_mean, 1), n_jobs=n_jobs).fit(
        make_imputations()[0]
    )
    wide = StepwiseSMISelector(LOGISTIC, "score", method="adaptive", formula="a + I(a**2) + b + g")
    stability = selection_stability(
        wide, imputations, y, n_resamples=4, n_jobs=n_jobs, random_state=0
    )
    tables = imputations.to_long(), imputer.transform(X).to_long(), selector.history_
    return *tables, test.pvalue_, stability.selections, compatible_imputations(n_jobs)


@cache
def serial_result():
    with parallel_config(backend="sequential"):
        return everything(1)


def assert_equals_serial(result):
    expected = serial_result()
    assert_frame_equal(result[0], expected[0], check_exact=True)
    assert_frame_equal(result[1], expected[1], check_exact=True)
    assert_frame_equal(result[2], expected[2], rtol=1e-9)
    assert result[3] == pytest.approx(expected[3], rel=1e-12)
    assert_frame_equal(result[4], expected[4])
    assert_frame_equal(result[5], expected[5], check_exact=True)


def blas_threads(*_):
    return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_workers_give_the_serial_result_on_one_blas_thread(backend):
    with threadpool_limits(2), parallel_config(backend=backend):
        before = blas_threads()
        assert_equals_serial(everything(2))
        assert Workers(2).map(blas_threads, None, range(4), "") == [1] * 4
        assert blas_threads() == before


class Parcel:
    """Data that counts how often this process sends it."""

    sent = 0

    def __reduce__(self):
        Parcel.sent += 1
        return Parcel, ()


def slow_pid(parcel, task):
    time.sleep(0.05)
    return os.getpid()


@pytest.mark.filterwarnings("ignore")  # the cluster's own sockets and deprecations
def test_a_dask_cluster_does_the_work():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, processes=True, **options) as cluster, Client(cluster) as client:
        client.run(lambda root: __import__("sys").path.insert(0, root), str(ROOT))
        with parallel_config(backend="dask"):
            result = everything(-1)
            done = client.run(lambda dask_worker: dask_worker.state.executed_count)
            pids = Workers(-1).map(slow_pid, Parcel(), range(40), "")
        assert set(pids) == set(client.run(os.getpid).values()) and os.getpid() not in pids
    assert sum(done.values()) >= 10
    assert Parcel.sent == 1
    assert_equals_serial(result)


ENDLESS = """
import pathlib, sys, time
import numpy as np
from sksmi import StackedMITest
from sksmi.devices import FunctionDevice

def slow(X, marker=sys.argv[1]):
    pathlib.Path(marker).touch()
    time.sleep(600)

imputations = np.arange(12.0).reshape(3, 4, 1)
StackedMITest(device=FunctionDevice(slow, 1), n_jobs=2, verbose=1).fit(imputations)
"""


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
def test_ctrl_c_stops_the_workers(tmp_path):
    marker = Path(tmp_path, "started")
    handler = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    with subprocess.Popen(
        [sys.executable, "-c", handler + ENDLESS, marker], stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            while not marker.exists() and process.poll() is None:
                time.sleep(0.05)
            process.send_signal(signal.SIGINT)
            output = process.communicate(timeout=60)[1]  # returns once every worker has gone
        finally:
            process.kill()
    assert "KeyboardInterrupt" in output and "Stacks" in output
