"""From arrays and priors to posterior draws."""

from bbeformula.sampling.problem import GroupData, Problem, SmoothData
from bbeformula.sampling.run import sample

__all__ = ["GroupData", "Problem", "SmoothData", "sample"]
