"""Shares strictly between 0 and 1, with the logit link."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betainc, betaln, logit

from bbeformula.arrays import Floats
from bbeformula.families.family import (
    DISPERSION,
    Family,
    Parameter,
    Parameters,
    refuse_constant,
    refuse_rows,
)
from bbeformula.families.likelihood import Likelihood
from bbeformula.families.links import Logit

_STEP = 1e-4  # of the difference that gives the curvature
_LONGEST_STEP = 8.0


def shapes(eta: Floats, precision: Floats) -> tuple[Floats, Floats]:
    """Return the two shapes of the beta distribution whose mean has the logit ``eta``."""
    return precision * Logit().inverse(eta), precision * Logit().inverse(-eta)


class BetaCurvature(Likelihood):
    """A likelihood in those shapes. Far from a row's share it is straight, or even convex."""

    parameters = (DISPERSION,)

    def curvature(self, eta: Floats, parameters: Floats) -> Floats:
        below, above = (self.evaluate(eta + step, parameters)[1] for step in (-_STEP, _STEP))
        return np.maximum((below - above) / (2 * _STEP), abs(below + above) / (2 * _LONGEST_STEP))


class BetaLikelihood(BetaCurvature):
    """A weight multiplies both shapes. The prior is on the dispersion of a row of mean weight."""

    name = "beta"
    needs_noise = True

    def __init__(self, y: Floats, weights: Floats) -> None:
        self.mean_weight = weights.mean()
        super().__init__(logit(y), weights / self.mean_weight)
        self.count_distinct(self.weights)
        self.setting = float(self.weights @ np.log1p(-y))

    def start(self) -> Floats:
        return np.arcsinh(self.y / 3) * 3  # a share near 0 or 1 seldom has a mean as near

    def report(self, draws: Floats) -> dict[str, Floats]:
        return {"dispersion": self.mean_weight * super().report(draws)["dispersion"]}


@dataclass(frozen=True)
class Beta(Family):
    name = "beta"
    link = Logit()
    largest = 1.0
    peaks_at_mean = False

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (DISPERSION,)

    def likelihood(self, y: Floats, weights: Floats) -> Likelihood:
        return BetaLikelihood(y, weights)

    def log_density(
        self, value: Floats, eta: Floats, parameters: Parameters, weights: Floats
    ) -> Floats:
        a, b = shapes(eta, weights / parameters["dispersion"])
        return (a - 1) * np.log(value) + (b - 1) * np.log1p(-value) - betaln(a, b)

    def cdf(self, value: Floats, eta: Floats, parameters: Parameters, weights: Floats) -> Floats:
        return betainc(*shapes(eta, weights / parameters["dispersion"]), value)

    def variance(self, eta: Floats, parameters: Parameters, weights: Floats) -> Floats:
        return self.link.slope(eta) / (1 + weights / parameters["dispersion"])

    def simulate(
        self, eta: Floats, parameters: Parameters, weights: Floats, rng: np.random.Generator
    ) -> Floats:
        drawn = rng.beta(*shapes(eta, weights / parameters["dispersion"]))
        return drawn.clip(np.finfo(float).tiny, np.nextafter(1, 0))  # or it could not be refitted

    def check(self, name: str, y: Floats, weights: Floats) -> None:
        advice = "The beta family needs shares. Divide percentages by 100."
        refuse_rows(name, y, (y < 0) | (y > 1), "outside 0 to 1", advice)
        refuse_constant(name, y)
        advice = (
            "The beta family has no density there. For successes out of trials, use "
            'family="beta-binomial" with the trials as weights=. If the shares were rounded, move '
            f"them off the ends, as in I(({name} * {len(y) - 1} + 0.5) / {len(y)}). If the ends "
            'are outcomes of their own, model them with family="binomial", and the other rows here.'
        )
        refuse_rows(name, y, (y == 0) | (y == 1), "exactly 0 or 1", advice)
