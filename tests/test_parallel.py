"""BLAS has one thread for as long as any fit runs, in whichever thread, and then its own again."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import bbeformula as bbe
from bbeformula.parallel import one_blas_thread


def sizes():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture
def worker():
    """Another thread, while this one has asked for two threads of BLAS."""
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as pool:
        if sizes() != {2}:
            pytest.skip("this BLAS has one thread at most")
        yield lambda *call, **options: pool.submit(*call, **options).result()
        assert sizes() == {2}


def test_the_limit_lasts_until_the_last_of_two_overlapping_fits_ends(worker):
    other = ExitStack()
    with one_blas_thread():
        worker(other.enter_context, one_blas_thread())
    assert worker(sizes) == {1}
    worker(other.close)


def test_the_callers_own_limit_is_heeded_after_a_fit_in_a_thread_that_lives_on(worker):
    assert worker(one_blas_thread()(sizes)) == {1}
    with threadpool_limits(1, "blas"):
        assert sizes() == {1}


@pytest.mark.filterwarnings("ignore::bbeformula.BBEWarning")
def test_a_seed_gives_the_same_draws_in_a_worker_thread(worker):
    rng = np.random.default_rng(0)
    x = rng.random(11_000)  # OpenBLAS shares out a dot product of more than 10,000
    data = {"x": x, "y": rng.random(len(x)) < x}
    model = bbe.BBEModel.from_formula("y ~ s(x, k=6)", data, family="binomial")
    assert worker(model.fit, chains=1, draws=4).draws.equals(model.fit(chains=1, draws=4).draws)
