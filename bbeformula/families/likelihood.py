"""What the sampler asks of a model whose coefficients it cannot integrate out."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from bbeformula._core import compiled
from bbeformula.arrays import Floats, Ints
from bbeformula.densities import Factor, as_table

NO_LINKS = np.empty(0)

_LONGEST_STEP = 1e3  # from a row's linear predictor to the peak of its quadratic
_LEAST_SHARE_OF_CURVATURE = 1e-10


@dataclass(frozen=True)
class Parameter:
    """A scalar parameter of a family.

    Attributes
    ----------
    name
        Its key in `Parameters`, its column of the draws, and its field in a saved file.
    title
        Its name in the head of the summary, if it is shown there.
    lower, upper
        It lies strictly between these.
    typical
        Reduces its draws to the one value at which residuals are computed.
    prior, from_real
        If a `Likelihood` has it, the density of the real number that the sampler moves, and the
        parameter as a function of that.
    """

    name: str
    title: str | None = None
    lower: float = 0.0
    upper: float = np.inf
    typical: Callable[[Floats], Any] = np.mean
    prior: tuple[Factor, ...] = ()
    from_real: Callable[[Floats], Floats] = np.exp


class Moments(NamedTuple):
    """Where the posterior is thought to be: each row's linear predictor, and the parameters."""

    mean: Floats
    variance: Floats
    parameters: Floats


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

    Its value and slope are compiled, under its `name` in ``_core/likelihoods.pxi``, which also says
    how the arrays are read. Here, ``parameters`` are the real numbers that the sampler moves.
    """

    name: ClassVar[str]
    parameters: tuple[Parameter, ...] = ()
    #: How far below a row's linear predictor its quadratic may peak. Where the likelihood of a low
    #: row is nearly straight, a basis that singles it out would seem to gain without end.
    longest_fall: ClassVar[float] = _LONGEST_STEP
    #: Whether it grows without bound as the terms come to fit the response exactly.
    needs_noise: ClassVar[bool] = False
    #: Whether it is its own quadratic, so that `start` needs parameters that suit it.
    is_quadratic: ClassVar[bool] = False
    #: Whether `y` is the first of ``eta`` plus noise, which `weights` make even.
    is_additive: ClassVar[bool] = False

    def __init__(self, y: Floats, weights: Floats) -> None:
        self.y, self.weights = np.array(y, dtype=float), np.array(weights, dtype=float)
        self.values: Floats = np.empty(0)
        self.frequencies: Floats = np.empty(0)
        self.which: Ints = np.empty(0, np.int64)
        self.setting = 0.0

    def count_distinct(self, values: Floats, weights: Floats | None = None) -> None:
        """Tabulate what the part that is free of ``eta`` depends on."""
        self.values, self.which = np.unique(values, return_inverse=True)
        self.frequencies = np.bincount(self.which, weights).astype(float)

    @abstractmethod
    def start(self) -> Floats:
        """Return a finite ``eta`` that fits each row roughly."""

    @abstractmethod
    def curvature(self, eta: Floats, parameters: Floats) -> Floats:
        """Return minus each row's second derivative, or a positive stand-in for it."""

    def evaluate(self, eta: Floats, parameters: Floats) -> tuple[float, Floats]:
        """Return the total with the parameters' log prior, up to a constant; and the slopes."""
        return compiled.LogLikelihood(self, parameters).evaluate(eta)

    def prior_table(self) -> Floats:
        own = enumerate(self.parameters)
        return as_table([factor._replace(variable=i) for i, each in own for factor in each.prior])

    def report(self, draws: Floats) -> dict[str, Floats]:
        """Name the parameters, given the sampler's draws of them as columns."""
        return {
            each.name: each.from_real(x) for each, x in zip(self.parameters, draws.T, strict=True)
        }

    def quadratic(self, moments: Moments) -> Quadratic:
        """Give each row the slope and the curvature that it has on average.

        That fits the whole posterior better than the derivatives at its mode do.
        """
        slope, curvature = np.zeros((2, len(moments.mean)))
        for weight, shift in self.shifts(np.sqrt(moments.variance)):
            slope += weight * self.evaluate(moments.mean + shift, moments.parameters)[1]
            curvature += weight * self.curvature(moments.mean + shift, moments.parameters)
        least = np.maximum(slope / _LONGEST_STEP, -slope / self.longest_fall)
        least += _LEAST_SHARE_OF_CURVATURE * curvature.mean()
        return Quadratic(moments.mean, slope, np.maximum(curvature, least))

    def shifts(self, sd: Floats) -> Iterator[tuple[float, Floats]]:
        """Yield the weights and the nodes of a rule that averages over normal noise in ``eta``."""
        return ((weight, node * sd) for weight, node in normal_rule(5))


@cache
def normal_rule(nodes: int) -> list[tuple[float, float]]:
    """Return the weights and nodes of Gauss-Hermite quadrature for a standard normal."""
    points, weights = hermegauss(nodes)
    return list(zip((weights / weights.sum()).tolist(), points.tolist(), strict=True))
