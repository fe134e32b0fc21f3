import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

from bbeformula.results import mixture


def exact_interval(means, sds, alpha):
    def quantile(p):
        reach = abs(means).max() + 10 * sds.max()
        return optimize.brentq(lambda t: stats.norm.cdf(t, means, sds).mean() - p, -reach, reach)

    return quantile(alpha / 2), quantile(1 - alpha / 2)


@settings(derandomize=True, deadline=None, max_examples=150)
@given(
    seed=st.integers(0, 10_000),
    spread=st.sampled_from([0, 0.05, 0.2, 0.4, 1, 5, 100]),
    shape=st.sampled_from(["normal", "skewed", "heavy", "two modes"]),
    rows_fitted=st.sampled_from([5, 50, 200, 100_000]),
    alpha=st.sampled_from([1e-4, 0.01, 0.05, 0.2, 0.317, 0.9]),
)
def test_interval_matches_root_finding(seed, spread, shape, rows_fitted, alpha):
    rng, draws = np.random.default_rng(seed), 1001
    means = {
        "normal": rng.normal(size=draws),
        "skewed": rng.exponential(size=draws),
        "heavy": rng.standard_t(3, draws),
        "two modes": rng.normal(size=draws) / 10 + (rng.random(draws) < 0.1),
    }[shape] * spread
    variances = rows_fitted / rng.chisquare(rows_fitted, draws)
    found = mixture.interval(means[None], variances[None], alpha)[:, 0]
    sd = np.sqrt(means.var() + variances.mean())
    np.testing.assert_allclose(found, exact_interval(means, variances**0.5, alpha), atol=2e-3 * sd)


def test_one_component_is_a_normal_distribution():
    means, variances, y = np.array([[1e9]]), np.array([[4.0]]), np.array([1e9 + 1])
    normal = stats.norm(1e9, 2)
    assert mixture.interval(means, variances, 0.1)[:, 0] == pytest.approx(
        normal.interval(0.9), abs=1e-6
    )
    assert mixture.cdf(y, means, variances) == pytest.approx(normal.cdf(y))
    assert mixture.log_density(y, means, variances) == pytest.approx(normal.logpdf(y))
