cimport cython
from libc.stdint cimport int64_t, uint64_t

from streamci.block.column cimport Column


cdef extern from * nogil:
    void __builtin_prefetch(const void*)


cdef struct Span:
    const char* start
    Py_ssize_t size  # negative for null


cdef struct Record:
    int64_t offset, timestamp
    Span key, value
    int header_bytes  # The headers follow the value, and take this many bytes.
    int partition     # This is set only when the records of several partitions are merged.


@cython.final
cdef class Records:
    cdef Column entries
    cdef list buffers  # the bytes that the entries point into

    cdef int append(self, int64_t offset, int64_t timestamp, bytes key, bytes value) except -1
    cdef int adopt(self, Span span, Py_ssize_t first) except -1

    cdef inline Record* at(self, Py_ssize_t i) noexcept nogil:
        return <Record*>self.entries.data + i


cdef inline void prefetch(Span span) noexcept nogil:
    """Bytes that have waited in a queue have left the processor's cache. This recalls them."""
    cdef Py_ssize_t at
    for at in range(0, min(span.size + 63, 1024), 64):
        __builtin_prefetch(span.start + at)


cdef inline bytes copy_of(Span span):
    return None if span.size < 0 else span.start[: span.size]


cdef inline const char* skip(Span* rest, int64_t size) except NULL:
    if size > rest.size:
        raise ValueError("a record is cut short")
    rest.start, rest.size = rest.start + size, rest.size - size
    return rest.start - size


cdef inline int64_t varint(Span* rest) except? -2:
    cdef uint64_t zigzag = 0, byte
    cdef int shift
    for shift in range(0, 64, 7):
        byte = <unsigned char>skip(rest, 1)[0]
        zigzag |= (byte & 127) << shift
        if byte < 128:
            return (zigzag >> 1) ^ -(zigzag & 1)
    raise ValueError("a number in a record is too long")


cdef inline Span sized(Span* rest) except *:
    cdef int64_t size = varint(rest)
    return Span(skip(rest, max(0, size)), size)
