"""What the terms of a fit share: their concurvity, and the freedom of all of them together.

Both come from the terms' draws at a sample of rows, so they need no design matrix.
"""

import numpy as np

from bbeformula.records import Fit, Outline, Sharing
from bbeformula.results.sharing.concurvity import Span, concurvities
from bbeformula.results.sharing.confusion import confusion_notes
from bbeformula.results.sharing.term_draws import TermDraws


def measure_sharing(fit: Fit) -> Sharing:
    """Measure the terms of the mean.

    The edf is the trace of the hat matrix. Given the bases and the smoothing, that is the sum over
    rows of the Fisher information times the posterior variance of the linear predictor. Doubt about
    the smoothing can only add to this sum, and shared freedom to the sum of the terms' own edf, so
    the smaller of the two is taken.
    """
    if isinstance(fit.data, Outline) and fit.data.sharing:
        return fit.data.sharing
    sample, spans = TermDraws(fit), []
    eta, linear = np.zeros(sample.shape), len(fit.design.linear_names)
    separately: float = linear + sum(x.parameters["edf"].mean() for x in fit.posterior.smooths)
    for term, draws in sample.by_term():
        eta += draws
        if term.kind == "group":
            separately += sample.freedom(draws)
        if term.columns:  # the intercept reads none
            spans.append(Span.of(term, draws, sample.information))
    shares = concurvities(spans, sample.scarcity)
    notes = tuple(confusion_notes(spans, shares, sample.scarcity))
    unpenalised = 0 if fit.noise.kappa else linear
    return Sharing(float(np.clip(sample.freedom(eta), unpenalised, separately)), shares, notes)
