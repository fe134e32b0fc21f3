"""A basis that spans several others."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from bbeformula.splines import Margin, Smooth
from bbeformula.splines.banded_basis import BandedBasis
from bbeformula.splines.marginal_basis import express, marginal_basis, refine

KINDS = [("bs", 1), ("bs", 2), ("bs", 3), ("bs", 5), ("cr", 3), ("cc", 2), ("cc", 3)]


@settings(max_examples=40)
@given(st.sampled_from(KINDS), st.lists(st.integers(6, 30), min_size=2, max_size=5), st.booleans())
def test_a_coarsened_basis_has_the_sums_of_a_pass_over_the_rows(kind, sizes, at_quantiles):
    rng = np.random.default_rng(0)
    unit, weights, columns = rng.random((200, 1)) ** 3, rng.random((200, 1)), rng.random((200, 2))
    margin = Margin("x", 0.0, 1.0, *kind)
    margin = margin.with_quantile_knots(unit[:, 0]) if at_quantiles else margin
    smooth, bases = Smooth("f", (margin,)), [marginal_basis(margin, size) for size in sizes]
    parent = BandedBasis.from_rows(smooth, [refine(*bases)], unit, weights, columns)
    ours = parent.coarsen(smooth, bases[:1], express(bases[0], *parent.margins))
    direct = BandedBasis.from_rows(smooth, bases[:1], unit, weights, columns)
    for name in ("gram", "products", "totals", "positions"):
        np.testing.assert_allclose(getattr(ours, name), getattr(direct, name), atol=1e-9)
