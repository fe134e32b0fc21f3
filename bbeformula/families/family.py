"""What the rest of the package asks of a family."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from bbeformula.arrays import Floats, Mask
from bbeformula.densities import exponential
from bbeformula.errors import DataError
from bbeformula.families.likelihood import Likelihood, Parameter
from bbeformula.families.links import Link

#: Values of a family's parameters by name, each of which broadcasts against ``eta``.
Parameters = Mapping[str, Floats]


def _root_mean_square(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _square_of_exp(values: Floats) -> Floats:
    return np.exp(2 * values)


SIGMA = Parameter("sigma", "Sigma", typical=_root_mean_square)
# Its root is Exponential(1), and the sampler moves the logarithm of that.
DISPERSION = Parameter(
    "dispersion", "Dispersion", prior=(exponential(0, 1.0),), from_real=_square_of_exp
)


@dataclass(frozen=True)
class Family(ABC):
    """The distribution of an observation, given its linear predictor ``eta``.

    ``y`` is a response on the scale of the mean, and ``value`` the observation itself. They differ
    only in the binomial family, as the share and the number of successes. All arrays broadcast.

    The fields of a subclass are saved with a fit, and each is a float or a tuple of strings.
    """

    name: ClassVar[str]
    link: ClassVar[Link]
    is_discrete: ClassVar[bool] = False
    #: Whether a response is ``eta`` plus noise, so that plain residuals can be examined.
    has_additive_noise: ClassVar[bool] = False
    has_heavy_tails: ClassVar[bool] = False
    #: Whether the weights count trials, which the formula may then give instead.
    has_trials: ClassVar[bool] = False
    #: Whether the response is a factor, with thresholds between its levels for an intercept.
    has_levels: ClassVar[bool] = False
    #: Whether an observation is likeliest when it equals the mean.
    peaks_at_mean: ClassVar[bool] = True
    #: Whether `cdf` is a sum of many terms.
    has_slow_cdf: ClassVar[bool] = False
    #: The upper end of a continuous response's range.
    largest: ClassVar[float] = np.inf
    #: What rows have, in a message, if they all lie at the lower or the upper end; see `escapes`.
    ends: ClassVar[tuple[str, str]] = "no events", "only successes"
    #: The family to fit instead, if single rows can scatter more than this one allows.
    if_overdispersed: ClassVar[str | None] = None

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The parameters that are inferred beside ``eta``."""
        return ()

    def with_levels(self, levels: tuple[str, ...]) -> Self:
        """Return the family for a response with these levels, if it `has_levels`."""
        return self

    def with_weights(self, weights: Floats | None) -> "Family":
        """Return the family in which these training weights have a meaning."""
        return self

    def from_codes(self, codes: Floats) -> Floats:
        """Return ``y`` for the positions of a factor's levels, or for plain numbers."""
        return codes

    def mean_link(self, parameters: Parameters) -> Link:
        """Return the link between ``eta`` and the mean of ``y``."""
        return self.link

    def dispersion(self, parameters: Parameters) -> Floats:
        """Return what statsmodels calls the scale, which is 1 in a family that has none."""
        return parameters.get(DISPERSION.name, np.ones(1))

    @abstractmethod
    def likelihood(self, y: Floats, weights: Floats) -> Likelihood | None:
        """Return what the sampler needs; None if the noise is additive, which it knows of."""

    @abstractmethod
    def log_density(
        self, value: Floats, eta: Floats, parameters: Parameters, weights: Floats
    ) -> Floats:
        """Return the normalised log density, or log probability, of one observation."""

    @abstractmethod
    def cdf(self, value: Floats, eta: Floats, parameters: Parameters, weights: Floats) -> Floats:
        """Return the probability of at most ``value``."""

    @abstractmethod
    def variance(self, eta: Floats, parameters: Parameters, weights: Floats) -> Floats:
        """Return the variance of one observation."""

    @abstractmethod
    def simulate(
        self, eta: Floats, parameters: Parameters, weights: Floats, rng: np.random.Generator
    ) -> Floats:
        """Draw an observation for each ``eta``."""

    @abstractmethod
    def check(self, name: str, y: Floats, weights: Floats) -> None:
        """Refuse the response of this name if it lies outside the family's range."""

    def has_mass(self, value: Floats) -> Mask:
        """Mark the observations at which `log_density` is the logarithm of a probability."""
        return np.full(value.shape, self.is_discrete)

    def usable(self, weights: Floats) -> Mask:
        """Mark the weights of new rows under which an observation has a distribution."""
        return weights > 0

    def trials(self, weights: Floats) -> Floats:
        """Return the ratio of an observation to ``y``."""
        return np.ones_like(weights)

    def observed(self, y: Floats, weights: Floats) -> Floats:
        """Return the observations that ``y`` stands for, free of rounding errors."""
        return np.rint(y * self.trials(weights)) if self.is_discrete else y

    def copies(self, weights: Floats) -> Floats:
        """Return the number of observations that each row stands for."""
        return np.ones_like(weights)

    def escapes(self, y: Floats) -> Floats:
        """Return 1 or -1 where a row's likelihood rises for ever as ``eta`` goes that way, or 0."""
        return np.zeros_like(y)


def refuse_rows(name: str, values: Floats, wrong: Mask, fault: str, advice: str) -> None:
    """Refuse a column if any of its rows are ``wrong``."""
    if wrong.any():
        raise DataError(
            f"{name!r} is {fault} in {wrong.sum():,} of {len(wrong):,} rows, such as "
            f"{values[wrong][0]:.10g}. {advice}"
        )


def refuse_constant(name: str, y: Floats) -> None:
    if np.ptp(y) == 0:
        raise DataError(f"{name!r} is {y[0]:.10g} in every row, so it has no dispersion.")


def is_fractional(values: Floats) -> Mask:
    """Mark what is further from a whole number than rounding can explain."""
    return np.abs(values - np.rint(values)) > 1e-8 + 1e-13 * np.abs(values)
