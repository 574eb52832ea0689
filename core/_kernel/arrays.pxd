# NumPy's arrays of doubles, as pointers. With a few rows, typed memoryviews would cost more than
# the work. The caller keeps the array alive.

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBUF_STRIDES, PyBuffer_Release, PyObject_GetBuffer


cdef struct Features:
    const char* start
    Py_ssize_t rows, columns, row_step, column_step


cdef struct Values:
    const char* start  # NULL for None
    Py_ssize_t step


cdef inline Features features_of(X) except *:
    """A matrix in any memory order."""
    cdef Py_buffer view
    cdef Features found = Features(NULL, -1, 0, 0, 0)
    PyObject_GetBuffer(X, &view, PyBUF_STRIDES)
    if view.ndim == 2 and view.itemsize == sizeof(double):
        found = Features(
            <const char*>view.buf, view.shape[0], view.shape[1], view.strides[0], view.strides[1]
        )
    PyBuffer_Release(&view)
    if found.rows < 0:
        raise TypeError("it must be a matrix of doubles")
    return found


cdef inline Values values_of(column, Py_ssize_t rows) except *:
    cdef Py_buffer view
    if column is None:
        return Values(NULL, 0)
    PyObject_GetBuffer(column, &view, PyBUF_STRIDES)
    cdef bint fits = view.ndim == 1 and view.itemsize == sizeof(double) and view.shape[0] == rows
    cdef Values found = Values(<const char*>view.buf, view.strides[0] if fits else 0)
    PyBuffer_Release(&view)
    if not fits:
        raise TypeError("it must hold a double for each row")
    return found


cdef inline double value(Values column, Py_ssize_t i, double otherwise) noexcept nogil:
    return (<const double*>(column.start + i * column.step))[0] if column.start else otherwise


cdef inline double* numbers_of(array) except? NULL:
    """A pointer to the numbers of a contiguous array."""
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS)
    PyBuffer_Release(&view)
    return <double*>view.buf
