# cython: language_level=3, infer_types=True, binding=False, auto_pickle=False
# cython: boundscheck=False, wraparound=False, initializedcheck=False, cdivision=True, cpow=True
"""All compiled code. It is one module so that it builds quickly, and small loops are inlined.

Indices are not checked. Long loops release the GIL, and reuse their buffers.
"""

cimport cython
from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.math cimport (
    INFINITY, M_PI, NAN, asinh, ceil, cos, exp, expm1, fabs, floor, isfinite, lgamma, log, log1p,
    rint, sin, sqrt,
)
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.stdlib cimport calloc, free, malloc
from libc.string cimport memcpy, memset
from numpy.random cimport bitgen_t
from numpy.random.c_distributions cimport (
    random_standard_exponential, random_standard_gamma, random_standard_normal,
    random_standard_uniform,
)
from scipy.linalg.cython_blas cimport dgemm, dsyrk, dtrsm
from scipy.linalg.cython_lapack cimport dpbtrf, dpotrf, dsytd2

import numpy as np

ctypedef Py_ssize_t Index

cdef extern from "vectorised.h" nogil:
    # A function of this return type is compiled for several processors; see the header.
    ctypedef void vectorised "VECTORISED void"
    double vector_exp(double x)
    double vector_log(double x)
    double vector_log1p(double x)
    double log_with_excess(double x, double excess)

cdef extern from "bands.h" nogil:
    const Index BAND_PADDING, WIDEST_BAND
    void factor_fours(double* u, Index step, Index size, Index width)
    Index solve_four_rows(
        const double* u, Index step, Index width, double* x, Index down, Index columns, Index j
    )
    void solve_four_entries(
        const double* u, Index step, Index width, double* x, Index down, Index j
    )

include "linalg.pxi"
include "splines.pxi"
include "design.pxi"
include "draws.pxi"
include "pencil.pxi"
include "proposal.pxi"
include "workspace.pxi"
include "block.pxi"
include "conditional.pxi"
include "alone.pxi"
include "likelihoods.pxi"
include "gaussian_chain.pxi"
include "corrected_chain.pxi"
include "scale_chain.pxi"
