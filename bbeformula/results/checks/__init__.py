"""Checks of a fit against its rows, each of which names one cause and what to do about it.

They run once, on a few thousand rows at most, and their texts are kept with the fit.
"""

from dataclasses import replace

from bbeformula.records import Fit
from bbeformula.results.checks.duplicates import duplicated_rows
from bbeformula.results.checks.overdispersion import overdispersion
from bbeformula.results.checks.perfect_fit import perfect_fit
from bbeformula.results.checks.reader import RowReader
from bbeformula.results.checks.replicates import unmodelled_groups
from bbeformula.results.checks.serial import serial_correlation
from bbeformula.results.checks.strays import stray_curves


def checked(fit: Fit) -> Fit:
    """Return the fit with its notes, less the advice that would make a fault of the noise worse."""
    reader = RowReader(fit)
    finding, on_priors = duplicated_rows(reader), fit.posterior.notes
    finding = perfect_fit(fit) or overdispersion(fit) or finding
    if fit.design.family.has_additive_noise:
        # Copies look like replicates, and replicates like a series, so the first cause stands.
        if fit.design.series is None:
            finding = finding or unmodelled_groups(reader) or serial_correlation(reader)
        on_priors += tuple(stray_curves(fit))
    if finding is not None:
        on_priors = tuple(note for note in on_priors if not finding.explains(note))
    notes = () if finding is None else (finding.text,)
    return replace(fit, posterior=replace(fit.posterior, notes=on_priors), notes=notes)
