cimport cython
from libc.stdint cimport uint32_t, uint64_t
from libc.string cimport memcpy

from streamci.block.column cimport Column


cdef struct Entry:
    Py_ssize_t start
    int size
    uint32_t hash  # 0 if the text has no slot


@cython.final
cdef class Texts:
    cdef Column letters, entries, slots
    cdef Py_ssize_t filled  # This many slots are in use.
    cdef list decoded

    cdef int add(self, const char* text, Py_ssize_t size) except -1 nogil
    cdef int code(self, const char* text, Py_ssize_t size) except -1 nogil
    cdef int code_of(self, str text) except -1
    cdef int rehash(self) except -1 nogil
    cdef bytes raw(self, int code)
    cdef str text(self, int code)

    cdef inline Py_ssize_t count(self) noexcept nogil:
        return self.entries.count

    cdef inline Py_ssize_t size(self) noexcept nogil:
        return self.letters.size() + self.entries.size() + self.slots.size()

    cdef inline bint holds(self, Py_ssize_t code, const char* text, Py_ssize_t size) noexcept nogil:
        cdef Entry* entry = <Entry*>self.entries.data + code
        return entry.size == size and same(self.letters.data + entry.start, text, size)


cdef inline uint64_t word(const char* text, Py_ssize_t size) noexcept nogil:
    """Up to the first eight bytes as a number. Texts of one size that differ there differ in it."""
    cdef uint64_t whole
    cdef uint32_t head, tail
    cdef const unsigned char* few = <const unsigned char*>text
    if size >= 8:
        memcpy(&whole, text, 8)
        return whole
    if size >= 4:
        memcpy(&head, text, 4)
        memcpy(&tail, text + size - 4, 4)
        return <uint64_t>head << 32 | tail
    return few[0] << 16 | few[size >> 1] << 8 | few[size - 1] if size else 0


cdef inline bint same(const char* a, const char* b, Py_ssize_t size) noexcept nogil:
    """For the few bytes of a name, a call to memcmp would cost more than comparing them."""
    while size > 8:
        if word(a, 8) != word(b, 8):
            return False
        a, b, size = a + 8, b + 8, size - 8
    return word(a, size) == word(b, size)
