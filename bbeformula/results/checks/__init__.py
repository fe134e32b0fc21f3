"""Checks of a fit against its rows, each of which names one cause and what to do about it.

They run once, most of them on a few thousand rows, and their texts are kept with the fit.
"""

from dataclasses import replace

from bbeformula.formula.notes import misfit_notes
from bbeformula.records import Fit
from bbeformula.results.checks.dispersion import counts_as_amounts, inflated_weights, overdispersion
from bbeformula.results.checks.reader import Finding, RowReader
from bbeformula.results.checks.replicates import duplicated_rows, unmodelled_groups
from bbeformula.results.checks.serial import serial_correlation
from bbeformula.results.checks.unbounded import perfect_fit, stray_curves


def checked(fit: Fit) -> Fit:
    """Return the fit with its notes, less the advice that would make a fault of the noise worse."""
    if fit.notes or any(misfit_notes(fit.design, fit.rows, fit.training.data)):
        return fit  # the cause has been named, and the residuals would blame another
    reader, on_priors = RowReader(fit.typical), fit.posterior.notes
    finding = perfect_fit(fit) or counts_as_amounts(fit) or inflated_weights(reader)
    finding = finding or _fault_of_noise(reader)
    if fit.design.family.has_additive_noise:
        on_priors += tuple(stray_curves(fit))
    if finding is not None:
        on_priors = tuple(note for note in on_priors if not finding.explains(note))
    notes = () if finding is None else (finding.text,)
    return replace(fit, posterior=replace(fit.posterior, notes=on_priors), notes=notes)


def _fault_of_noise(reader: RowReader) -> Finding | None:
    # Copies look like replicates, and replicates like a series, so the first cause stands.
    design, cause = reader.fit.design, duplicated_rows(reader)
    if design.series is None and not (reader.has_copies or design.family.has_levels):
        cause = cause or unmodelled_groups(reader) or serial_correlation(reader)
    excess = overdispersion(reader)
    if cause is None or excess is None:
        return cause or excess
    # Groups and series spread counts too, and a wider family would not mend them.
    text = f"{cause.text} Do that first, since it may also mend the following. {excess.text}"
    return Finding(text, excess.curves)
