"""The projection is the nearest point, and gives any spline its shape everywhere."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import isotonic_regression

from bbeformula.posterior import Basis, SmoothDraws
from bbeformula.posterior.projection import SHAPES, Projection, project
from bbeformula.splines import Margin, Smooth

PAIRS = [(a, b) for a in ("increasing", "decreasing") for b in ("convex", "concave")]


@given(st.integers(0, 1000))
def test_it_is_weighted_isotonic_regression_under_a_diagonal_metric(seed):
    rng = np.random.default_rng(seed)
    theta, weights = rng.normal(size=(12, 1)), rng.lognormal(0, 2, 12)
    found = theta + project(theta, np.diag(weights), np.diff(np.eye(12), axis=0))
    expected = isotonic_regression(theta[:, 0], weights=weights).x
    np.testing.assert_allclose(found[:, 0], expected, atol=1e-9)


def curves(margin, sizes, coefficients, noise=None):
    count = len(coefficients) // sum(sizes)
    bases = tuple(Basis((margin,), (size,)) for size in sizes)
    of_draw = np.tile(np.arange(len(sizes)), count)
    return SmoothDraws(Smooth("s(x)", (margin,)), bases, of_draw, coefficients, {}, noise)


def values(curve, x):
    table = np.zeros((len(x), len(curve.basis_of_draw)))
    curve.add_draws(table, x[:, None], None)
    return table


@settings(max_examples=60)
@given(
    shape=st.sampled_from([*((x,) for x in SHAPES), *PAIRS]),
    splines=st.sampled_from([("bs", 1), ("bs", 2), ("bs", 3), ("bs", 5), ("cr", 3)]),
    quantiles=st.sampled_from([None, (0, 0.01, 0.1, 1)]),
    extended=st.booleans(),
    secants=st.booleans(),
    unit=st.sampled_from([1e-8, 1, 1e8]),
)
def test_every_draw_has_the_shape_far_beyond_the_knots(
    shape, splines, quantiles, extended, secants, unit
):
    rng, sizes = np.random.default_rng(0), (1, 2, 7, 40)
    margin = Margin("x", 2, 5, *splines, quantiles=quantiles, extended_knots=extended)
    noise = rng.normal(size=(1, 2, 12)) if secants else None
    free, rows = curves(margin, sizes, unit * rng.normal(size=150), noise), rng.uniform(2, 5, 30)
    shaped = Projection(free, shape, rows, np.zeros(12)).curve
    table = values(shaped, np.linspace(-1, 8, 901)) / unit
    for order, sign in map(SHAPES.get, shape):
        assert (sign * np.diff(table, order, axis=0)).min() > -1e-11
    means = (values(x, rows).mean(axis=0) / unit for x in (free, shaped))
    np.testing.assert_allclose(*means, atol=1e-9)
    np.testing.assert_array_equal(shaped.take(np.arange(3)).sizes[:, 0], sizes[:3])


def test_the_change_is_optimal_for_many_rough_draws():
    """The result obeys the limits and is orthogonal to the change, as only the nearest is."""
    rng, limits = np.random.default_rng(0), np.diff(np.eye(33), 2, axis=0)
    rough = rng.normal(size=(7, 300))
    theta = np.array([np.interp(np.arange(33), np.arange(7) * 16 / 3, x) for x in rough.T]).T
    change = project(theta, np.eye(33), limits)
    assert (limits @ (theta + change)).min() > -1e-7
    np.testing.assert_allclose(np.sum(change * (theta + change), axis=0), 0, atol=1e-7)


@pytest.mark.parametrize("kind", ["bs", "cr"])
def test_draws_that_have_the_shape_stay_as_they_are(kind):
    rising = np.random.default_rng(0).random((7, 5)).cumsum(axis=0).ravel()
    free, x = curves(Margin("x", 0, 1, kind), (7,), rising), np.linspace(-1, 2, 50)
    projection = Projection(free, ["increasing"], x[17:33], np.zeros(5))
    np.testing.assert_allclose(values(projection.curve, x), values(free, x), atol=1e-9)
    assert projection.strain < 1e-9
