"""The penalty of a flexible curve against the integrals that it stands for."""

import numpy as np
import pytest

from bbeformula._core.compiled import quadratic_form
from bbeformula.splines import Margin, Smooth
from bbeformula.splines.banded_basis import BandedBasis
from bbeformula.splines.marginal_basis import marginal_basis
from bbeformula.splines.roughness import polygon_penalty

X = np.linspace(0, 1, 2_000)[:, None]


def penalty_of(values, size, **options):
    """Fit these values by least squares, and return the penalty of the coefficients."""
    margin = Margin("x", 0.0, 1.0, **options)
    splines = marginal_basis(margin, size)
    basis = BandedBasis.from_rows(Smooth("f", (margin,)), [splines], X, X**0, X)
    (columns, entries), design = splines.rows(X[:, 0]), np.zeros((len(X), size))
    np.add.at(design, (np.arange(len(X))[:, None], splines.rank[columns]), entries)
    return quadratic_form(polygon_penalty(basis), np.linalg.lstsq(design, values[:, 0])[0])


@pytest.mark.parametrize(
    ("kind", "degree"), [("bs", 1), ("bs", 3), ("cr", 3), ("cc", 1), ("cc", 3)]
)
@pytest.mark.parametrize(("order", "scale"), [(1, 6), (2, 420)])
def test_a_wave_has_the_integral_of_its_squared_derivative(kind, degree, order, scale):
    found = penalty_of(np.sin(2 * np.pi * X), 100, kind=kind, degree=degree, penalty_order=order)
    assert found == pytest.approx((2 * np.pi) ** (2 * order) / 2 / scale, rel=0.01)


@pytest.mark.parametrize("degree", [1, 2, 3, 5])
def test_a_straight_line_is_free(degree):
    assert penalty_of(3 * X, 9, degree=degree) == pytest.approx(0, abs=1e-10)
