"""The Gaussian model that a quadratic in each row's linear predictor makes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bbeformula.arrays import Floats
from bbeformula.families.likelihood import Likelihood
from bbeformula.sampling.blocks import Block
from bbeformula.sampling.components.reweighted import Reweighted
from bbeformula.sampling.kernels.chain import Chain
from bbeformula.sampling.kernels.whitened import (
    Joint,
    Quadratics,
    evaluate,
    factor_jointly,
    pull_back,
)
from bbeformula.sampling.predictor import Predictor, make_components
from bbeformula.sampling.problem import Problem
from bbeformula.sampling.response import Standardised

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_LONGEST_STEP = 1e3  # from a row's linear predictor to its working response
_LEAST_SHARE_OF_CURVATURE = 1e-10


class Moments(NamedTuple):
    """Where the posterior is thought to be: each row's linear predictor, and the dispersion."""

    mean: Floats
    variance: Floats
    dispersion: float


class Draw(NamedTuple):
    """Noise, with the coefficients, the linear predictor and the gain that `evaluate` gives."""

    noise: Floats
    coefficients: Floats
    eta: Floats
    gain: float


class Surrogate:
    """Each quadratic has the slope and curvature that its row has on average under ``moments``.

    That fits the whole posterior better than the derivatives at its mode do.
    """

    def __init__(self, problem: Problem, plain: Predictor, moments: Moments) -> None:
        assert problem.likelihood is not None
        self.likelihood: Likelihood = problem.likelihood
        self.moments, sd = moments, np.sqrt(moments.variance)
        slope, curvature = np.zeros((2, len(sd)))
        for node, weight in zip(_NODES, _WEIGHTS / _WEIGHTS.sum(), strict=True):
            eta = moments.mean + node * sd
            slope += weight * self.likelihood.slope(eta, moments.dispersion)
            curvature += weight * self.likelihood.curvature(eta, moments.dispersion)
        least = np.abs(slope) / _LONGEST_STEP + _LEAST_SHARE_OF_CURVATURE * curvature.mean()
        self.curvature = np.maximum(curvature, least)

        offset = 0.0 if problem.offset is None else problem.offset
        working = moments.mean - offset + slope / self.curvature
        data = Standardised(replace(problem, y=working, weights=self.curvature))
        pairs = zip(plain.components, make_components(problem, data), strict=True)
        self.predictor = Predictor(data, [Reweighted(*pair) for pair in pairs], plain.overlap)
        linear = np.ascontiguousarray(data.columns[:, :-1].T / data.weights)
        base = offset + problem.linear @ data.to_beta(np.zeros((1, data.linear_columns)))[0]
        self.quadratics = Quadratics(moments.mean, slope, self.curvature, base, linear)

    def factor(self, chain: Chain, block: Block) -> Joint:
        """Factor all the terms at the candidates that a chain holds."""
        return factor_jointly(chain, self.quadratics, np.array(block.terms), block.leads)

    def draw(self, joint: Joint, noise: Floats) -> Draw:
        coefficients, eta = np.empty(len(noise)), np.empty(len(self.curvature))
        return Draw(noise, coefficients, eta, evaluate(joint, noise, coefficients, eta))

    def gradient(self, joint: Joint, draw: Draw, dispersion: float) -> Floats:
        """Return the gradient, in the noise, of the log likelihood plus the draw's gain."""
        slope, gradient = self.likelihood.slope(draw.eta, dispersion), np.empty(len(draw.noise))
        pull_back(joint, draw.coefficients, draw.eta, slope, gradient)
        return gradient
