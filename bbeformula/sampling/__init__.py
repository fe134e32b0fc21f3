"""From arrays and priors to posterior draws."""

from bbeformula.sampling.run import sample

__all__ = ["sample"]
