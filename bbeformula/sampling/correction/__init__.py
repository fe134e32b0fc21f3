"""The exact posterior under a likelihood that is not Gaussian.

A frozen quadratic stands in for the log likelihood, which makes a Gaussian *surrogate* of the
model. The usual sweep on the surrogate proposes, and the true likelihood accepts or rejects.
"""
