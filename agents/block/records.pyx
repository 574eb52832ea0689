"""Kafka records, left where they were fetched."""

cimport cython


@cython.final
cdef class Records:
    """From outside, each is an offset, a key and a value."""

    def __cinit__(self, records=()):
        self.entries, self.buffers = Column(sizeof(Record)), []
        for offset, key, value in records:
            self.append(offset, key, value)

    def __len__(self):
        return self.entries.count

    def __iter__(self):
        cdef Py_ssize_t i
        for i in range(self.entries.count):
            yield self.at(i).offset, copy_of(self.at(i).key), copy_of(self.at(i).value)

    cdef int append(self, int64_t offset, bytes key, bytes value) except -1:
        self.buffers += filter(None, (key, value))
        (<Record*>self.entries.add(1))[0] = Record(offset, span_of(key), span_of(value))


cdef Span span_of(bytes data):
    return Span(data, len(data)) if data else Span(b"", -1 if data is None else 0)
