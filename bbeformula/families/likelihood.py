"""What the sampler asks of a model whose coefficients it cannot integrate out."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import ClassVar, NamedTuple, Self

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from bbeformula.arrays import Floats

NO_LINKS = np.empty(0)

_LONGEST_STEP = 1e3  # from a row's linear predictor to the peak of its quadratic
_LEAST_SHARE_OF_CURVATURE = 1e-10
_LOG_DISPERSIONS = (-25.0, 8.0)


class Moments(NamedTuple):
    """Where the posterior is thought to be: each row's linear predictor, and the dispersion.

    ``examples`` are linear predictors that are typical of it, in mirrored pairs.
    """

    mean: Floats
    variance: Floats
    dispersion: float
    examples: tuple[Floats, ...]


class Quadratic(NamedTuple):
    """What stands in for a log likelihood: its slope and curvature at ``centre``.

    ``links`` are the curvatures between each row and the next. If there are any, the slope is zero.
    """

    centre: Floats
    slope: Floats
    curvature: Floats
    links: Floats = NO_LINKS


class Likelihood(ABC):
    """The log likelihood of given rows in the linear predictor ``eta``, offsets included.

    The derivatives are by row. ``dispersion`` is 1, and is ignored, unless the chain has to move
    one.
    """

    has_dispersion: ClassVar[bool] = False
    #: The fields of a `Posterior` that `report` gives the draws of.
    parameters: ClassVar[tuple[str, ...]] = ()
    #: How far below a row's linear predictor its quadratic may peak. Where the likelihood of a low
    #: row is nearly straight, a basis that singles it out would seem to gain without end.
    longest_fall: ClassVar[float] = _LONGEST_STEP
    #: Whether it grows without bound as the terms come to fit the response exactly.
    needs_noise: ClassVar[bool] = False

    def __init__(self, y: Floats, weights: Floats) -> None:
        self.y, self.weights, self.weighted_y = y, weights, weights * y

    @abstractmethod
    def start(self) -> Floats:
        """Return a finite ``eta`` that fits each row roughly."""

    @abstractmethod
    def value(self, eta: Floats, dispersion: float) -> float:
        """Return the total, up to a term that is free of both arguments."""

    @abstractmethod
    def slope(self, eta: Floats, dispersion: float) -> Floats: ...

    @abstractmethod
    def curvature(self, eta: Floats, dispersion: float) -> Floats:
        """Return minus the second derivative, or a positive stand-in for it."""

    def log_prior(self, log_dispersion: float) -> float:
        """The log density of log(dispersion) when its square root is Exponential(1)."""
        return log_dispersion / 2 - math.exp(log_dispersion / 2)

    def report(self, eta: Floats, dispersion: float, rng: np.random.Generator) -> tuple[float, ...]:
        """Return a draw of the `parameters`, given the chain's state."""
        return (dispersion,) if self.has_dispersion else ()

    def typical_dispersion(self, examples: Sequence[Floats]) -> float:
        """Return the dispersion that suits such linear predictors best."""
        from scipy.optimize import minimize_scalar

        def loss(log_dispersion: float) -> float:
            values = [self.value(eta, math.exp(log_dispersion)) for eta in examples[:2]]
            return -sum(values) / len(values) - self.log_prior(log_dispersion)

        if not self.has_dispersion:
            return 1.0
        return math.exp(minimize_scalar(loss, bounds=_LOG_DISPERSIONS, options={"xatol": 0.01}).x)

    def near(self, moments: Moments) -> Self:
        """Return the same likelihood, made ready for linear predictors like these."""
        return self

    def quadratic(self, moments: Moments) -> Quadratic:
        """Give each row the slope and the curvature that it has on average.

        That fits the whole posterior better than the derivatives at its mode do.
        """
        slope, curvature = np.zeros((2, len(moments.mean)))
        for weight, shift in self.shifts(np.sqrt(moments.variance)):
            slope += weight * self.slope(moments.mean + shift, moments.dispersion)
            curvature += weight * self.curvature(moments.mean + shift, moments.dispersion)
        least = np.maximum(slope / _LONGEST_STEP, -slope / self.longest_fall)
        least += _LEAST_SHARE_OF_CURVATURE * curvature.mean()
        return Quadratic(moments.mean, slope, np.maximum(curvature, least))

    def shifts(self, sd: Floats) -> Iterator[tuple[float, Floats]]:
        """Yield the weights and the nodes of a rule that averages over normal noise in ``eta``."""
        return ((weight, node * sd) for weight, node in normal_rule(5))


def normal_rule(nodes: int) -> list[tuple[float, float]]:
    """Return the weights and nodes of Gauss-Hermite quadrature for a standard normal."""
    points, weights = hermegauss(nodes)
    return list(zip((weights / weights.sum()).tolist(), points.tolist(), strict=True))
