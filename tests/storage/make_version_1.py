"""Write the version-1 file that every release must load, and the predictions it must give.

Once a release has written version 1, this is not to be run again.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import bbeformula as bbe

rng = np.random.default_rng(0)
rows = 60
data = pd.DataFrame(
    {
        "day": pd.date_range("2020-01-01", periods=rows, tz="UTC"),
        "x": rng.uniform(1, 2, rows),
        "z": rng.uniform(1, 2, rows),
        "g": np.resize(["a", "b"], rows),
        "site": np.arange(rows) % 5,
        "w": rng.uniform(1, 2, rows),
    }
)
data["y"] = np.sin(np.arange(rows) / 10) + data.x * data.z + rng.normal(0, 0.2, rows)
results = bbe.fit(
    "y ~ s(day, by=g, bs='cr', k_max=8) + te(np.log(x), z / z.max(), k=4, knots='quantile')"
    " + poly(w, 2) + re(site) + offset(x)",
    data,
    weights="w",
    chains=2,
    draws=20,
)
here = Path(__file__).parent
results.save(here / "version_1.bbe")
new = data.iloc[::12].drop(columns="y")
new.join(results.get_prediction(new).summary_frame()).to_csv(here / "version_1.csv", index=False)
