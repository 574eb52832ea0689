cimport cython

from streamci.block.column cimport Column
from streamci.block.records cimport Span
from streamci.block.yyjson cimport Value
from streamci.formats.binary.plan cimport Plan
from streamci.formats.binary.tape cimport Tape
from streamci.formats.documents cimport Documents
from streamci.formats.headers cimport MESSAGE_TYPE


@cython.final
cdef class Known:
    cdef object frame
    cdef list kept  # The spans point into these.
    cdef Span prefix
    cdef Span headers[<int>MESSAGE_TYPE + 1]
    cdef Plan plan
    cdef bint is_protobuf

    cdef bint matches(self, Span value, Span* headers) noexcept


@cython.final
cdef class Bodies:
    cdef object decoder, wanted
    cdef Documents documents
    cdef Py_ssize_t limit
    cdef list known
    cdef Tape tape
    cdef Column fields

    cdef int use(self, decoder) except -1
    cdef Value* plain(self, Span value, Span* headers) except? NULL
    cdef Value* decoded(self, Span value, Span* headers) except NULL
    cdef Value* read(self, Known known, Span value) except NULL
    cdef Value* parse(self, bytes text) except NULL
