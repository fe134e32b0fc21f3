import re

import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from scipy.signal import lfilter

import bbeformula as bbe
from bbeformula.results.diagnostics import _draws_by_term, diagnose, mixing_warning
from bbeformula.sampling.tuning import TUNING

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


def rivals(levels, rows, seed):
    """A signal in the groups ``g``, which ``h`` repeats and both ``x`` and ``z`` can follow."""
    rng, g = np.random.default_rng(seed), np.repeat(range(levels), rows)
    x, shift = rng.random((2, levels))
    signal = np.sin(14 * x) + rng.normal(0, 0.1, levels)
    frame = pd.DataFrame({"g": g, "h": g, "x": x[g], "z": (x + 0.02 * shift)[g]})
    return frame.assign(w=rng.random(len(g)), y=rng.normal(signal[g], 0.1))


def advice(terms, frame, **options):
    """Return the warning on mixing of a fit, or nothing."""
    results = bbe.fit("y ~ " + " + ".join(terms), frame, seed=0, **options)
    return "".join(text for text in results.warnings if "not mixed" in text)


@pytest.mark.filterwarnings("ignore::bbeformula.BBEWarning")
@pytest.mark.parametrize(
    ("pair", "levels", "rows"), [(["s(x)", "s(z)"], 30, 40), (["re(g)", "re(h)"], 1000, 3)]
)
def test_rival_terms_are_named_and_either_mixes_without_the_other(pair, levels, rows, monkeypatch):
    # Whether the chains of one data set get stuck is chance, so several are tried.
    frames = [rivals(levels, rows, seed) for seed in range(12)]
    with monkeypatch.context() as patch:
        patch.setattr(TUNING, "most_thinning", 1)
        tries = ((frame, advice([*pair, "s(w)"], frame, draws=500)) for frame in frames)
        frame, message = next(each for each in tries if "Keep only one of them" in each[1])
    assert set(re.search(r" in (\S+) and (\S+\))", message).groups()) == set(pair)
    assert "draws=" not in message
    for kept in pair:
        assert advice([kept, "s(w)"], frame) == ""


@pytest.mark.filterwarnings("ignore::bbeformula.BBEWarning")
def test_pooled_curves_with_a_lone_late_row_mix_beside_a_sigma_that_is_linear():
    rng, g = np.random.default_rng(2), np.arange(100) // 10
    t, (level, rate) = (
        np.tile([0.3, 0.6, 1, 2, 3.5, 5, 7, 9, 12, 24], 10),
        rng.normal(0, 0.2, (2, 10)),
    )
    mean = 10 * np.exp(level[g] - 0.09 * np.exp(rate[g]) * t) * (1 - np.exp(-1.5 * t))
    frame = {"t": t, "g": g, "y": rng.normal(mean, 0.2 + np.exp(-t / 2))}
    assert advice(["s(t)", 's(t, g, bs="fs")'], frame, sigma="~ t") == ""


def test_a_term_that_sticks_at_a_line_is_not_advised_a_basis():
    is_line = np.arange(4000) < 1000
    draws = pd.DataFrame({"s(x).linear": 1.0 * is_line, "s(x).k[x]": np.where(is_line, 2.0, 7.0)})
    message = mixing_warning(draws, 4, "collapsed", terms={"s(x)": draws})
    assert message.endswith("Put linear terms in its place.")


@pytest.mark.filterwarnings("ignore::bbeformula.BBEWarning")
def test_the_draws_that_are_advised_for_a_short_fit_suffice(data):
    message = advice(["s(x)"], data, draws=60)
    assert advice(["s(x)"], data, draws=int(re.search(r"draws=(\d+)", message)[1])) == ""


def test_the_draws_that_are_advised_for_slow_chains_suffice():
    def chains(length):
        noise = np.random.default_rng(0).normal(size=4 * length)
        return pd.DataFrame({"a": lfilter([1], [1, -0.93], noise)})

    longer = int(re.search(r"draws=(\d+)", mixing_warning(chains(1000), 4, "collapsed"))[1])
    assert mixing_warning(chains(longer), 4, "collapsed") is None


@pytest.mark.parametrize("length", [20, 499, 500, 1000, 2500])
@pytest.mark.parametrize("rho", [0.9, 0.99, 0.999, 1])
def test_no_more_than_10000_draws_are_advised(length, rho):
    noise = np.random.default_rng(0).normal(size=4 * length)
    draws = pd.DataFrame({"a": lfilter([1], [1, -rho], noise)})
    message = mixing_warning(draws, 4, "collapsed") or "mixed"
    assert all(length < int(x) <= 10_000 for x in re.findall(r"draws=(\d+)", message))
    assert rho < 0.99 or "draws" in message


def test_chains_in_different_modes_name_the_terms_that_differ():
    draws = independent(3).set_axis(["s(x).edf", "re(g).sd", "s(w).edf"], axis=1)
    draws.iloc[:1000, :2] += [8, -8]
    terms = {name.partition(".")[0]: draws[[name]] for name in draws}
    message = mixing_warning(draws, 4, "collapsed", terms=terms)
    assert re.search(r"different modes in (s\(x\) and re\(g\)|re\(g\) and s\(x\)),", message)
    assert "Keep only one" in message and "draws=" not in message
    assert message.startswith("The chains have not mixed")
    assert 'sampler="collapsed"' in mixing_warning(draws, 4, "paper", terms=terms)
    assert "Drop re(g)" in mixing_warning(draws, 4, "collapsed", terms={"re(g)": terms["re(g)"]})


def test_terms_that_mix_are_not_named_by_chance():
    draws = independent(500)
    draws["b0"] = draws["b0"].cumsum()
    terms = {"s(x)": draws[["b0"]], "s(z, by=g)": draws.iloc[:, 1:]}
    assert "slowly in s(x) that" in mixing_warning(draws, 1, "collapsed", terms=terms)


@pytest.mark.filterwarnings("ignore::bbeformula.BBEWarning")
@pytest.mark.parametrize("term", ["s(x)", "te(x, w)", "s(x, by=side)"])
def test_the_basis_that_is_advised_for_one_stuck_term_can_be_fitted_and_mixes(term):
    frame = rivals(300, 1, seed=0).assign(side=np.resize(["a", "b"], 300))
    terms = _draws_by_term(bbe.fit(f"y ~ {term}", frame, seed=0).record)
    assert list(terms) == [term]
    draws = terms[term] = terms[term].copy()
    draws.iloc[:1000, -1] += 12  # the first chain's size of the last basis
    message = mixing_warning(draws, 4, "collapsed", terms=terms)
    k = re.search(rf"Fix the basis of {re.escape(term)} with (k=.*)\.$", message)[1]
    assert advice([f"{term[:-1]}, {k})"], frame) == ""
