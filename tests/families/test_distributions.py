import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from bbeformula.families import FAMILIES
from tests.responses import DF, IN_SCIPY, distribution, inverse_link, log_density, named


@pytest.mark.parametrize("name", IN_SCIPY)
@settings(max_examples=40)
@given(st.floats(-8, 14), st.floats(-7, 1.5), st.integers(1, 500), st.floats(0.001, 0.999))
def test_densities_cdfs_and_variances_are_scipys(name, eta, log_dispersion, weight, share):
    family, given = FAMILIES[name], np.array([[eta], [np.exp(log_dispersion)], [weight]])
    law = distribution(name, *given)
    value, given = law.ppf(share), (given[0], named(name, given[1]), given[2])
    value = value.clip(1e-300, 1 - 1e-15) if name == "beta" else value
    assert family.log_density(value, *given) == pytest.approx(log_density(law, value), abs=1e-6)
    assert family.cdf(value, *given) == pytest.approx(law.cdf(value), abs=1e-8)
    if name == "student-t":  # whose variance is the reciprocal of Fisher's information
        standard = stats.t(DF)
        information = standard.expect(lambda z: ((DF + 1) * z / (DF + z**2)) ** 2)
        assert family.variance(*given) == pytest.approx(law.var() / standard.var() / information)
    else:
        assert family.variance(*given) == pytest.approx(law.var())


@pytest.mark.parametrize("name", IN_SCIPY)
def test_simulations_follow_the_distribution(name):
    eta, dispersion, weight = np.full(20_000, 0.8), np.array([0.6]), np.array([5.0])
    drawn = FAMILIES[name].simulate(eta, named(name, dispersion), weight, np.random.default_rng(0))
    law = distribution(name, 0.8, 0.6, 5)
    for value in law.ppf([0.05, 0.3] if name == "bernoulli" else [0.05, 0.3, 0.6]):
        share = law.cdf(value)
        assert abs(np.mean(drawn <= value) - share) < 4 * np.sqrt(share * (1 - share) / len(eta))


@pytest.mark.parametrize("name", IN_SCIPY)
def test_the_far_ends_of_the_predictor_give_numbers(name):
    family, eta, one = FAMILIES[name], np.array([-2000.0, 2000.0]), np.ones(1)
    value = one / 2 if name == "beta" else one
    with np.errstate(over="raise", invalid="raise", divide="raise"):
        assert np.isfinite(
            family.simulate(eta, named(name, one), one, np.random.default_rng(0))
        ).all()
        assert np.isfinite(family.log_density(value, eta, named(name, one), one)).all()
        assert np.isfinite(family.cdf(value, eta, named(name, one), one)).all()


@pytest.mark.parametrize("name", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize("sd", [0.3, 3.0])
def test_a_links_mean_under_normal_noise_is_the_integral(name, sd):
    link = FAMILIES[name].link
    first, second = (
        stats.norm(-1, sd).expect(lambda eta, k=k: inverse_link(name, eta) ** k, lb=-40, ub=50)
        for k in (1, 2)
    )
    found = link.moments(np.full((1, 1000), -1.0), np.full((1, 1000), sd**2))
    assert np.ravel(found) == pytest.approx([first, np.sqrt(second - first**2)], rel=1e-4)
    eta = np.array([-2.0, 0.5])
    assert link(link.inverse(eta)) == pytest.approx(eta)
    assert link.slope(eta) == pytest.approx(
        (link.inverse(eta + 1e-6) - link.inverse(eta)) / 1e-6, 1e-5
    )
