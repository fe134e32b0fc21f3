"""What is computed from a `Fit`: summary, prediction, effects, plots and LOO."""
