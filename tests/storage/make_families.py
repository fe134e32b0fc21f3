"""Write a pinned file for each family of `tests.families.laws`, and what each predicts.

Once a release has written them, this is not to be run again.
"""

from pathlib import Path

import bbeformula as bbe
from tests.families.laws import MODELS, simulated

here, data = Path(__file__).parent / "families", simulated(60)
here.mkdir(exist_ok=True)
new = data[["x", "g", "n", "w"]].head(5)
new.to_csv(here / "new.csv", index=False)
for name, (response, options) in MODELS.items():
    results = bbe.fit(f"{response} ~ s(x, k_max=6) + g", data, chains=2, draws=10, **options)
    results.save(here / f"{name}.bbe")
    expected = results.get_prediction(new).summary_frame()
    expected.to_csv(here / f"{name}.csv", index=False, header=False)
