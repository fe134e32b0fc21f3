"""Models at the edge of the stated limits fit in little memory, or are refused at once."""

import subprocess
import sys

import numpy as np
import pytest

import bbeformula as bbe

pytestmark = pytest.mark.filterwarnings("ignore::bbeformula.BBEWarning")


@pytest.fixture(scope="module")
def data():
    x, z, t, y = np.random.default_rng(0).random((4, 24_000))
    return {"x": x, "z": z, "t": t, "y": y, "few": np.arange(len(x)) % 8, "many": x.argsort() // 4}


@pytest.mark.parametrize(
    ("terms", "k", "limit", "lower_k"),
    [
        ("ti(x, z, k={})", 150, "2,500", 5),
        ("te(x, z, k={}) + ar(t)", 150, "20,000,000", 4),
        ("s(x, few, bs='fs', k={})", 10_000, "500", 5),
    ],
)
def test_too_large_a_basis_is_refused_with_advice_that_works(data, terms, k, limit, lower_k):
    with pytest.raises(bbe.OptionError, match=rf"^\w+\(x, .* {limit}\b.* Lower k"):
        bbe.fit(f"y ~ {terms.format(k)}", data)
    assert bbe.fit(f"y ~ {terms.format(lower_k)}", data, chains=1, draws=4).nobs == 24_000


def test_pooled_curves_are_limited_in_all_too(data, monkeypatch):
    with pytest.raises(bbe.OptionError, match=r"3,000,000 .* 6,000 levels.* 2,000,000. Lower k"):
        bbe.fit("y ~ s(x, many, bs='fs', k=500)", data, chains=1, draws=1)
    monkeypatch.setattr("bbeformula.sampling.run.memory_limit", lambda: 4e9)
    with pytest.raises(bbe.OptionError, match="1,800,000 coefficients a draw"):
        bbe.fit("y ~ s(x, many, bs='fs', k=300)", data)
    monkeypatch.setattr("bbeformula.sampling.groups.MAX_POOLED_COEFFICIENTS", 8 * 4)
    for terms in ("s(x, few, bs='fs', k=4)", "re(many)"):
        assert bbe.fit(f"y ~ {terms}", data, chains=1, draws=4).nobs == 24_000


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this limit")
def test_crossed_groups_in_a_family_need_no_dense_matrix():
    """One of 25,000 by 25,000 levels would take 5 GB."""
    code = """if True:
        import os, resource
        os.environ["OPENBLAS_NUM_THREADS"] = "1"  # each thread reserves address space
        resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2)
        import numpy as np, bbeformula as bbe
        rng, a = np.random.default_rng(0), np.arange(50_000) // 2
        data = {"a": a, "b": rng.permutation(a), "y": rng.random(len(a)) < 0.5}
        print(bbe.fit("y ~ re(a) + re(b)", data, family="binomial", chains=1, draws=4).nobs)
    """
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.stdout == "50000\n", run.stderr


def test_workers_take_arrays_so_large_that_joblib_maps_them_read_only():
    rng, levels = np.random.default_rng(0), 2**17 + 10  # of 8 bytes, beyond its threshold of 1 MB
    g = np.arange(2 * levels) // 2
    results = bbe.fit("y ~ re(g)", {"g": g, "y": rng.normal(g % 2)}, chains=2, draws=4, n_jobs=2)
    assert results.draws["re(g).sd"].mean() == pytest.approx(0.5, abs=4 * 1.2 / np.sqrt(levels))
