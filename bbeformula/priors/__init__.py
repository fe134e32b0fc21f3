"""Priors on a smooth's basis and coefficients, on random intercepts, and on the noise."""

from bbeformula.errors import OptionError, check_choice
from bbeformula.priors.adaptive import Adaptive
from bbeformula.priors.base import NoisePrior, Prior
from bbeformula.priors.basis_exploration import BetaPrime, Ridge, Robust, ZellnerSiow
from bbeformula.priors.penalty_induced import PenaltyInduced
from bbeformula.priors.psplines import AnisotropicPSpline, PSpline

PRIORS: dict[str, type[Prior]] = {
    prior.name: prior
    for prior in (
        PenaltyInduced,
        Adaptive,
        ZellnerSiow,
        BetaPrime,
        Robust,
        Ridge,
        PSpline,
        AnisotropicPSpline,
    )
}


def resolve_prior(prior: object, unnamed: Prior | None = None) -> Prior | None:
    """Return the prior that a name or an object stands for, and for None ``unnamed``.

    A smooth that is left with None gets the prior that suits its rows.
    """
    if prior is None:
        return unnamed
    if isinstance(prior, Prior):
        return prior
    if isinstance(prior, type) and issubclass(prior, Prior):
        raise OptionError(f"prior must be a name or an object: write {prior.__name__}().")
    check_choice("prior", prior, PRIORS)
    return PRIORS[str(prior)]()


__all__ = [
    "PRIORS",
    "Adaptive",
    "AnisotropicPSpline",
    "BetaPrime",
    "NoisePrior",
    "PSpline",
    "PenaltyInduced",
    "Prior",
    "Ridge",
    "Robust",
    "ZellnerSiow",
    "resolve_prior",
]
