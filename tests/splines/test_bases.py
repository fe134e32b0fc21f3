"""Bases, Gram matrices and penalties against SciPy and dense products."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import BSpline, CubicSpline

from bbeformula.splines import Margin, Smooth
from bbeformula.splines.banded_basis import BandedBasis
from bbeformula.splines.marginal_basis import marginal_basis
from tests import dense

GRID = np.linspace(0, 1, 201)
SKEWED = np.random.default_rng(0).random(300) ** 3


def design(margins, sizes, unit, derivative=None):
    table, orders = np.ones((len(unit), 1)), derivative or [0] * len(sizes)
    inputs = unit.reshape(len(unit), -1).T
    for margin, size, column, order in zip(margins, sizes, inputs, orders, strict=True):
        functions, values = marginal_basis(margin, size).rows(column, order)
        own = np.zeros((len(unit), size))
        np.add.at(own, (np.arange(len(unit))[:, None], functions), values)
        table = (table[:, :, None] * own[:, None]).reshape(len(unit), -1)
    return table


def in_grid_order(basis, band):
    size, width = band.shape
    matrix = sum(np.diag(band[: size - d, d], d) for d in range(width))
    kept = basis.positions[basis.positions >= 0]
    return (matrix + np.triu(matrix, 1).T)[np.ix_(kept, kept)]


def on_data(margins, sizes, unit, domain="box"):
    ones = np.ones((len(unit), 1))
    return BandedBasis.from_rows(
        Smooth("f", tuple(margins), domain),
        list(map(marginal_basis, margins, sizes)),
        unit,
        ones,
        ones,
    )


@given(st.integers(1, 5), st.integers(0, 12), st.integers(0, 2))
def test_b_splines_and_their_derivatives(degree, interior, derivative):
    size, x = degree + 1 + interior, np.random.default_rng(1).random(50)
    knots = np.pad(np.linspace(0, 1, interior + 2), degree, mode="edge")
    expected = BSpline(knots, np.eye(size), degree)(x, derivative)
    ours = design([Margin("x", 0, 1, degree=degree)], [size], x, [derivative])
    np.testing.assert_allclose(ours, expected, atol=1e-8)


@pytest.mark.parametrize("size", [4, 5, 11])
@pytest.mark.parametrize("quantile", [False, True])
@pytest.mark.parametrize(("kind", "ends"), [("cr", "natural"), ("cc", "periodic")])
def test_natural_and_cyclic_bases_span_scipys_splines(kind, ends, quantile, size):
    margin, knots = Margin("x", 0, 1, kind), np.linspace(0, 1, size + (kind == "cc"))
    if quantile:
        margin = margin.with_quantile_knots(np.r_[0, SKEWED, 1])
        knots = np.quantile(np.r_[0, SKEWED, 1], knots)
    heights = np.resize(np.random.default_rng(2).normal(size=size), len(knots))
    basis, target = design([margin], [size], GRID), CubicSpline(knots, heights, bc_type=ends)(GRID)
    np.testing.assert_allclose(basis @ np.linalg.lstsq(basis, target)[0], target, atol=1e-9)
    np.testing.assert_allclose(basis.sum(axis=1), 1)


def test_a_basis_continues_as_a_straight_line():
    margins, ends, beyond = [Margin("x", 0, 1)], np.array([0.0, 1.0]), np.array([-0.7, 3.0])
    value, slope = (design(margins, [7], ends, [order]) for order in (0, 1))
    np.testing.assert_allclose(
        design(margins, [7], beyond), value + (beyond - ends)[:, None] * slope, atol=1e-9
    )
    np.testing.assert_allclose(design(margins, [7], beyond, [1]), slope, atol=1e-9)
    assert not design(margins, [7], beyond, [2]).any()


KINDS = st.sampled_from([("bs", 1), ("bs", 2), ("bs", 3), ("cr", 3), ("cc", 2), ("cc", 3)])


@settings(max_examples=60)
@given(st.lists(st.tuples(KINDS, st.integers(4, 9), st.integers(1, 3)), min_size=1, max_size=3))
def test_banded_matrices_equal_dense_ones(inputs):
    margins = [Margin("x", 0, 1, *kind, order) for kind, _, order in inputs]
    sizes, rng = [size for _, size, _ in inputs], np.random.default_rng(3)
    unit, weights, columns = (rng.random((600, width)) for width in (len(inputs), 1, 2))
    basis = BandedBasis.from_rows(
        Smooth("f", tuple(margins)),
        list(map(marginal_basis, margins, sizes)),
        unit,
        weights,
        columns,
    )
    matrix = design(margins, sizes, unit)

    np.testing.assert_allclose(
        in_grid_order(basis, basis.gram), matrix.T @ (weights * matrix), atol=1e-10
    )
    np.testing.assert_allclose(basis.to_grid(basis.products.T), columns.T @ matrix, atol=1e-10)
    coefficients, roughness = rng.normal(size=sizes), 0.0
    for axis, margin in enumerate(margins):
        steps = coefficients
        for _ in range(margin.penalty_order):
            steps = (
                np.roll(steps, 1, axis) - steps
                if margin.kind == "cc"
                else np.diff(steps, axis=axis)
            )
        roughness += (steps**2).sum()
    penalty = in_grid_order(basis, basis.penalty())
    assert coefficients.ravel() @ penalty @ coefficients.ravel() == pytest.approx(roughness)


def test_four_inputs():
    unit, sizes = np.random.default_rng(4).random((500, 4)), (4, 6, 4, 5)
    unit[:2] = [[0], [1]]
    basis, matrix = on_data([Margin("x", 0, 1)] * 4, sizes, unit), dense.design(unit, sizes)
    np.testing.assert_allclose(in_grid_order(basis, basis.gram), matrix.T @ matrix, atol=1e-10)


def test_the_data_domain_drops_untouched_functions_and_their_differences():
    unit = np.random.default_rng(5).random((900, 2))
    unit, sizes = np.vstack([unit[unit.sum(axis=1) < 1], np.eye(2)]), (12, 9)
    margins = [Margin("x", 0, 1)] * 2
    basis, matrix = on_data(margins, sizes, unit, "data"), design(margins, sizes, unit)
    kept = matrix.max(axis=0) > 1e-14
    assert 0 < kept.sum() < len(kept)
    np.testing.assert_array_equal(basis.positions.ravel() >= 0, kept)
    np.testing.assert_allclose(
        in_grid_order(basis, basis.gram), (matrix.T @ matrix)[kept][:, kept], atol=1e-10
    )

    expected = 0
    for order, weight in [(2, 1.0), (1, 1e-3)]:
        first, second = (np.diff(np.eye(k), order, axis=0) for k in sizes)
        steps = np.vstack([np.kron(first, np.eye(9)), np.kron(np.eye(12), second)])
        steps = steps[~steps[:, ~kept].any(axis=1)][:, kept]
        expected += weight * steps.T @ steps
    np.testing.assert_allclose(in_grid_order(basis, basis.penalty()), expected, atol=1e-12)
