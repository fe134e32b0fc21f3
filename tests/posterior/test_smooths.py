"""Draws in bases of their own, against SciPy's splines."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import NdBSpline

from bbeformula.posterior import Basis, SmoothDraws
from bbeformula.splines import Margin, Smooth


def knots(margin, size):
    breaks = np.linspace(0, 1, size - margin.degree + 1)
    if margin.quantiles:
        breaks = np.quantile(margin.quantiles, breaks)
    return margin.lower + (margin.upper - margin.lower) * np.pad(breaks, margin.degree, "edge")


def random_basis(rng, inputs):
    margins = tuple(
        Margin(
            f"x{i}",
            -1.0,
            2.0 + i,
            degree=int(rng.integers(1, 5)),
            quantiles=(0.0, rng.uniform(0.1, 0.9), 1.0) if rng.random() < 0.5 else None,
        )
        for i in range(inputs)
    )
    return Basis(margins, tuple(m.smallest + int(rng.integers(4)) for m in margins))


@settings(max_examples=40)
@given(seed=st.integers(0, 10_000), inputs=st.integers(1, 3), order=st.integers(0, 1))
def test_draws_may_differ_in_size_degree_and_knots(seed, inputs, order):
    rng = np.random.default_rng(seed)
    bases = tuple(random_basis(rng, inputs) for _ in range(4))
    basis_of_draw = rng.permutation(np.repeat(np.arange(4), [1, 2, 7, 20]))
    blocks = [
        rng.normal(size=(math.prod(basis.sizes), count))
        for basis, count in zip(bases, np.bincount(basis_of_draw), strict=True)
    ]
    flat = np.concatenate([block.ravel() for block in blocks])
    draws = SmoothDraws(Smooth("s", bases[0].margins), bases, basis_of_draw, flat, {})
    x, by = rng.uniform(-1, 2, (40, inputs)), rng.integers(3, size=40) * 0.5
    orders = (order,) + (0,) * (inputs - 1)

    expected = np.empty((40, 30))
    for number, ((margins, sizes), block) in enumerate(zip(bases, blocks, strict=True)):
        degrees = tuple(margin.degree for margin in margins)
        spline = NdBSpline(tuple(map(knots, margins, sizes)), block.reshape(*sizes, -1), degrees)
        expected[:, basis_of_draw == number] = by[:, None] * spline(x, nu=orders)
    total = np.ones((40, 30))
    draws.add_draws(total, x, by, orders)
    assert total - 1 == pytest.approx(expected, abs=1e-9)
    if not order:
        assert draws.mean(x, by) == pytest.approx(expected.mean(axis=1), abs=1e-9)
