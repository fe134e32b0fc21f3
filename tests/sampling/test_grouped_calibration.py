"""A quick version of examples/calibration/grouped_ranks.py."""

import pytest

from examples.calibration import grouped_ranks
from examples.calibration.ranks import p_values


@pytest.mark.parametrize("model", grouped_ranks.MODELS)
def test_the_true_values_rank_uniformly_among_the_draws(model):
    assert p_values(grouped_ranks.simulate(model, replications=50)).min() > 0.001
