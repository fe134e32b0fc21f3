"""Prior densities as products of factors of one form, which compiled code evaluates."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bbeformula.arrays import Floats

#: What a factor of a term's prior can be a function of. The last two are the logarithms of the
#: variances that go with P and with B'B / n: lambda / (1 - tau) and lambda / tau.
LOGIT_TAU, LOG_LAMBDA, LOG_PENALTY_VARIANCE, LOG_GRAM_VARIANCE = range(4)


class Factor(NamedTuple):
    """A factor in one ``variable`` x, which is zero unless ``lower < x < upper``. Its logarithm is

    ``constant + power x - tail log(1 + exp(x + shift)) - rate exp(x) - scale exp(-x)``.
    """

    variable: int = 0
    constant: float = 0.0
    power: float = 0.0
    tail: float = 0.0
    shift: float = 0.0
    rate: float = 0.0
    scale: float = 0.0
    lower: float = -math.inf
    upper: float = math.inf


IMPOSSIBLE = Factor(constant=-math.inf)


def beta_prime(variable: int, alpha: float, beta: float, shift: float = 0.0) -> Factor:
    """The density of x when ``expit(x + shift)`` is Beta(alpha, beta)."""
    constant = math.lgamma(alpha + beta) - math.lgamma(alpha) - math.lgamma(beta) + alpha * shift
    return Factor(variable, constant, power=alpha, tail=alpha + beta, shift=shift)


def half_cauchy(variable: int) -> Factor:
    """The density of a log variance whose standard deviation is half-Cauchy."""
    return beta_prime(variable, 0.5, 0.5)


def exponential(variable: int, rate: float) -> Factor:
    """The density of x when ``exp(x)`` is exponential."""
    return Factor(variable, math.log(rate), power=1.0, rate=rate)


def inverse_gamma(variable: int, shape: float, scale: float, shift: float = 0.0) -> Factor:
    """The density of x when ``exp(x + shift)`` is inverse gamma, but for its usual constant."""
    return Factor(variable, -shape * shift, power=-shape, scale=scale * math.exp(-shift))


def log_factor(factor: Factor, x: Floats) -> Floats:
    logs = factor.constant + factor.power * x - factor.tail * np.logaddexp(0, x + factor.shift)
    logs = logs - factor.rate * np.exp(x) - factor.scale * np.exp(-x)
    return np.where((factor.lower < x) & (x < factor.upper), logs, -np.inf)


def as_table(factors: Sequence[Factor]) -> Floats:
    return np.array(factors, dtype=np.float64).reshape(len(factors), len(Factor._fields))
