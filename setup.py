"""Builds the compiled core. All other settings are in pyproject.toml."""

import sys
from pathlib import Path

import numpy
from Cython.Build import cythonize
from setuptools import Extension, setup

CORE = Path("bbeformula", "_core")
NUMPY = Path(numpy.get_include()).parents[1]
IS_WINDOWS = sys.platform == "win32"

# Sums may be reordered, which lets them be vectorised; infinities and NaN keep their meaning.
# No flag names a processor: see vectorised.h. MSVC knows none of these, and keeps its defaults.
FLAGS = [
    "-O2",
    "-g0",
    "-ftree-vectorize",
    "-fassociative-math",
    "-fno-math-errno",
    "-fno-signed-zeros",
    "-fno-trapping-math",
]

core = Extension(
    "bbeformula._core.compiled",
    [str(CORE / "compiled.pyx")],
    depends=[str(path) for path in CORE.glob("*.h")],
    include_dirs=[str(CORE), numpy.get_include()],
    library_dirs=[str(NUMPY / "random" / "lib"), str(NUMPY / "_core" / "lib")],
    libraries=["npyrandom", "npymath", *([] if IS_WINDOWS else ["m"])],
    define_macros=[("NPY_NO_DEPRECATED_API", "NPY_2_0_API_VERSION")],
    extra_compile_args=[] if IS_WINDOWS else FLAGS,
)

setup(ext_modules=cythonize([core], build_dir="build"))
