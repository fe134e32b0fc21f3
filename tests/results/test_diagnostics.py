import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from scipy.signal import lfilter

import bbeformula as bbe
from bbeformula.results.diagnostics import diagnose, mixing_warning

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def independent(columns=1):
    return pd.DataFrame(np.random.default_rng(0).normal(size=(4000, columns))).add_prefix("b")


def test_effective_sample_size_of_an_autoregression():
    noise = np.random.default_rng(0).normal(size=40_000)
    table = diagnose(pd.DataFrame({"a": lfilter([1], [1, -0.5], noise)}), chains=4)
    # The estimate's relative standard error is about 3% at this length.
    assert table.loc["a", "ess_bulk"] == pytest.approx(40_000 / 3, rel=0.1)


@pytest.mark.parametrize("chains", [1, 4])
@pytest.mark.parametrize("length", [8, 10, 50, 1000])
def test_diagnostics_equal_those_of_arviz(chains, length):
    noise = np.random.default_rng(0).normal(size=chains * length)
    draws = pd.DataFrame({rho: lfilter([1], [1, -rho], noise) for rho in (-0.9, 0, 0.5, 0.999)})
    draws["whole"] = np.sign(draws[0.5])
    traces, axes = draws.to_numpy().T.reshape(-1, chains, length), {"chain_axis": 1, "draw_axis": 2}
    table = diagnose(draws, chains)
    np.testing.assert_allclose(table["ess_bulk"], array_stats.ess(traces, method="bulk", **axes))
    tail = array_stats.ess(traces, method="tail", prob=(0.05, 0.95), **axes)
    np.testing.assert_allclose(table["ess_tail"], tail)
    if chains > 1:  # ArviZ has none for one chain
        np.testing.assert_allclose(table["r_hat"], array_stats.rhat(traces, **axes))


def test_constant_and_nearly_constant_columns_raise_no_alarm():
    draws = independent().assign(
        fixed=20, rare=4, even=np.random.default_rng(1).integers(4, 6, 4000)
    )
    draws.loc[100:130, "rare"] = 5
    table = diagnose(draws, chains=4)
    assert table.notna().all(axis=None)
    assert table.loc["fixed"].tolist() == [1, 4000, 4000]
    assert mixing_warning(draws, 4, "collapsed") is None


def test_chains_stuck_at_different_sizes_are_reported():
    draws = independent().assign(k=np.repeat([13, 13, 13, 267], 1000))
    assert "for k" in mixing_warning(draws, 4, "collapsed")


@pytest.mark.parametrize("fault", ["slow", "shifted"])
def test_one_bad_column_is_found_among_hundreds(fault):
    draws = independent(300)
    assert mixing_warning(draws, 4, "collapsed") is None
    if fault == "slow":
        draws["b217"] = lfilter([1], [1, -0.9], draws["b217"])
    else:
        draws.loc[:999, "b217"] += 0.5
    assert "for b217" in mixing_warning(draws, 4, "collapsed")


def test_a_single_chain_that_drifts_is_reported():
    draws = independent()
    assert mixing_warning(draws, 1, "paper") is None
    message = mixing_warning(draws.add(np.linspace(0, 2, 4000), axis=0), 1, "paper")
    assert "R-hat" in message
    assert 'sampler="collapsed"' in message


@pytest.mark.parametrize("draws", [2, 30])
def test_a_short_fit_warns_once_and_the_summary_repeats_it(data, draws):
    with pytest.warns(bbe.ConvergenceWarning, match="Fit again with draws=") as caught:
        results = bbe.fit("y ~ s(x)", data, chains=2, draws=draws)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert str(caught[0].message) in " ".join(results.summary().as_text().split())


def test_a_default_fit_has_mixed(curve):
    assert curve.warnings == ()
    assert list(curve.diagnostics.index) == list(curve.draws.columns)
    assert list(curve.diagnostics.columns) == ["r_hat", "ess_bulk", "ess_tail"]
    assert (curve.diagnostics.r_hat <= 1.01).all()
