"""A fitted model and what it offers: summary, prediction, effects, plots and LOO."""

from bbeformula.results.results import BBEResults

__all__ = ["BBEResults"]
