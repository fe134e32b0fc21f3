"""The survey against a visit to every structure, where the posterior has isolated spikes."""

import itertools

import numpy as np
import pytest
import statsmodels.api as sm

import bbeformula as bbe
from bbeformula.fitting import as_problem
from bbeformula.priors.base import Context
from bbeformula.sampling.conditional import Backfit, Conditional, Guess
from bbeformula.sampling.lattice import Lattice
from bbeformula.sampling.model import Model
from bbeformula.sampling.search import _steps
from bbeformula.splines import Margin, Smooth
from examples.paper import functions
from tests.dense import LIMIT, standard_errors
from tests.sampling.test_reference import assert_mixed

SIZES = list(itertools.product(range(4, 27), range(4, 10)))
FLEXIBLE = list(itertools.product([8, 11, 16, 23, 32], [4, 6, 8, 11], [(1,), (2,), (3,)]))


@pytest.mark.parametrize(
    ("prior", "n", "sigma", "seed"),
    [
        ("zellner-siow", 400, 0.1, 2),
        ("penalty-induced", 4_000, 0.5, 1),
        ("adaptive", 4_000, 0.5, 0),
    ],
)
def test_no_mode_is_missed(prior, n, sigma, seed):
    data = functions.simulate("f5", n, sigma, seed)
    formula_model = bbe.BBEModel.from_formula("y ~ te(x1, x2)", data, prior=prior)
    model = Model(as_problem(formula_model.specification))
    term, guess = model.terms[0], Guess.first(model.charts[0])
    fit = Backfit(model, [guess.at(model.charts[0], term.lattice.start)])
    conditional = Conditional(fit, 0, [], fit.remove([0]))
    structures = [(i, j, *term.lattice.start[2:]) for i, j in SIZES]
    structures += [(i, j, *shape) for i, j, shape in FLEXIBLE if prior == "adaptive"]

    mass = np.full(33, -np.inf)
    for structure in structures:
        if grid := conditional.tabulate(structure, guess, -np.inf):
            score = grid.log_evidence + term.lattice.log_prior_of(structure)
            mass[structure[0]] = np.logaddexp(mass[structure[0]], score)
    probabilities = np.exp(mass - np.logaddexp.reduce(mass))

    sizes = formula_model.fit(draws=500).draws["te(x1, x2).k[x1]"]
    for k in np.flatnonzero(probabilities > 0.02):
        assert standard_errors(sizes == k, probabilities[k], least_sd=0.1) < LIMIT, k


@pytest.mark.filterwarnings("ignore::bbeformula.BBEWarning")
@pytest.mark.parametrize("prior", ["penalty-induced", "adaptive"])
@pytest.mark.parametrize("periods", [12, 40, 120])
def test_a_fine_ripple_under_other_terms_is_found(periods, prior):
    rng = np.random.default_rng(periods)
    x, z, u = rng.random((3, 3_000))
    y = 0.3 * np.sin(2 * np.pi * periods * x) + 5 * np.sin(5 * z) + rng.normal(0, 0.1, 3_000)
    draws = bbe.fit(
        "y ~ s(x) + s(z) + s(u)", {"x": x, "z": z, "u": u, "y": y}, prior=prior, draws=50
    ).draws
    assert draws["s(x).k[x]"].min() > 2 * periods


def test_a_narrow_posterior_of_a_large_basis_is_framed():
    data = functions.simulate("f7", 40_000, 0.1)
    results = bbe.fit("y ~ te(x1, x2, x3, k=(7, 11, 7))", data, chains=1, seed=0)
    assert (results.draws["sigma"].diff() != 0).mean() > 0.6


def test_a_mode_beyond_a_valley_in_every_input_is_found():
    model = bbe.BBEModel.from_formula(
        "y ~ te(x1, x2, x3)", functions.simulate("f7", 10_000, 0.5, 2)
    )
    sizes = model.fit(chains=1, draws=20, seed=0).draws.filter(like=".k[")
    # The near mode is (5, 9, 5), whose log posterior is 10 below that of (9, 13, 9).
    assert (sizes.median() >= [8, 12, 8]).all()


@pytest.mark.parametrize(
    ("more", "options"),
    [(" + ar(date)", {}), ("", {"family": "student-t"}), ("", {"sigma": "~ s(t)"})],
)
def test_seasons_are_not_taken_for_other_noise(more, options):
    """They swing by about 3 ppm either way, so a curve without them misses by 2."""
    data = sm.datasets.co2.load_pandas().data["1990":].reset_index(names="date").dropna()
    data["t"] = (data["date"] - data["date"].min()).dt.days
    results = bbe.fit(f"co2 ~ s(t){more}", data, chains=1, draws=100, **options)
    assert np.std(data["co2"] - results.predict(data)) < 0.5


def test_a_size_that_one_placement_of_knots_finds_is_tried_in_the_others():
    data = sm.datasets.randhie.load_pandas().data[::10]
    assert_mixed(bbe.fit("mdvis ~ s(disea) + lncoins + idp + physlm", data, family="poisson"))


def test_a_step_beyond_the_cap_of_a_surface_trades_one_input_for_the_other():
    x = np.random.default_rng(0).random((500, 2))
    smooth, prior = Smooth("f", (Margin("x", 0.0, 1.0),) * 2), bbe.Adaptive(max_functions=130)
    lattice = Lattice(prior.families(smooth, x, Context(False)), prior)
    assert (11, 11, 1) in set(_steps(lattice, (16, 8, 1), lattice.families[0].axes))
