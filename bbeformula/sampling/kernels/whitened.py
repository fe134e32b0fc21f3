"""All the coefficients as a function of standard normal noise, at the candidates that are held."""

from typing import NamedTuple

import numpy as np
from numba.experimental import structref

from bbeformula.arrays import Floats, Ints
from bbeformula.compiler import RecordType, compiled
from bbeformula.linalg.bands import solve_forward
from bbeformula.linalg.lapack import solve_lower
from bbeformula.sampling.kernels.block import Corner, Lead, Member, factor_block, solve_block
from bbeformula.sampling.kernels.chain import Chain, as_member, held_band, read_state
from bbeformula.sampling.kernels.products import add_fit, project
from bbeformula.sampling.kernels.store import LINEAR, Store


class Quadratics(NamedTuple):
    """What stands in for the log likelihood, as in a `Quadratic`, and how the rows are fitted.

    The linear predictor is ``base``, plus the rows of ``linear`` times their coefficients, plus
    the other terms.
    """

    centre: Floats
    slope: Floats
    curvature: Floats
    links: Floats
    base: Floats
    linear: Floats


@structref.register
class _JointType(RecordType):
    pass


class Joint(structref.StructRefProxy):
    """The factor of the block of all terms. Vectors hold its members' entries in turn."""

    store: Store
    quadratics: Quadratics
    members: list[Member]
    leads: list[Lead]
    corner: Corner
    sigma: float


structref.define_proxy(Joint, _JointType, list(Joint.__annotations__))


@compiled
def factor_jointly(chain: Chain, quadratics: Quadratics, order: Ints, count: int) -> Joint:
    """Factor the terms in this order, of which ``count`` are leads."""
    read_state(chain)
    chain.inside[:] = True
    members = [as_member(chain, term, chain.held[term]) for term in order]
    bands = [held_band(chain, order[i], members[i]) for i in range(count)]
    leads, corner = factor_block(chain.store, members, bands, chain.noise.squares)
    return Joint(chain.store, quadratics, members, leads, corner, chain.noise.sigma)


@compiled
def log_marginal(joint: Joint) -> float:
    """Return the surrogate's log marginal likelihood, as `log_likelihood` does."""
    return -(joint.corner.log_det + joint.corner.squares / joint.sigma**2) / 2


@compiled
def colour(joint: Joint, noise: Floats, coefficients: Floats) -> None:
    """Fill in the coefficients that this noise gives."""
    for j in range(len(noise)):
        coefficients[j] = joint.sigma * noise[j]
    solve_block(joint.leads, joint.corner, coefficients)


@compiled
def evaluate(joint: Joint, noise: Floats, coefficients: Floats, eta: Floats) -> float:
    """Fill in the coefficients and the linear predictor, and return the *gain*.

    The log of the true posterior over the surrogate's is that plus the true log likelihood.
    """
    colour(joint, noise, coefficients)
    centre, slope, curvature, links, base, linear = joint.quadratics
    store, gain, start = joint.store, 0.0, 0
    for row in range(len(eta)):
        eta[row] = base[row]
    for member in joint.members:
        own = coefficients[start : start + len(member.target)]
        start += len(own)
        if member.basis == LINEAR:
            for j in range(len(own)):
                for row in range(len(eta)):
                    eta[row] += linear[j, row] * own[j]
        else:
            add_fit(store, member.basis, own, eta)
    for row in range(len(eta)):
        step = eta[row] - centre[row]
        gain += (curvature[row] * step / 2 - slope[row]) * step
    for row in range(len(links)):
        gain += links[row] * (eta[row] - centre[row]) * (eta[row + 1] - centre[row + 1])
    return gain if np.isfinite(joint.corner.log_det) else -np.inf


@compiled
def pull_back(joint: Joint, eta: Floats, of_fit: Floats, gradient: Floats) -> None:
    """Fill in the gradient, in the noise, of the gain plus the log likelihood.

    ``of_fit`` is the likelihood's slope in each row, and is spoilt.
    """
    centre, slope, curvature, links, _, linear = joint.quadratics
    for row in range(len(eta)):
        of_fit[row] += curvature[row] * (eta[row] - centre[row]) - slope[row]
    for row in range(len(links)):
        of_fit[row] += links[row] * (eta[row + 1] - centre[row + 1])
        of_fit[row + 1] += links[row] * (eta[row] - centre[row])
    store, start = joint.store, 0
    for member in joint.members:
        own = gradient[start : start + len(member.target)]
        if not len(own):
            continue
        projected = (
            np.dot(linear, of_fit)
            if member.basis == LINEAR
            else project(store, member.basis, of_fit)
        )
        for j in range(len(own)):
            own[j] = joint.sigma * projected[j]
        start += len(own)

    last, start = len(joint.corner.factor) - 1, 0
    dense = gradient[len(gradient) - last :]
    for band, border in joint.leads:
        own = gradient[start : start + len(band.factor)]
        solve_forward(band.factor, own.reshape(1, len(own)))
        for column in range(last):
            inner = 0.0
            for j in range(len(own)):
                inner += border[column, j] * own[j]
            dense[column] -= inner
        start += len(own)
    solve_lower(joint.corner.factor, dense.reshape(1, last))


@compiled
def scatter(coefficients: Floats, order: Ints, sizes: Ints, starts: Ints, padded: Floats) -> None:
    """Copy each term's coefficients to its start in a padded vector."""
    start = 0
    for term in order:
        for j in range(sizes[term]):
            padded[starts[term] + j] = coefficients[start + j]
        start += sizes[term]
