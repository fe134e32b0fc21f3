"""The prior on the noise variance and the intercept."""

from dataclasses import dataclass

from bbeformula.errors import check_number


@dataclass(frozen=True)
class NoisePrior:
    """``sigma^2 ~ InverseGamma(a_sigma, b_sigma)``; zeros give the Jeffreys prior.

    With ``kappa``, the mean of the linear part is ``N(0, kappa^2 sigma^2)`` instead of flat.
    """

    kappa: float | None = None
    a_sigma: float = 0.0
    b_sigma: float = 0.0

    def __post_init__(self) -> None:
        if self.kappa is not None:
            object.__setattr__(self, "kappa", check_number("kappa", self.kappa))
        for field in ("a_sigma", "b_sigma"):
            object.__setattr__(self, field, check_number(field, getattr(self, field), least=0.0))
