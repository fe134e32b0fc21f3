"""The compiled likelihoods, against densities that share no code with them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit

from bbeformula.families import FAMILIES
from tests.families.laws import LEVELS, MODELS, law_of, observed
from tests.responses import log_density


def log_prior(name, real):
    """Return the density of the real numbers that the sampler moves."""
    if name == "ordinal":
        return (stats.expon(scale=5).logpdf(np.exp(real)) + real).sum()
    of_power = stats.logistic.logpdf(real[1:]).sum()
    return (stats.expon.logpdf(np.exp(real[:1])) + real[:1]).sum() + of_power


@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=10)
@given(st.floats(-0.3, 1.5), st.floats(-2.5, 1), st.floats(0, 3))
def test_values_slopes_and_curvatures(frame, name, first, second, spread):
    frame = pd.concat([frame, frame.head(80)])  # with ties, and more rows than one tile
    family, values = FAMILIES[name].with_levels(tuple(LEVELS)), observed(name, frame)
    weights = frame["n" if name == "beta-binomial" else "w"].to_numpy(float)
    likelihood = family.likelihood(values[:, 0] / family.trials(weights), weights)
    copies = weights if name in ("ordinal", "bernoulli") else 1

    def by_row(eta, real):
        draws = pd.DataFrame(likelihood.report(real[None]))
        return copies * log_density(law_of(name, eta[:, None], draws, frame), values)[:, 0]

    start, real = likelihood.start(), np.array([first, second])[: len(likelihood.parameters)]
    eta = start + spread * np.sin(np.arange(len(frame)))
    (value, slope), at_start = likelihood.evaluate(eta, real), likelihood.evaluate(start, 0 * real)
    expected = by_row(eta, real).sum() + log_prior(name, real)
    expected -= by_row(start, 0 * real).sum() + log_prior(name, 0 * real)
    assert value - at_start[0] == pytest.approx(expected, abs=1e-6 * len(frame))
    below, middle, above = (by_row(eta + step, real) for step in (-1e-3, 0, 1e-3))
    np.testing.assert_allclose(slope, (above - below) / 2e-3, rtol=1e-5, atol=1e-5)
    exact, curvature = (2 * middle - below - above) / 1e-6, likelihood.curvature(eta, real)
    if name.startswith("beta"):  # which need a positive stand-in
        exact = np.maximum(exact, abs(slope) / 8)
    np.testing.assert_allclose(curvature, exact, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("root", [1e-6, 1e-9, 1e-20])
def test_the_beta_binomial_keeps_its_digits_as_it_nears_the_binomial(frame, root):
    family, eta, trials = FAMILIES["beta-binomial"], frame.known.to_numpy(), frame.n.to_numpy(float)
    likelihood = family.likelihood(frame.dead.to_numpy() / trials, trials)
    value, slope = likelihood.evaluate(eta, np.log([root]))
    exact = stats.binom.logpmf(frame.dead, frame.n, expit(eta))
    of_half = stats.binom.logpmf(frame.dead, frame.n, 0.5) + trials * np.log(2)
    assert value - np.log(root) + root == pytest.approx((exact - of_half).sum(), abs=1e-7)
    np.testing.assert_allclose(slope, frame.dead - trials * expit(eta), atol=1e-8)
    found = family.log_density(frame.dead, eta, {"dispersion": np.array([root**2])}, trials)
    np.testing.assert_allclose(found, exact, atol=1e-8)
