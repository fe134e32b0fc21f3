"""Bayesian spline regression from a formula."""
