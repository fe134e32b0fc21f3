"""The paper's two real data sets, and where the scripts write."""

from pathlib import Path

import pandas as pd

EXAMPLES = Path(__file__).parents[1]
OUTPUT = EXAMPLES / "output"


def load(name: str) -> pd.DataFrame:
    """Read ``rainfall_us``, ``co2`` or ``co2_truth``."""
    return pd.read_csv(EXAMPLES / "data" / f"{name}.csv")
