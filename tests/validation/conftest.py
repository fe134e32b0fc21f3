import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def data():
    """A curve and a line, on an index that is neither sorted nor a range."""
    rng = np.random.default_rng(0)
    n = 120
    frame = pd.DataFrame(
        {
            "x": rng.random(n),
            "z": rng.normal(size=n),
            "g": rng.choice(["a", "b", "c"], n),
            "w": rng.uniform(0.2, 5, n),
            "site": np.repeat(np.arange(12), 10),
            "fold": np.arange(n) % 4,
        },
        index=rng.permutation(n) + 1000,
    )
    return frame.assign(y=np.sin(6 * frame["x"]) + 0.5 * frame["z"] + rng.normal(0, 0.2, n))
