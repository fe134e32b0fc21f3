"""Seeds, workers, the bar, caches, shortcuts and notes."""

import os
import pickle
import re
import signal
import threading

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config

import bbeformula as bbe
from bbeformula.memory import ByteCache
from bbeformula.parallel import Progress
from bbeformula.sampling.tuning import TUNING
from tests import dense

pytestmark = pytest.mark.filterwarnings("ignore::bbeformula.ConvergenceWarning")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(6)
    frame = pd.DataFrame(rng.random((300, 2)), columns=["x", "z"])
    return frame.assign(y=np.sin(6 * frame["x"]) + frame["z"] ** 2 + rng.normal(0, 0.4, 300))


@pytest.mark.parametrize("backend", ["loky", "threading"])
@pytest.mark.parametrize(
    ("formula", "sampler"),
    [("y ~ te(x, z)", "collapsed"), ("y ~ s(x) + s(z)", "collapsed"), ("y ~ s(x)", "paper")],
)
def test_a_seed_gives_the_same_draws_whatever_the_workers(data, formula, sampler, backend):
    def draws(**options):
        return bbe.fit(formula, data, draws=50, sampler=sampler, **options).draws

    serial = draws(seed=3)
    with parallel_config(backend):
        pd.testing.assert_frame_equal(draws(seed=3, n_jobs=2), serial, check_exact=True)
    assert not draws(seed=4).equals(serial)


def test_the_bar_shows_only_when_asked_for_off_a_terminal(data, capsys):
    bbe.fit("y ~ s(x) + s(z)", data, draws=100)
    assert capsys.readouterr() == ("", "")
    bbe.fit("y ~ s(x) + s(z)", data, draws=500, progress=True)
    printed = capsys.readouterr()
    assert printed.out == ""
    assert "sampling" in printed.err


def test_an_interrupt_is_not_swallowed(data, monkeypatch):
    def interrupt(self, steps=1):
        raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "tick", interrupt)
    with pytest.raises(KeyboardInterrupt):
        bbe.fit("y ~ s(x)", data)


@pytest.mark.parametrize("ticks", [1, 15, 1_000])
def test_ctrl_c_stops_a_long_fit(data, monkeypatch, ticks):
    """The signal comes from another thread, and so at any point of compiled or Python code."""
    seen, tick = [], Progress.tick

    def count(self, steps=1):
        seen.append(steps)
        if sum(seen[:-1]) < ticks <= sum(seen):
            threading.Timer(0.002, os.kill, [os.getpid(), signal.SIGINT]).start()
        tick(self, steps)

    monkeypatch.setattr(Progress, "tick", count)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            bbe.fit("y ~ s(x) + s(z)", data, draws=100_000)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)
    assert sum(seen) < 200_000


@pytest.mark.parametrize(("formula", "draws"), [("y ~ s(x)", 2_500_000), ("y ~ re(g)", 1_000)])
def test_too_many_draws_are_refused_and_the_advice_works(monkeypatch, formula, draws):
    monkeypatch.setattr("bbeformula.sampling.run.memory_limit", lambda: 1.6e9)
    rng = np.random.default_rng(0)
    frame = {"x": rng.random(9_000), "g": np.arange(9_000) // 3, "y": rng.normal(size=9_000)}
    with pytest.raises(bbe.OptionError, match=r"would need about [\d.]+ GB.*1\.6 GB") as refusal:
        bbe.fit(formula, frame, draws=draws)
    advised = int(re.search(r"draws=(\d+)", str(refusal.value))[1])
    assert len(bbe.fit(formula, frame, draws=advised).draws) == 4 * advised


def test_the_cache_keeps_the_most_recent_that_fit():
    cache, computed = ByteCache(25_000), []
    for key in "abacab":
        cache.get(key, lambda key=key: computed.append(key) or np.zeros(1_250))
    assert computed == list("abcb")
    assert len(pickle.dumps(cache)) < 200


@pytest.mark.parametrize("jitter", [0, 1])
def test_merging_or_sorting_rows_changes_nothing(monkeypatch, jitter):
    rng = np.random.default_rng(7)
    frame = pd.DataFrame(rng.integers(0, 20, (25_000, 2)), columns=["x", "z"])
    frame += jitter * rng.random(frame.shape)
    frame["y"] = np.sin(frame["x"] / 4) * frame["z"] / 20 + rng.normal(size=len(frame))
    model = bbe.BBEModel.from_formula(
        "y ~ te(x, z, k=6)", frame, weights=rng.uniform(1, 2, len(frame))
    )
    merged = model.fit(draws=50).draws
    monkeypatch.setattr(TUNING, "rows_worth_arranging", np.inf)
    pd.testing.assert_frame_equal(model.fit(draws=50).draws, merged, rtol=1e-5)


@pytest.mark.filterwarnings("ignore::bbeformula.PriorWarning")
def test_a_survey_that_is_cut_short_still_gives_the_posterior(data, monkeypatch):
    monkeypatch.setattr(TUNING, "visits", (3, 3))
    frame = data.head(80)
    results = bbe.fit("y ~ te(x, z, k_max=(12, 8))", frame, prior="penalty-induced")
    sizes = [(i, j) for i in range(4, 13) for j in range(4, 9)]
    atoms = dense.penalty_induced(frame[["x", "z"]].to_numpy(), sizes, step=0.4)
    exact = dense.posterior(frame["y"].to_numpy(), np.ones((80, 1)), atoms)
    dense.assert_agrees(results, frame, exact, dense.smooth_columns(results, 0, "te(x, z)", "x"))


@pytest.mark.parametrize(
    ("formula", "noise", "message"),
    [
        ("y ~ s(x, k_max=8)", 0.3, "cap of 8 functions for x.*Raise k_max"),
        ("y ~ s(x, k=40)", 0.001, "far in the tail.*c_lambda"),
    ],
)
def test_a_note_says_what_to_change(data, formula, noise, message):
    y = np.sin(20 * data["x"] ** 2) + np.random.default_rng(8).normal(0, noise, len(data))
    with pytest.warns(bbe.PriorWarning, match=message):
        bbe.fit(formula, data.assign(y=y), draws=200)


@pytest.mark.parametrize(
    ("prior", "advice"),
    [("penalty-induced", 'prior="adaptive"'), (bbe.Adaptive(max_functions=16), "max_functions")],
)
def test_a_random_walk_wants_more_functions_than_the_prior_gives(prior, advice):
    rng = np.random.default_rng(10)
    walk = pd.DataFrame({"x": np.arange(2_000), "y": np.cumsum(rng.normal(0, 0.1, 2_000))})
    with pytest.warns(bbe.PriorWarning, match=f"holds the basis of s\\(x\\) down.*{advice}"):
        bbe.fit("y ~ s(x)", walk.assign(y=walk["y"] + rng.normal(0, 0.3, 2_000)), prior=prior)


@pytest.mark.filterwarnings("error::bbeformula.PriorWarning")
def test_the_adaptive_prior_follows_data_with_almost_no_noise(data):
    y = np.sin(6 * data["x"]) + np.random.default_rng(9).normal(0, 1e-3, len(data))
    sigma = bbe.fit("y ~ s(x)", data.assign(y=y), prior="adaptive").draws["sigma"]
    assert abs(sigma.mean() - 1e-3) < 4 * sigma.std() < 5e-4
