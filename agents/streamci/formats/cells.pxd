cimport cython

from streamci.block.column cimport Column
from streamci.block.yyjson cimport Value
from streamci.formats.layers cimport Layers


cdef struct Cell:
    double number
    int text, kind


# A path's cells, up to the last row that has a value there. A Column would cost a count of
# references for every cell.
cdef struct Track:
    Cell* cells
    Py_ssize_t count, room


@cython.final
cdef class Cells:
    cdef Column tracks
    cdef list texts  # Each path has its own table.
    cdef Py_ssize_t likely_rows

    cdef int add_row(self, Py_ssize_t row, Value* event, Layers layers) except -1
    cdef int pad(self, Track* track, Py_ssize_t row) except -1
    cdef bint has(self, Py_ssize_t j) noexcept
    cdef tuple column(self, Py_ssize_t j, Py_ssize_t rows)
