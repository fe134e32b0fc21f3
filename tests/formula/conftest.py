import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    rows = 60
    data = pd.DataFrame(rng.uniform(1, 2, (rows, 4)), columns=["x", "z", "w", "y"])
    return data.assign(
        g=np.resize(["b", "a", "c"], rows),
        h=np.resize(["u", "u", "v", "v"], rows),
        n=np.resize([4, 6, 8, 6, 4], rows),
        day=pd.date_range("2020-01-01", periods=rows),
    )
