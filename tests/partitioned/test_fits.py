"""A Dask fit agrees with the fit in memory, however the rows lie and whoever reads them."""

import os
from functools import cache

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dask.dataframe.dispatch import make_meta
from distributed import Client, LocalCluster

import bbeformula as bbe
from bbeformula.partitioned import census
from bbeformula.results.diagnostics import diagnose
from tests.partitioned.frames import awkward, cut, simulate

pytestmark = pytest.mark.filterwarnings("ignore::bbeformula.ConvergenceWarning")

DATA = simulate(2_500)
NEW = DATA.iloc[:12]
SHORT = {"chains": 2, "draws": 200}
CURVES = "y ~ s(x) + s(z) + u + g + re(site)"


def estimates(results):
    """Return the means and sds of predictions and parameters, with their effective draws."""
    draws = pd.DataFrame(results.predict_draws(NEW, which="linear"))
    for name in (*results.params.index, *results.record.posterior.parameters):
        draws[name] = results.draws[name].to_numpy()
    ess = diagnose(draws, results.record.posterior.chains, tail=False)["ess_bulk"]
    return draws.mean(), draws.std(), ess.clip(upper=len(draws))


def assert_agree(ours, theirs):
    (mean, sd, ess), (other_mean, other_sd, other_ess) = estimates(ours), estimates(theirs)
    assert ours.nobs == theirs.nobs and ours.record.data.counts.is_sample
    errors = np.sqrt(1 / ess + 1 / other_ess)  # in posterior sds
    assert (abs(mean - other_mean) / (other_sd * errors)).max() < 4.5
    assert (abs(np.log(sd / other_sd)) / errors).max() < 4.5


@cache
def in_memory():
    return bbe.fit(CURVES, DATA, weights="w", **SHORT)


def test_however_the_rows_are_partitioned():
    for frame in (cut(DATA), awkward(DATA)):
        assert_agree(bbe.fit(CURVES, frame, weights="w", **SHORT), in_memory())


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ te(x, z, k=6) + s(x, by=u, k=6) + g + re(site, by=center(u))", "gaussian"),
        ("y ~ s(x, by=g) + s(z, shape='increasing') + ti(x, z, k=4) + re(site)", "gaussian"),
        ("y ~ s(x) + g", "student-t"),
        ("event ~ s(x) + u + g", "binomial"),
        ("count ~ s(x) + u + g + re(site) + offset(np.log(t))", "poisson"),
        ("count ~ s(x) + offset(np.log(t))", "negative-binomial"),
        ("amount ~ s(x) + g", "gamma"),
        ("catch ~ s(x) + g", "tweedie"),
        ("share ~ s(x) + g", "beta"),
        ("cbind(hits, 6 - hits) ~ s(x) + g", "beta-binomial"),
        ("grade ~ s(x) + g", "ordinal"),
    ],
)
def test_terms_and_families(formula, family):
    ours, theirs = (bbe.fit(formula, x, family=family, **SHORT) for x in (cut(DATA, 900), DATA))
    assert_agree(ours, theirs)


def test_rare_events_cost_few_passes(monkeypatch):
    monkeypatch.setattr(census, "SAMPLE_ROWS", 10_000)
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.random(100_000)})
    data["event"] = rng.random(len(data)) < np.exp(2 * data.x - 7)
    frames = cut(data.sort_values("event"), 50_000), data
    ours, theirs = (bbe.fit("event ~ x", x, family="binomial", **SHORT) for x in frames)
    assert_agree(ours, theirs)
    assert ours.record.data.counts.passes <= 4


def test_the_passes_are_counted_and_shown_and_do_not_grow_with_the_draws(capsys):
    reads = []
    frame = cut(DATA).map_partitions(lambda x: reads.append(len(x)) or x, meta=DATA.iloc[:0])
    counts = [
        bbe.fit("y ~ s(x)", frame, draws=draws, progress=draws == 20).record.data.counts.passes
        for draws in (20, 1_000)
    ]
    assert counts[0] == counts[1] == len(reads) / 2 <= 3
    assert "Counting rows" in capsys.readouterr().err


def test_a_worker_that_is_lost_midway_costs_only_time(tmp_path):
    awkward(DATA).to_parquet(tmp_path / "rows")
    log = tmp_path / "reads"

    def read(part):
        """End the worker when the second pass is under way."""
        with log.open("a") as file:
            file.write(".")
        if log.stat().st_size == 11:
            os._exit(1)
        return part

    frame = dd.read_parquet(tmp_path / "rows")
    assert frame.npartitions == 7
    cluster = LocalCluster(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with dask.config.set(scheduler=None), cluster, Client(cluster) as client:
        before = client.run(os.getpid)
        failing = frame.map_partitions(read, meta=make_meta(frame))
        results = bbe.fit(CURVES, failing, weights="w", **SHORT)
        assert set(client.run(os.getpid).values()).isdisjoint(before.values())

        with pytest.warns(bbe.ExtrapolationWarning):
            predicted = results.predict(frame.assign(z=2.0)).compute()
        with pytest.raises(bbe.DataError, match="z is infinite"):
            bbe.fit(CURVES, frame.assign(z=frame.z.mask(frame.g == "b", np.inf)))
    assert predicted.notna().sum() == len(DATA)
    assert_agree(results, in_memory())
    undisturbed = bbe.fit(CURVES, frame.map_partitions(pd.DataFrame.copy), weights="w", **SHORT)
    pd.testing.assert_frame_equal(results.draws, undisturbed.draws)
