"""What the families of unbounded counts share."""

from dataclasses import dataclass

import numpy as np

from bbeformula.arrays import Floats, Mask
from bbeformula.families.family import Family, is_fractional, refuse_rows
from bbeformula.families.links import Log

_LARGEST_RATE = 1e15  # NumPy refuses rates near 1e19; here the noise is in the eighth digit


@dataclass(frozen=True)
class Counts(Family):
    """Whole numbers from zero up. A weight is the number of times that its row was observed."""

    link = Log()
    is_discrete = True

    def check(self, name: str, y: Floats, weights: Floats) -> None:
        need = f"The {self.name} family needs counts"
        advice = f"{need}. If that is a code for a missing value, replace it by NaN."
        refuse_rows(name, y, y < 0, "negative", advice)
        advice = (
            f"{need}. For a rate, model the count and add offset(np.log(exposure)); for positive "
            'amounts, use family="gamma".'
        )
        refuse_rows(name, y, is_fractional(y), "not a whole number", advice)

    def usable(self, weights: Floats) -> Mask:
        return np.ones(weights.shape, dtype=bool)

    def copies(self, weights: Floats) -> Floats:
        return weights

    def escapes(self, y: Floats) -> Floats:
        return np.where(y < 0.5, -1.0, 0.0)


def draw_counts(rates: Floats, rng: np.random.Generator) -> Floats:
    """Draw Poisson counts, however large the rates."""
    counts = rng.poisson(np.minimum(rates, _LARGEST_RATE))
    return np.where(rates < _LARGEST_RATE, counts, np.rint(rates))
