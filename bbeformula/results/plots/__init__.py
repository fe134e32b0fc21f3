"""Plots of a fit. Importing any of these modules imports matplotlib."""
