cimport cython
from cpython.ref cimport PyObject

from streamci.block.block cimport Block, Cell
from streamci.block.column cimport Column


# After a row's features come its y and weight, and then these.
cdef enum:
    EXPOSURE = 2
    BUCKET = 3
    TIME = 4
    ENDS = 5


cdef enum Role:
    NUMERIC, CATEGORY, ALLOWED, UNKNOWN


# What one of the block's names is to a model.
cdef struct Place:
    Py_ssize_t turn  # The entry is valid only while this equals the layout's `turn`.
    Role role
    int column
    PyObject* levels


# The column of one of the block's texts, as a level of a category.
cdef struct Level:
    Py_ssize_t turn
    Place* category
    int text, column


@cython.final
cdef class Layout:
    cdef Block block
    cdef Column places, levels
    cdef dict buckets_by_field
    # The rest describe the features that were last given to `turn_to`.
    cdef object features
    cdef Py_ssize_t turn, width, needed
    cdef bint is_sparse
    cdef int exposure, cluster, time  # the places of these fields in the block
    cdef double* buckets              # the bucket of each row's cluster

    cdef int turn_to(self, features) except -1
    cdef bint fill(self, Py_ssize_t row, bint has_ends, double* out) except -1
    cdef dict columns(self, table, bint is_weighted)
    cdef int field_of(self, name) except -3
    cdef double* buckets_in(self, int field) except NULL
    cdef int look_up(self, Place* place, int code) except -1
