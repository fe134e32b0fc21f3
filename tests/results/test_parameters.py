import numpy as np
import pytest

arviz = pytest.importorskip("arviz")


@pytest.mark.filterwarnings("ignore:.*Pareto")
def test_arviz_agrees_on_diagnostics_and_loo(curve):
    exported = curve.to_arviz()
    tables = arviz.rhat(exported), arviz.ess(exported)
    for name, r_hat, ess, _ in curve.diagnostics.itertuples():
        assert [float(table[name]) for table in tables] == pytest.approx([r_hat, ess])
    # The tail has 3 sqrt(4000 / reff) draws, which ArviZ 0 rounds up and later code rounds down.
    old = arviz.__version__.startswith("0.")
    theirs = arviz.loo(exported, reff=1.01 if old else 1)
    elpd = theirs.elpd_loo if old else theirs.elpd
    assert elpd == pytest.approx(curve.loo().elpd)


def test_groups_and_simulations_are_laid_out_by_chain(rich, data):
    exported = rich.to_arviz(log_likelihood=False, predictive=True, seed=3)
    assert not hasattr(exported, "log_likelihood")
    np.testing.assert_array_equal(exported.observed_data["rich"], data.rich)
    np.testing.assert_array_equal(exported.posterior["sigma"][1], rich.draws.sigma[1])
    simulated = exported.posterior_predictive["rich"]
    np.testing.assert_array_equal(simulated[1], rich.simulate(seed=3)[200:])
    intercepts = exported.posterior["re(site)"].mean(["chain", "draw"])
    np.testing.assert_allclose(intercepts, rich.partial_effect("re(site)")["mean"])


def test_names_that_xarray_reserves(data, quick_fit):
    results = quick_fit("y ~ draw + I(x / w)", data.rename(columns={"z": "draw"}))
    assert len(results.to_arviz().posterior.data_vars) == 4
