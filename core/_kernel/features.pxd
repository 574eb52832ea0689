# The caller's matrix of features, in any memory order.

from core._kernel.algebra cimport BLOCK, copy, prefetch
from core._kernel.arrays cimport Features


cdef inline double feature(Features X, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    return (<const double*>(X.start + i * X.row_step + j * X.column_step))[0]


cdef inline void look_ahead(Features X, Py_ssize_t i) noexcept nogil:
    """Start a row of the next block on its way from memory."""
    cdef Py_ssize_t j
    if i + BLOCK < X.rows:
        for j in range(0, X.columns, 8):
            prefetch(X.start + (i + BLOCK) * X.row_step + j * X.column_step)


cdef inline void stage(
    double* rows, Features X, Py_ssize_t start, int count, bint constant, int stride
) noexcept nogil:
    """Copy rows to padded ones, after a 1 if `constant`."""
    cdef const char* source
    cdef int i, j
    for i in range(count):
        source = X.start + (start + i) * X.row_step
        look_ahead(X, start + i)
        rows[i * stride] = 1
        if X.column_step == sizeof(double):
            copy(rows + i * stride + constant, <double*>source, X.columns)
        else:
            for j in range(X.columns):
                rows[i * stride + constant + j] = feature(X, start + i, j)
