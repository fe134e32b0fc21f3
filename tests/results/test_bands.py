import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from bbeformula.results.bands import smooth_limits, summarise_draws


@given(
    seed=st.integers(0, 10_000),
    draws=st.sampled_from([1, 2, 3, 41, 400, 4000]),
    alpha=st.sampled_from([1e-9, 0.01, 0.05, 0.5, 0.999]),
)
def test_summaries_are_numpys_whatever_the_shape_of_the_draws(seed, draws, alpha):
    rng = np.random.default_rng(seed)
    values = np.array(
        [
            rng.normal(size=draws),
            1e9 + rng.normal(size=draws),
            rng.lognormal(0, 2, draws),
            rng.standard_cauchy(draws),
            rng.integers(3, size=draws),
            rng.normal(size=draws) * (rng.random(draws) < 0.1),
            np.full(draws, 2.5),
        ]
    )
    limits = np.quantile(values, [alpha / 2, 1 - alpha / 2], axis=1)
    expected = [values.mean(axis=1), values.std(axis=1), *limits]
    np.testing.assert_allclose(summarise_draws(values, alpha), expected, rtol=1e-10, atol=1e-12)


def test_smoothed_limits_lose_their_kinks_and_keep_their_skew():
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 200)[:, None]
    waves = np.sin(30 * x + rng.uniform(0, 2 * np.pi, 20_000))
    values = (1 + x) * (waves * rng.normal(size=20_000) + rng.exponential(size=20_000))
    exact, table = summarise_draws(values, 0.05)[2:], summarise_draws(values[:, :400], 0.05)
    raw, smoothed = table[2:], smooth_limits(table)
    assert abs(np.diff(smoothed, 2)).mean() < abs(np.diff(raw, 2)).mean() / 5
    assert abs(smoothed - exact).mean() <= abs(raw - exact).mean()


def test_a_curve_that_is_known_exactly_keeps_no_band():
    values = np.linspace(-1, 1, 21)[:, None] * np.random.default_rng(0).normal(size=100)
    assert (smooth_limits(summarise_draws(values, 0.05))[:, 10] == 0).all()
    assert (smooth_limits(summarise_draws(0 * values, 0.05)) == 0).all()
