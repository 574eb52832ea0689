cimport cython
from libc.stdint cimport int64_t

from streamci.block.column cimport Column


cdef struct Span:
    const char* start
    Py_ssize_t size  # negative for null


cdef struct Record:
    int64_t offset
    Span key, value


@cython.final
cdef class Records:
    cdef Column entries
    cdef list buffers  # the bytes that the entries point into

    cdef int append(self, int64_t offset, bytes key, bytes value) except -1

    cdef inline Record* at(self, Py_ssize_t i) noexcept nogil:
        return <Record*>self.entries.data + i


cdef inline bytes copy_of(Span span):
    return None if span.size < 0 else span.start[: span.size]
