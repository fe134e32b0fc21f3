"""The beta and the beta-binomial. The beta's exact posterior is in sampling/test_families.py."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit

import bbeformula as bbe
from bbeformula.families import FAMILIES
from tests import importance


@settings(max_examples=60)
@given(st.floats(-6, 6), st.floats(-12, 3), st.integers(400, 30_000))
def test_the_cdf_of_many_trials_is_the_sum_of_the_probabilities(eta, log_dispersion, trials):
    dispersion, counts = np.exp([log_dispersion]), np.arange(trials + 1)
    law = stats.betabinom(trials, expit(eta) / dispersion, expit(-eta) / dispersion)
    exact = law.pmf(counts).cumsum()
    at = np.r_[np.searchsorted(exact, [0.001, 0.3, 0.7, 0.999]).clip(max=trials), 199, 200, trials]
    given = np.r_[eta], {"dispersion": dispersion}, np.r_[float(trials)]
    np.testing.assert_allclose(FAMILIES["beta-binomial"].cdf(at, *given), exact[at], atol=1e-4)


@pytest.mark.parametrize("dispersion", [0.3, 1e-9])
def test_the_beta_binomial_posterior_matches_importance_sampling(dispersion):
    rng = np.random.default_rng(2)
    x, n = rng.normal(size=40), rng.integers(1, 25, 40)
    k = rng.binomial(n, rng.beta(expit(x - 1) / dispersion, expit(1 - x) / dispersion))

    def log_posterior(values):
        eta, root = values[:, :2] @ [np.ones(40), x], abs(values[:, 2:]).clip(1e-4)
        law = stats.betabinom(n, expit(eta) / root**2, expit(-eta) / root**2)
        return law.logpmf(k).sum(axis=1) - root[:, 0] + np.where(values[:, 2] > 0, 0, -1e3)

    sample = importance.sample(log_posterior, [-1, 1, 0.3], count=12_000)
    draws = bbe.fit("cbind(k, n - k) ~ x", {"x": x, "k": k, "n": n}, family="beta-binomial").draws
    sample.assert_agrees(
        draws.assign(dispersion=draws.dispersion**0.5), sample.values[:, [2, 0, 1]]
    )


def test_an_overdispersed_binomial_is_led_to_the_beta_binomial(frame):
    formula = "cbind(dead, n - dead) ~ s(x) + g + re(site) + offset(known)"
    with pytest.warns(bbe.BBEWarning, match='overdispersed.*family="beta-binomial"'):
        bbe.fit(formula, frame, family="binomial")
    assert not bbe.fit(formula, frame, family="beta-binomial").warnings


def test_the_advice_on_exact_zeros_and_ones_can_be_followed(frame):
    frame = frame.assign(share=frame.dead / frame.n)
    with pytest.raises(bbe.DataError, match=r"exactly 0 or 1 in \d+ of 200 rows") as refusal:
        bbe.fit("share ~ x", frame, family="beta")
    moved = re.search(r"as in (I\(.*\))\. If", str(refusal.value))[1]
    assert bbe.fit(f"{moved} ~ x", frame, family="beta").params["x"] < 0
    shares = bbe.fit("share ~ x", frame, family="beta-binomial", weights="n")
    assert shares.draws.equals(
        bbe.fit("cbind(dead, n - dead) ~ x", frame, family="beta-binomial").draws
    )


@pytest.mark.parametrize(
    ("response", "options", "message"),
    [
        ("I(100 * cover)", {"family": "beta"}, "outside 0 to 1 .* Divide percentages"),
        ("I(0 * cover + 0.5)", {"family": "beta"}, "0.5 in every row"),
        ("cover", {"family": "binomial"}, 'use family="beta"'),
        ("sick", {"family": "beta-binomial"}, 'single trial.*family="binomial"'),
        ("sick", {"family": "beta-binomial", "weights": "n"}, "both successes and failures"),
        ("sick", {"family": "beta-binomial", "weights": "w"}, "'weights' is not a whole number"),
    ],
)
def test_unfit_responses_are_refused(frame, response, options, message):
    with pytest.raises(bbe.DataError, match=message):
        bbe.fit(f"{response} ~ x", frame, **options)


def test_shares_that_crowd_both_ends_mix_and_keep_their_intervals_in_range():
    rng = np.random.default_rng(3)
    x = rng.random(300)
    mean = expit(2 * np.sin(6 * x))
    y = rng.beta(mean / 2, (1 - mean) / 2).clip(1e-300, 1 - 1e-16)
    results = bbe.fit("y ~ s(x)", {"x": x, "y": y}, family="beta")
    assert not results.warnings
    assert 0 < results.rsquared < 1
    limits = results.get_prediction({"x": [0.25, 0.75]}).conf_int(obs=True)
    assert 0 < limits.min() < 1e-9
    assert 1 - 1e-9 < limits.max() <= 1
