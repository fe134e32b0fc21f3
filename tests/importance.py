"""Importance sampling from a posterior that is written out, sharing no package code."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, stats
from scipy.special import softmax

from tests.dense import LIMIT, standard_errors


class Sample(NamedTuple):
    values: np.ndarray  # (points, parameters)
    weights: np.ndarray

    def assert_agrees(self, draws, functions):
        """Compare the means and variances of columns, allowing for the errors of both methods."""
        centre = self.weights @ functions
        ours, theirs = (np.hstack([x, (x - centre) ** 2]).T for x in (np.array(draws), functions))
        errors = []
        for own, values in zip(ours, theirs, strict=True):
            mean = self.weights @ values
            of_sample = abs(own.mean() - mean) / np.linalg.norm(self.weights * (values - mean))
            errors.append((standard_errors(own, mean) ** -2 + of_sample**-2) ** -0.5)
        assert max(errors) < LIMIT, np.round(errors, 1)


def sample(log_posterior, start, count=30_000):
    """Fit a Student's t to the posterior in a few rounds. ``log_posterior`` takes rows."""
    rng = np.random.default_rng(0)
    # A rough mode will do, and an exact one may lie in the neck of a funnel.
    mode = optimize.minimize(lambda values: -log_posterior(values[None])[0], start, tol=0.1)
    centre, spread = mode.x, mode.hess_inv
    for size in (count // 6, count // 6, count):
        law = stats.multivariate_t(centre, spread, df=6, seed=rng)
        values = law.rvs(size)
        weights = softmax(log_posterior(values) - law.logpdf(values))
        centre, spread = weights @ values, np.cov(values.T, aweights=weights)
    assert 1 / (weights @ weights) > count / 10
    return Sample(values, weights)
