"""Settings for every test: no screen, one BLAS thread, and repeatable property tests."""

import matplotlib.pyplot as plt
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

plt.switch_backend("agg")

settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """Keep parallel test workers from competing for the cores."""
    import scipy.linalg  # noqa: F401  (only a library that is loaded can be limited)

    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")
