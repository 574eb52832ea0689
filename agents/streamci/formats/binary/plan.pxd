cimport cython
from cpython.ref cimport PyObject
from libc.stdint cimport int64_t, uint32_t

from streamci.block.column cimport Column
from streamci.block.records cimport Span


cpdef enum Kind:
    # Both formats have these. LONG is in zigzag, and ENUM may have numbers that it does not name.
    NOTHING, BOOLEAN, LONG, FLOAT, DOUBLE, BYTES, STRING, ENUM, ARRAY, MAP
    # These are Avro's.
    FIXED, UNION, RECORD
    # These are Protobuf's.
    INT32, INT64, UINT32, UINT64, SINT32, FIXED32, FIXED64, SFIXED32, SFIXED64
    UNCHECKED_STRING, CLOSED_ENUM, MESSAGE, GROUP


cpdef enum Conversion:
    AS_IT_IS, TIME, TIMESTAMP, DURATION, DECIMAL, ONLY_MEMBER, BY_FUNCTION


cdef enum:  # These are Protobuf's wire types.
    VARINT, EIGHT_BYTES, SIZED, GROUP_START, GROUP_END, FOUR_BYTES


# Member and Step are the compiled forms of `types.Member` and `types.Type`.
cdef struct Member:
    Step* step
    Span name
    uint32_t number, oneof
    bint may_be_absent
    # These tell of one Protobuf field on the wire: an array's item, a map's entry, or the value.
    Step* item
    Kind item_kind
    uint32_t wire
    bint may_be_packed


cdef struct Step:
    Kind kind
    bint is_taken
    Member* members
    Py_ssize_t count
    Member** by_number  # It has the numbers below `indexed`, with NULL for one that is unused.
    Py_ssize_t indexed, size
    Conversion conversion
    int64_t scale
    PyObject* function


@cython.final
cdef class Plan:
    cdef Step* taking    # This is the root, with the fields that are wanted.
    cdef Step* skipping  # This is the root, with all its fields and none of them taken.
    cdef list kept       # The steps point into these.

    cdef void* allocate(self, Py_ssize_t width, Py_ssize_t count) except NULL


cdef inline Member* numbered(Step* step, uint32_t number) noexcept:
    """The first member with that number, or NULL."""
    cdef Py_ssize_t j
    if number < step.indexed:
        return step.by_number[number]
    for j in range(step.count):
        if step.members[j].number == number:
            return step.members + j
    return NULL
