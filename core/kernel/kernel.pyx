# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False, auto_pickle=False
"""Every operation that changes an estimator's state.

None of it goes through BLAS, whose last bits depend on the processor and on how rows are grouped.
"""

cimport cython
from libc.math cimport INFINITY, NAN, cbrt, copysign, exp, fabs, floor, isfinite, log1p, pow, sqrt
from libc.stdlib cimport calloc, free, realloc
from libc.string cimport memcpy, memset

import numpy as np

# In the order of core.result.STATUSES.
cdef enum:
    OK, DIVERGED, SEPARATED, TIED, TOO_FEW_ROWS, UNIDENTIFIED

include "algebra.pxi"
include "lists.pxi"
include "losses.pxi"
include "state.pxi"
include "iterates.pxi"
include "asgd.pxi"
include "newton.pxi"
include "kept_rows.pxi"
include "batches.pxi"
include "scores.pxi"
include "diagnosis.pxi"
