"""Check that the installed package is code alone, and fits and predicts outside the checkout."""

import sys
from importlib.metadata import files
from pathlib import Path

import numpy as np

import bbeformula as bbe

folder = Path(bbe.__file__).resolve().parent
assert folder.is_relative_to(Path(sys.prefix).resolve()), f"imported from {folder}"

CODE = (".py", ".pyc", ".pyi", ".typed", ".so", ".pyd")
strays = [
    str(path)
    for path in files("bbeformula")
    if not path.parts[0].endswith((".dist-info", ".libs"))  # repairing a wheel may add the latter
    and not (path.parts[0] == "bbeformula" and path.suffix in CODE)
]
assert not strays, f"the package holds more than its code: {strays}"

rng = np.random.default_rng(0)
(x, z), grid = rng.random((2, 500)), np.linspace(0.1, 0.9, 9)
curve = np.sin(6 * x)
# Between them these run each of the compiled samplers.
for formula, family, y in [
    ("y ~ s(x)", "gaussian", rng.normal(curve, 0.1)),
    ("y ~ s(x) + s(z)", "gaussian", rng.normal(curve, 0.1)),
    ("y ~ s(x)", "poisson", rng.poisson(100 * np.exp(curve))),
]:
    results = bbe.fit(formula, {"x": x, "z": z, "y": y}, family=family, seed=0)
    found = results.predict({"x": grid, "z": grid})
    found = np.log(found / 100) if family == "poisson" else found
    np.testing.assert_allclose(found, np.sin(6 * grid), atol=0.06)
    assert "s(x)" in str(results.summary())
print(f"bbeformula {bbe.__version__} fits and predicts with NumPy {np.__version__}, from {folder}")
