import gc

import matplotlib
import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from tests.helpers import SHARED

matplotlib.use("Agg")
matplotlib.rcParams["figure.max_open_warning"] = 0  # the examples in docstrings leave theirs open
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure(config):
    """Many tests make up their imputations, without y or all alike, to check arithmetic."""
    for message in ("imputations are identical", "seem to have been made without y"):
        config.addinivalue_line("filterwarnings", f"ignore:(?s).*{message}")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Keep the garbage collector off the modules and tests, which live as long as the process."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.fixture(autouse=True, scope="session")
def one_thread():
    """The matrices are small, and idle threads would spin against the other test processes."""
    with threadpool_limits(1):
        yield


@pytest.fixture
def shared_data():
    if not SHARED.is_dir():
        pytest.skip("the real data sets in ../shared/data are not on this machine")
    return SHARED
