"""A quick fit under a named prior, and what it says."""

import warnings

import pytest

import bbeformula as bbe


@pytest.fixture(scope="session")
def fit():
    def quick_fit(formula, data, prior="penalty-induced", **options):
        """Return the results, and the text of their warnings other than that on mixing."""
        with warnings.catch_warnings(action="ignore", category=bbe.BBEWarning):
            results = bbe.fit(formula, data, prior=prior, chains=1, draws=100, **options)
        return results, " ".join(text for text in results.warnings if "not mixed" not in text)

    return quick_fit
