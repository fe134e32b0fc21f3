"""A quick version of examples/calibration/bands.py."""

import pytest

from examples.calibration.bands import TARGETS, replicate, summarise


@pytest.fixture(scope="module")
def coverage():
    return summarise([replicate("f1", 200, 0.5, seed, draws=250) for seed in range(40)])


@pytest.mark.parametrize("measure", TARGETS)
def test_coverage_is_within_two_standard_errors_of_its_target(coverage, measure):
    lowest, highest = TARGETS[measure]
    found, error = coverage.loc[measure]
    assert lowest - 2 * error <= found <= highest + 2 * error
