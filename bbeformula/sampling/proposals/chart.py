"""The two coordinates in which tau and lambda are tabulated and proposed.

If both are inferred, these are ``log s`` with ``s = (1 + b) / a``, and ``log b``. The data fix
either a or b, so the posterior's ridges follow these axes; one factorisation serves each s; and
the Jacobian is one. Otherwise the first is whichever is inferred, and the second is idle.
"""

import math

import numpy as np

from bbeformula.arrays import Floats, Mask
from bbeformula.sampling.components.component import Component


def free_axes(component: Component) -> Mask:
    return np.array([component.free.any(), component.free.all()])


def first_window(component: Component) -> Floats:
    """Return a range for each coordinate, (2, 2), in which to look first."""
    if component.free.all():
        scale = math.log(component.prior_scale)
        return (
            np.array([[-6.0, 14.0], [-10.0, 4.0]])
            + np.c_[[-scale, scale - math.log(component.count)]]
        )
    return np.array([[-6.0, 10.0] if component.free.any() else [0.0, 0.0], [0.0, 0.0]])


def to_parameters(component: Component, along: Floats, across: Floats) -> tuple[Floats, Floats]:
    """Return logit(tau) and log(lambda); the coordinates are broadcast."""
    if component.free.all():
        b = np.exp(across)
        return component.parameters((1 + b) * np.exp(-along), b)
    along = along + np.zeros_like(across)
    pairs = zip(component.free, component.limits[:, 0], strict=True)
    logit_tau, log_lambda = (along if free else np.full_like(along, fixed) for free, fixed in pairs)
    return logit_tau, log_lambda


def to_chart(component: Component, logit_tau: float, log_lambda: float) -> tuple[float, float]:
    if component.free.all():
        a, b = component.precision(np.array(logit_tau), np.array(log_lambda))
        return math.log((1 + b) / a), math.log(b)
    return float(component.free @ np.array([logit_tau, log_lambda])), 0.0
