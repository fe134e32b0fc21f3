import numpy as np
from scipy import stats

from bbeformula._core.compiled import lower_tails


def test_the_polynomials_give_the_normal_distribution_far_into_its_tails():
    z = np.linspace(-36, 36, 2001)
    first, zero = np.zeros(len(z), dtype=np.int64), np.zeros((1, 1))
    cdf, density = lower_tails(z, first, 1.0, zero[0], zero, zero + 1)
    np.testing.assert_allclose(cdf, stats.norm.cdf(z), rtol=1e-11)
    np.testing.assert_allclose(density, np.exp(-(z**2) / 2), rtol=1e-11)
