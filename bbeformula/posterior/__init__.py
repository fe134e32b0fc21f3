"""The draws, in the data's units: what the samplers give and the results read."""

from bbeformula.posterior.draws import MEAN, Posterior, PredictorDraws
from bbeformula.posterior.groups import GroupDraws, PooledBatch, PooledDraws
from bbeformula.posterior.smooths import Basis, SmoothDraws

__all__ = [
    "MEAN",
    "Basis",
    "GroupDraws",
    "PooledBatch",
    "PooledDraws",
    "Posterior",
    "PredictorDraws",
    "SmoothDraws",
]
