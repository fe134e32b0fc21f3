"""Check that the installed package is code alone, and fits and predicts outside the checkout."""

import sys
from importlib.metadata import files
from pathlib import Path

import numpy as np

import bbeformula as bbe

assert Path(bbe.__file__).is_relative_to(sys.prefix), f"imported from {bbe.__file__}"

strays = [
    str(path)
    for path in files("bbeformula")
    if not path.parts[0].endswith(".dist-info")
    and not (path.parts[0] == "bbeformula" and path.suffix in (".py", ".pyc", ".typed"))
]
assert not strays, f"the package holds more than its code: {strays}"

rng = np.random.default_rng(0)
x = rng.random(500)
results = bbe.fit("y ~ s(x)", {"x": x, "y": np.sin(6 * x) + rng.normal(0, 0.1, 500)}, seed=0)
grid = np.linspace(0.1, 0.9, 9)
np.testing.assert_allclose(results.predict({"x": grid}), np.sin(6 * grid), atol=0.06)
assert "s(x)" in str(results.summary())
print(f"bbeformula {bbe.__version__} fits and predicts from {Path(bbe.__file__).parent}")
