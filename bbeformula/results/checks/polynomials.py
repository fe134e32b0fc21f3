"""Polynomials through a few neighbouring points: they follow a smooth function, and not noise."""

from itertools import combinations_with_replacement

import numpy as np

from bbeformula.arrays import Floats


def local_polynomials(x: Floats, weights: Floats, degree: int) -> Floats:
    """Return each neighbourhood's orthonormal polynomials, times the roots of the weights.

    ``x`` has the shape (neighbourhoods, points, inputs), and the result (neighbourhoods, points,
    polynomials), in rising order of degree.
    """
    centred = x - x.mean(axis=1, keepdims=True)
    reach = abs(centred).max(axis=1, keepdims=True)
    unit = centred / np.where(reach > 0, reach, 1)
    powers = [
        unit[..., list(inputs)].prod(axis=2) * np.sqrt(weights)
        for order in range(degree + 1)
        for inputs in combinations_with_replacement(range(x.shape[2]), order)
    ]
    return np.linalg.qr(np.stack(powers, axis=2))[0]


def remainder(polynomials: Floats, values: Floats) -> Floats:
    """Return what the polynomials leave of each neighbourhood's values."""
    coefficients = np.einsum("npk,np->nk", polynomials, values)
    return values - np.einsum("npk,nk->np", polynomials, coefficients)
