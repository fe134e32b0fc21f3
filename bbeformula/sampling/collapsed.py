"""The default sampler: independence Metropolis-Hastings with the coefficients integrated out."""

import numpy as np

from bbeformula.sampling import one_term, several_terms
from bbeformula.sampling.chains import Job, Trace
from bbeformula.sampling.planning import Plan

_STUCK = 25  # draws at one point
_RESTARTS = 2


def run(plan: Plan, job: Job, rng: np.random.Generator) -> Trace:
    """Run the chains, and again from the start if one sticks in a mode that the proposals lack."""
    sampler = one_term if len(plan.model.terms) == 1 else several_terms
    trace = sampler.run(plan, job, rng)
    # Between blocks a chain can also stick on the others' coefficients, which no proposal mends.
    for _ in range(_RESTARTS if len(plan.blocks) == 1 else 0):
        length, draw = _longest_stay(plan, trace)
        if length < _STUCK:
            break
        state = plan.state.fork()
        state.move_to([points[draw] for points in trace.points], plan.blocks, rng)
        for index in range(len(plan.model.terms)):
            plan.broaden(index, state, job)
        trace = sampler.run(plan, job, rng)
    return trace


def _longest_stay(plan: Plan, trace: Trace) -> tuple[int, int]:
    """Return the most draws for which a continuous parameter stood still, and the first of them."""
    longest = (0, 0)
    for term, points in zip(plan.model.terms, trace.points, strict=True):
        if term.free.any():
            values = np.array([point.logit_tau + point.log_lambda for point in points])
            moves = np.flatnonzero(np.diff(values, prepend=np.inf, append=np.inf))
            stays = np.diff(moves)
            longest = max(longest, (int(stays.max()), int(moves[stays.argmax()])))
    return longest
