"""Many candidates of one structure, for a term that is alone beside the linear columns."""

import math

import numpy as np

from bbeformula.arrays import Floats, Ints
from bbeformula.compiler import ONE, compiled
from bbeformula.linalg.lapack import add_gram
from bbeformula.sampling.kernels.block import (
    Band,
    Lead,
    Member,
    border_matrix,
    factor_band,
    factor_corner,
    make_lead,
    solve_block,
)
from bbeformula.sampling.kernels.noise import Noise, draw_sigma, log_likelihood
from bbeformula.sampling.kernels.store import LINEAR, Store


@compiled
def draw_alone(
    store: Store,
    noise: Noise,
    numbers: tuple[int, int],
    a: Floats,
    b: Floats,
    levels: Ints,
    order: Ints,
    drawn: Floats,
    rng: np.random.Generator,
) -> None:
    """Fill each row of ``drawn`` with coefficients, the linear ones, sigma and the log likelihood.

    Candidates of one level have the same ``(1 + b) / a``, so their bands are multiples of each
    other. ``order`` sorts them by level.
    """
    (basis, penalty), first = numbers, order[0]
    target = store.sums[basis].products[:, -1].copy()
    linear = Member(LINEAR, LINEAR, 0.0, 0.0, store.sums[LINEAR].products[:, -1].copy())
    members = [Member(basis, penalty, a[first], b[first], target), linear]
    band, border = make_lead(store, members[0], factor_band(store, members[0]), members, ONE)
    for i in order:
        if levels[i] != levels[first]:
            members[0], first = Member(basis, penalty, a[i], b[i], target), i
            band, border = make_lead(
                store, members[0], factor_band(store, members[0]), members, ONE
            )
        scale, matrix = a[i] / a[first], border_matrix(store, members, ONE, noise.squares)
        log_det = band.log_det + len(band.factor) * math.log(scale)
        add_gram(border, -1 / scale, matrix)
        corner, coefficients = factor_corner(matrix, log_det), drawn[i][:-2]
        drawn[i, -1] = log_likelihood(noise, corner.log_det, corner.squares)
        drawn[i, -2] = sigma = draw_sigma(noise, corner.squares, rng)
        for j in range(len(coefficients)):
            coefficients[j] = sigma * rng.standard_normal()
        solve_block([Lead(Band(band.factor, scale, log_det), border)], corner, coefficients)
