"""A new group is the same in every call, and independent of every other."""

import numpy as np
import pytest

import bbeformula as bbe

pytestmark = pytest.mark.filterwarnings("ignore::bbeformula.ConvergenceWarning")

DRAWS = 900
CHANCE = 4 / np.sqrt(DRAWS)  # four standard errors of a correlation


@pytest.fixture(scope="module", params=["re(g)", "re(g:h)", "re(g, by=x)", 's(x, g, bs="fs")'])
def results(request):
    rng, g = np.random.default_rng(0), np.repeat(np.arange(30), 8)
    x = rng.random(240)
    data = {"g": g, "h": "a", "x": x, "y": rng.normal(0, 3, 30)[g] * x + rng.normal(0, 0.1, 240)}
    return bbe.fit(f"y ~ {request.param}", data, chains=1, draws=DRAWS)


def rows(*labels):
    return {"g": list(labels), "h": "a", "x": 0.7}


def test_a_label_fixes_its_draws_whatever_comes_with_it(results):
    first, second = (results.predict_draws(rows(label))[:, 0] for label in (100, 200))
    together = results.predict_draws(rows(200.0, 3.0, 100.0))
    np.testing.assert_allclose(together[:, [2, 0]].T, [first, second], atol=1e-12)
    known = results.predict_draws(rows(3), exclude=results.record.design.groups[0].label)[:, 0]
    assert abs(np.corrcoef(first - known, second - known)[0, 1]) < CHANCE


def test_each_seed_simulates_other_new_groups(results):
    population = results.predict_draws(rows(3), exclude=results.record.design.groups[0].label)
    first, again, other = (results.simulate(rows(100, 100), seed=x) - population for x in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert abs(np.corrcoef(first[:, 0], other[:, 0])[0, 1]) < CHANCE
    assert np.corrcoef(first.T)[0, 1] > 0.5


def test_grouped_folds_warn_of_a_wild_mean_beside_other_warnings():
    rng, site = np.random.default_rng(0), np.repeat(np.arange(6), 15)
    y = rng.poisson(np.exp(4 + rng.normal(0, 2, 6)[site]) * rng.gamma(5, 0.2, 90))
    model = bbe.BBEModel.from_formula("y ~ re(site)", {"site": site, "y": y}, family="poisson")
    with pytest.warns(bbe.BBEWarning) as caught:
        scores = model.cross_validate(k=2, groups="site", chains=1, draws=300).scores
    said = " ".join(str(each.message) for each in caught)
    assert "overdispersed" in said and "spread of re(site)" in said and "log density" in said
    assert scores["log_density"].between(-20, 0).all()
