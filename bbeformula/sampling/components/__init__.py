"""The penalised terms of a linear predictor, as the samplers see them."""
