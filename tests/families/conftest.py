import pytest

import bbeformula as bbe
from tests.families.laws import MODELS, simulated


@pytest.fixture(scope="session")
def frame():
    return simulated()


@pytest.fixture(scope="session")
def fits(frame):
    """A model of each family, with a curve, a factor, groups, an offset and weights."""
    terms = "s(x, k=6) + g + re(site) + offset(known)"
    return {
        name: bbe.fit(f"{response} ~ {terms}", frame, chains=4, draws=500, **options)
        for name, (response, options) in MODELS.items()
    }
