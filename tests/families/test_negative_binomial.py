"""The negative binomial keeps its digits on huge counts, however near it is to the Poisson."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from bbeformula.families.negative_binomial import NegativeBinomial


def distribution(counts, mean, dispersion):
    given = counts, np.log([mean]), {"dispersion": np.array([dispersion])}, np.ones(1)
    return NegativeBinomial().log_density(*given), NegativeBinomial().cdf(*given)


@given(st.floats(-25, 8), st.floats(-5, 4))
def test_moderate_counts_match_scipy(log_mean, log_dispersion):
    counts, mean, size = (
        np.array([0.0, 1, 2, 49, 50, 3000]),
        np.exp(log_mean),
        np.exp(-log_dispersion),
    )
    logs = stats.nbinom.logpmf(counts, size, 0.5) + (counts + size) * np.log(2)
    expected = logs - counts * np.log1p(size / mean) - size * np.log1p(mean / size)
    np.testing.assert_allclose(distribution(counts, mean, 1 / size)[0], expected, 1e-10, 1e-10)


@pytest.mark.parametrize("mean", [1e3, 1e8, 1e9])
@pytest.mark.parametrize("odds", [1e-14, 1e-9, 1e-5, 1e-3, 1])
def test_huge_counts_follow_the_recurrence_and_sum_to_the_cdf(mean, odds):
    reach = np.rint(9 * np.sqrt(mean * (1 + odds)))
    counts = np.arange(mean - reach, mean + reach)
    logs, size = distribution(counts[:1], mean, odds / mean)[0], mean / odds
    steps = np.log((counts + size) / (counts + 1) * odds / (1 + odds))[:-1]
    masses = np.exp(logs + np.r_[0, steps.cumsum()])
    assert masses.sum() == pytest.approx(1, abs=1e-8)
    some = slice(None, None, len(counts) // 20)
    logs, cdf = distribution(counts[some], mean, odds / mean)
    np.testing.assert_allclose(logs, np.log(masses[some]), atol=1e-8)
    np.testing.assert_allclose(cdf, masses.cumsum()[some], atol=1e-8)


@pytest.mark.parametrize("dispersion", [1e-10, 1e-8, 0.1])
def test_the_samplers_sum_over_many_huge_counts_changes_as_the_densities_do(dispersion):
    rng, ones = np.random.default_rng(0), np.ones(200_000)
    eta = np.log(1e8) + rng.random(len(ones))
    family, sd = NegativeBinomial(), np.sqrt((1e-8 + dispersion) / len(ones))
    y = family.simulate(eta, {"dispersion": dispersion}, ones, rng)
    likelihood, gaps = family.likelihood(y, ones), []
    for shift, phi in zip(rng.normal(0, sd, 4), dispersion * rng.uniform(0.9, 1.1, 4), strict=True):
        total = likelihood.evaluate(eta + shift, np.log([phi]) / 2)[0]
        log_prior = np.log(phi) / 2 - np.sqrt(phi)
        densities = family.log_density(y, eta + shift, {"dispersion": np.array(phi)}, ones)
        gaps.append(total - log_prior - densities.sum())
    assert np.ptp(gaps) < 0.01
