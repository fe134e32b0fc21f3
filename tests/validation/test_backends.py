"""Folds give the same numbers and the same warnings wherever they run."""

import joblib
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

import bbeformula as bbe


def compare(data, n_jobs):
    models = {
        "curve": "y ~ s(x) + g",
        "line": LinearRegression(),
        "pair": (LinearRegression(), "y ~ g"),
    }
    with pytest.warns(bbe.BBEWarning) as caught:
        table = bbe.compare(models, data, k=3, seed=1, chains=2, draws=40, n_jobs=n_jobs)
    messages = [str(w.message) for w in caught if issubclass(w.category, bbe.BBEWarning)]
    return table.frame.drop(columns="seconds"), table.results["curve"].predictions, messages


def assert_same(parallel, serial):
    pd.testing.assert_frame_equal(parallel[0], serial[0], check_exact=True)
    pd.testing.assert_series_equal(parallel[1], serial[1], check_exact=True)
    assert parallel[2] == serial[2]


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_joblib_equals_serial(data, backend):
    with joblib.parallel_config(backend=backend):
        parallel = compare(data, n_jobs=2)
    assert_same(parallel, compare(data, n_jobs=1))


def test_dask_equals_serial(data):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
    )
    with cluster, distributed.Client(cluster) as client, joblib.parallel_config(backend="dask"):
        parallel = compare(data, n_jobs=-1)
        executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(executed.values()) > 0
    assert_same(parallel, compare(data, n_jobs=1))
