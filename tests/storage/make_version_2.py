"""Write the version-2 files that every release must load, and the predictions they must give.

Once a release has written version 2, this is not to be run again.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import bbeformula as bbe

rng = np.random.default_rng(0)
rows = 60
data = pd.DataFrame(rng.uniform(1, 2, (rows, 5)), columns=["x", "z", "u", "v", "w"]).assign(
    day=pd.date_range("2020-01-01", periods=rows, tz="UTC"),
    g=np.resize(["a", "b"], rows),
    site=np.arange(rows) % 5,
)
data["y"] = np.sin(np.arange(rows) / 10) + data.x * data.z + rng.normal(0, 0.2, rows)
MODELS = {
    "version_2": (
        "y ~ s(day, by=g, bs='cr', k_max=8) + te(np.log(x), z / z.max(), k=4, knots='quantile')"
        " + s(u, by=v, k=5, prior='pspline') + s(v, k_max=8, prior='adaptive')"
        " + poly(w, 2) + re(site) + offset(x - settings['shift'])",
        {"weights": "w", "context": {"settings": {"shift": 1.0}}},
    ),
    "version_2_series": (
        "y ~ ti(x, z, k=4) + re(g:site, by=u) + s(v, site, bs='fs', k_max=5) + ar(day, by=g)",
        {},
    ),
    "version_2_sigma": ("y ~ x", {"family": "student-t", "sigma": "~ s(z, k=4) + g + re(site)"}),
}

here, new = Path(__file__).parent, data.iloc[::12].drop(columns="y")
for name, (formula, options) in MODELS.items():
    results = bbe.fit(formula, data, chains=2, draws=20, **options)
    results.save(here / f"{name}.bbe")
    results.save(here / f"{name}_without_rows.bbe", data=False)
    new.join(results.get_prediction(new).summary_frame()).to_csv(here / f"{name}.csv", index=False)
