import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from bbeformula.results.bands import summarise_draws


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
