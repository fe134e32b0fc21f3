import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit, gammaln, logsumexp

import bbeformula as bbe
from bbeformula._core.compiled import tweedie_series
from bbeformula.families import FAMILIES
from tests import importance
from tests.dense import LIMIT
from tests.families.laws import Tweedie

FAMILY = FAMILIES["tweedie"]


@pytest.mark.parametrize("power", [1.01, 1.03, 1.1, 1.3, 1.5, 1.7, 1.9, 1.99])
def test_the_series_is_within_its_stated_bound_of_a_direct_sum(power):
    shape, log_modes = (2 - power) / (power - 1), np.linspace(-6, 6.5, 5000)
    j, some = np.arange(1, 1000)[:, None], log_modes[::7]
    log_z = (1 + shape) * some + shape * np.log(shape)
    direct = logsumexp(j * log_z - gammaln(j + 1) - gammaln(shape * j), axis=0)
    direct -= (1 + shape) * np.exp(some)
    interpolated = tweedie_series(log_modes[None], np.array([shape]))[0, ::7]
    summed = tweedie_series(some[:, None], np.full(len(some), shape))[:, 0]
    assert abs(summed - direct).max() < 1e-7
    assert abs(interpolated - direct).max() < 1e-6


def test_the_series_tends_to_stirlings_form():
    log_modes, shape = np.array([[15.0, 25.0, 40.0]]), 0.7
    limit = (log_modes + np.log(shape / (1 + shape) / (2 * np.pi))) / 2
    np.testing.assert_allclose(tweedie_series(log_modes, np.array([shape])), limit, atol=1e-6)


@settings(max_examples=60)
@given(st.floats(-8, 12), st.floats(-3, 6), st.floats(1.01, 1.99), st.integers(0, 99))
def test_the_density_and_the_cdf_are_the_direct_sums(eta, log_rate, power, seed):
    dispersion = np.exp((2 - power) * eta - log_rate) / (2 - power)
    law = Tweedie(np.full(8, np.exp(eta)), dispersion, power, terms=700)
    y = law.rvs(np.random.default_rng(seed))
    y[y < 1e-200] = 0
    given = np.array([eta]), {"dispersion": np.r_[3 * dispersion], "power": np.r_[power]}, np.r_[3]
    np.testing.assert_allclose(FAMILY.log_density(y, *given), law.logpdf(y), atol=1e-6)
    np.testing.assert_allclose(FAMILY.cdf(y, *given), law.cdf(y), atol=1e-6)


def test_simulations_have_the_mean_the_variance_and_the_zeros():
    given = np.full(50_000, 0.5), {"dispersion": np.r_[3.0], "power": np.r_[1.3]}, np.r_[2.0]
    y, mean = FAMILY.simulate(*given, np.random.default_rng(0)), np.exp(0.5)
    assert FAMILY.variance(*given)[0] == pytest.approx(1.5 * mean**1.3)
    zeros = np.exp(-(mean**0.7) / (1.5 * 0.7))
    for values, expected in ((y, mean), ((y - mean) ** 2, 1.5 * mean**1.3), (y == 0, zeros)):
        assert abs(values.mean() - expected) < LIMIT * stats.sem(values)


def test_the_posterior_matches_importance_sampling():
    rng = np.random.default_rng(1)
    x, w = rng.normal(size=40), rng.choice([1.0, 3.0], 40)
    y = Tweedie(np.exp(3 + 0.5 * x), 12 / w, 1.4).rvs(rng)
    unit = stats.gmean(y[y > 0])

    def natural(values):
        power = 1.01 + 0.98 * expit(values[:, 3])
        return np.exp(2 * values[:, 2]) * w.mean() * unit ** (2 - power), power

    def log_posterior(values):
        (dispersion, power), mean = natural(values), np.exp(values[:, :2] @ [np.ones(40), x]).T
        law = Tweedie(mean, dispersion / w[:, None], power, terms=30)
        prior = values[:, 2] - np.exp(values[:, 2]) + stats.logistic.logpdf(values[:, 3])
        return law.logpdf(y[:, None]).sum(axis=0) + prior

    sample = importance.sample(log_posterior, [3, 0.5, 0, 0], count=6_000)
    draws = bbe.fit("y ~ x", {"x": x, "y": y}, family="tweedie", weights=w).draws
    dispersion, power = natural(sample.values)
    ours = draws.assign(dispersion=np.log(draws["dispersion"]))
    sample.assert_agrees(ours, np.c_[np.log(dispersion), power, sample.values[:, :2]])


@pytest.mark.filterwarnings("ignore::bbeformula.ConvergenceWarning")
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_unit_moves_only_the_intercept_and_the_dispersion(frame, unit):
    options = {"family": "tweedie", "weights": "w", "chains": 1, "draws": 500}
    plain = bbe.fit("catch ~ x", frame, **options)
    other = bbe.fit("catch ~ x", frame.assign(catch=unit * frame.catch, w=frame.w * 1e4), **options)
    expected = plain.draws.assign(
        Intercept=lambda x: x.Intercept + np.log(unit),
        dispersion=lambda x: 1e4 * x.dispersion * unit ** (2 - x.power),
    )
    pd.testing.assert_frame_equal(other.draws, expected, rtol=1e-4, atol=0)
    assert other.rsquared == pytest.approx(plain.rsquared, rel=1e-4)


def test_errors_of_other_families_lead_here(frame):
    for family in ("gamma", "poisson"):
        with pytest.raises(bbe.DataError, match='family="tweedie"'):
            bbe.fit("catch ~ x", frame, family=family)
    assert not bbe.fit("catch ~ x", frame, family="tweedie").warnings


@pytest.mark.parametrize(
    ("response", "message"),
    [
        ("I(catch - 1)", "negative in .* from zero up"),
        ("I(0 * catch)", "is 0 in every row"),
        ("I(catch * (g == 'a'))", "no events at 'b'. This is separation"),
    ],
)
def test_unfit_responses_are_refused(frame, response, message):
    with pytest.raises(bbe.DataError, match=message):
        bbe.fit(f"{response} ~ g", frame, family="tweedie")


@pytest.mark.filterwarnings("ignore::bbeformula.ConvergenceWarning")
def test_counts_that_drive_the_power_to_its_limit_get_advice_that_works(frame):
    frame = frame.assign(y=np.random.default_rng(0).poisson(np.exp(frame.x)))
    with pytest.warns(bbe.BBEWarning, match='near its lower limit.*"negative-binomial"'):
        bbe.fit("y ~ x", frame, family="tweedie")
    assert not bbe.fit("y ~ x", frame, family="negative-binomial").warnings


@pytest.mark.filterwarnings("ignore::bbeformula.ConvergenceWarning")
def test_the_probability_of_a_zero_is_not_ranked_against_a_density(frame):
    def compare(rows, other):
        models = {
            name: bbe.BBEModel.from_formula("catch ~ x", rows, family=name)
            for name in ("tweedie", other)
        }
        return bbe.compare(models, rows, k=2, chains=1, draws=100)

    with pytest.raises(bbe.DataError, match="'tweedie' gives the probability of a zero"):
        compare(frame, "gaussian")
    assert compare(frame[frame.catch > 0], "gaussian").frame.index[0] == "tweedie"
