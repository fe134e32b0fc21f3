"""The distributions of a response given its linear predictor, each in a file of its own."""
