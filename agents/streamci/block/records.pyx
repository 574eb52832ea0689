"""Kafka records, left where they were fetched."""

import numpy as np

cimport cython
from libc.string cimport memcmp


@cython.final
cdef class Records:
    """A sequence of records. Python sees each as an offset, a key and a value."""

    def __cinit__(self, records=()):
        self.entries, self.buffers = Column(sizeof(Record)), []
        for offset, key, value in records:
            self.append(offset, -1, key, value)

    def __len__(self):
        return self.entries.count

    def __getitem__(self, Py_ssize_t i):
        if not 0 <= i < self.entries.count:
            raise IndexError(i)
        return self.at(i).offset, copy_of(self.at(i).key), copy_of(self.at(i).value)

    @property
    def size(self):
        """The number of bytes that the records keep alive."""
        return sum(map(len, self.buffers)) + self.entries.size()

    def places(self):
        """The partitions, the offsets and the timestamps, as three rows."""
        cdef int64_t[:, ::1] found = np.empty((3, self.entries.count), np.int64)
        cdef Py_ssize_t i
        for i in range(self.entries.count):
            found[0, i], found[1, i] = self.at(i).partition, self.at(i).offset
            found[2, i] = self.at(i).timestamp
        return np.asarray(found)

    def add(self, int64_t offset, int64_t timestamp, bytes key, bytes value, bytes headers):
        """Append a record, whose headers are encoded as in a Kafka record batch."""
        self.append(offset, timestamp, key, value + headers)
        cdef Record* record = self.at(self.entries.count - 1)
        record.value.size, record.header_bytes = len(value), len(headers)

    def keys(self):
        return [copy_of(self.at(i).key) for i in range(self.entries.count)]

    def find(self, bytes key not None):
        """The indexes of the records that have this key."""
        cdef Py_ssize_t i, size = len(key)
        cdef const char* wanted = key
        return [
            i
            for i in range(self.entries.count)
            if self.at(i).key.size == size and memcmp(self.at(i).key.start, wanted, size) == 0
        ]

    def headers(self, bytes name not None):
        """Each record's last header of this name."""
        return [copy_of(header_of(self.at(i), name, len(name))) for i in range(self.entries.count)]

    def extend(self, Records other not None, Py_ssize_t start, Py_ssize_t stop, int partition):
        cdef Py_ssize_t i
        self.buffers += other.buffers
        for i in range(max(0, start), min(stop, other.entries.count)):
            self.entries.add(1)
            self.at(self.entries.count - 1)[0] = other.at(i)[0]
            self.at(self.entries.count - 1).partition = partition

    def pick(self, const int64_t[::1] chosen):
        cdef Records picked = Records()
        cdef Py_ssize_t i
        picked.buffers += self.buffers
        for i in range(len(chosen)):
            if not 0 <= chosen[i] < self.entries.count:
                raise IndexError(chosen[i])
            (<Record*>picked.entries.add(1))[0] = self.at(chosen[i])[0]
        return picked

    cdef int append(self, int64_t offset, int64_t timestamp, bytes key, bytes value) except -1:
        cdef Record record = Record(offset, timestamp, span_of(key), span_of(value), 0, 0)
        self.buffers += filter(None, (key, value))
        (<Record*>self.entries.add(1))[0] = record

    cdef int adopt(self, Span span, Py_ssize_t first) except -1:
        """Copy the bytes into which the records from `first` on point."""
        cdef bytes copy = copy_of(span)
        cdef Record* record
        cdef Py_ssize_t i
        self.buffers.append(copy)
        for i in range(first, self.entries.count):
            record = self.at(i)
            record.key.start = <const char*>copy + (record.key.start - span.start)
            record.value.start = <const char*>copy + (record.value.start - span.start)


cdef Span span_of(bytes data):
    return Span(data, len(data)) if data else Span(b"", -1 if data is None else 0)


cdef Span header_of(Record* record, const char* name, Py_ssize_t size) noexcept:
    """A broker checks the headers, so any that cannot be read are simply not found."""
    cdef Span found = Span(NULL, -1), key, value
    cdef Span rest = Span(record.value.start + max(0, record.value.size), record.header_bytes)
    if rest.size > 1:
        try:
            for _ in range(varint(&rest)):
                key, value = sized(&rest), sized(&rest)
                if key.size == size and memcmp(key.start, name, size) == 0:
                    found = value
        except ValueError:
            pass
    return found
