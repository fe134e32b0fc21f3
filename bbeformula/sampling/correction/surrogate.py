"""The Gaussian model that a quadratic in the linear predictor makes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bbeformula.arrays import Floats
from bbeformula.errors import DataError
from bbeformula.families.likelihood import Likelihood, Moments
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

_LEAST_NOISE = 1e-5  # as a share of the response's spread; rounding spoils the fit below it


class Draw(NamedTuple):
    """Noise, with the coefficients, the linear predictor and the gain that `evaluate` gives."""

    noise: Floats
    coefficients: Floats
    eta: Floats
    gain: float


class Surrogate:
    """The model whose log likelihood is the `Quadratic` that suits ``moments``."""

    def __init__(self, problem: Problem, plain: Predictor, moments: Moments) -> None:
        assert problem.likelihood is not None
        self.likelihood: Likelihood = problem.likelihood.near(moments)
        self.moments, self._plain = moments, plain
        centre, slope, self.curvature, links = self.likelihood.quadratic(moments)
        if self.likelihood.needs_noise and np.quantile(self.curvature, 0.75) > _LEAST_NOISE**-2:
            raise DataError(
                "The terms fit the response all but exactly, so there is no noise for this model "
                'to describe. Use family="gaussian", without ar() or sigma=.'
            )

        offset = 0.0 if problem.offset is None else problem.offset
        working = centre - offset + slope / self.curvature
        data = Standardised(replace(problem, y=working, weights=self.curvature), links)
        pairs = zip(plain.components, make_components(problem, data), strict=True)
        self.predictor = Predictor(data, [Reweighted(*pair) for pair in pairs])
        linear = data.orthonormalise(problem.linear)
        base = offset + problem.linear @ data.to_beta(np.zeros((1, data.linear_columns)))[0]
        self.quadratics = Quadratics(centre, slope, self.curvature, links, base, linear)

    def of(self, problem: Problem) -> "Surrogate":
        """Return the surrogate of the same terms under another likelihood, at the same moments."""
        return Surrogate(problem, self._plain, self.moments)

    def squared_length(self, shift: Floats) -> float:
        """Measure a change in the linear predictor, in units of the noise."""
        data = self.predictor.data
        return float(shift @ data.weigh(shift)) * data.mean_weight

    def freedom(self, moments: Moments) -> float:
        """Estimate the degrees of freedom of a posterior from its spread."""
        if len(self.quadratics.links):
            return self.squared_length(moments.examples[-1] - moments.mean)
        return float(self.curvature @ moments.variance)

    def factor(self, chain: Chain, block: Block) -> Joint:
        """Factor all the terms at the candidates that a chain holds."""
        return factor_jointly(chain, self.quadratics, np.array(block.terms), block.leads)

    def draw(self, joint: Joint, noise: Floats) -> Draw:
        coefficients, eta = np.empty(len(noise)), np.empty(len(self.curvature))
        return Draw(noise, coefficients, eta, evaluate(joint, noise, coefficients, eta))

    def gradient(self, joint: Joint, draw: Draw, dispersion: float) -> Floats:
        """Return the gradient, in the noise, of the log likelihood plus the draw's gain."""
        slope, gradient = self.likelihood.slope(draw.eta, dispersion), np.empty(len(draw.noise))
        pull_back(joint, draw.eta, slope, gradient)
        return gradient
