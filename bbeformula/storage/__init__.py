"""Fitted models as files that hold only data."""

from bbeformula.storage.saved_model import load, save

__all__ = ["load", "save"]
