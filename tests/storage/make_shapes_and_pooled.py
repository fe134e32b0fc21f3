"""Write the pinned file with shapes, cyclic pooled curves by a factor, and remarks.

Once a release has written it, this is not to be run again.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import bbeformula as bbe

rng, rows = np.random.default_rng(0), np.arange(72)
data = pd.DataFrame({"x": rng.random(72), "hour": rng.uniform(0, 24, 72), "site": rows % 6}).assign(
    day=pd.date_range("2020-01-01", periods=72, tz="UTC"), g=np.resize(["a", "b"], 72)
)
data["y"] = np.maximum(rows / 20, 2) + np.sqrt(data.x) + rng.normal(0, 0.2, 72)
formula = (
    "y ~ s(day, by=g, shape='increasing', k_max=6)"
    " + s(x, bs='tp', shape=c('increasing', 'concave'), k_max=6)"
    " + s(hour, site, bs='fs', xt='cc', bounds=(0, 24), by=g, k_max=5)"
)

here, new = Path(__file__).parent, data.iloc[::11].drop(columns="y")
results = bbe.fit(formula, data, chains=2, draws=10)
results.save(here / "shapes_and_pooled.bbe")
expected = new.join(results.get_prediction(new).summary_frame())
expected.to_csv(here / "shapes_and_pooled.csv", index=False)
