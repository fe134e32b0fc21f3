"""The draws, in the data's units: what the samplers give and the results read."""

from bbeformula.posterior.draws import GroupDraws, Posterior
from bbeformula.posterior.smooths import Basis, SmoothDraws

__all__ = ["Basis", "GroupDraws", "Posterior", "SmoothDraws"]
