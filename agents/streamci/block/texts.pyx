"""A dictionary encoding: texts are numbered in order of first appearance."""

import secrets

import numpy as np

cimport cython
from libc.math cimport fabs, floor
from libc.string cimport memset

from core._kernel.hashing cimport bucket_of_text

cdef uint64_t SEED = secrets.randbits(64)  # It is random, so that no input can force collisions.
cdef uint64_t GOLDEN_RATIO = 0x9E3779B97F4A7C15
cdef int EMPTY = -1


@cython.final
cdef class Texts:
    def __cinit__(self):
        self.letters, self.entries = Column(1), Column(sizeof(Entry))
        self.slots, self.decoded = Column(sizeof(int)), []
        self.slots.add(4)
        self.rehash()

    def __len__(self):
        return self.count()

    def encode(self, texts):
        """The code of each text, which is added if it is new, or -1 for what is not a string."""
        cdef int[::1] codes = np.empty(len(texts), np.int32)
        cdef Py_ssize_t i
        for i, text in enumerate(texts):
            codes[i] = self.code_of(str(text)) if isinstance(text, str) else EMPTY
        return np.asarray(codes)

    def encode_integers(self, const double[::1] numbers):
        """The code of each number's digits, or -1 unless it is whole and a double holds it."""
        cdef int[::1] codes = np.full(len(numbers), EMPTY, np.int32)
        cdef char[24] digits
        cdef Py_ssize_t i, at
        cdef uint64_t rest
        for i in range(len(numbers)):
            if fabs(numbers[i]) <= 2.0**53 and numbers[i] == floor(numbers[i]):
                rest, at = <uint64_t>fabs(numbers[i]), sizeof(digits)
                while rest or at == sizeof(digits):
                    at -= 1
                    digits[at], rest = ord("0") + rest % 10, rest // 10
                if numbers[i] < 0:
                    at -= 1
                    digits[at] = b"-"
                codes[i] = self.code(digits + at, sizeof(digits) - at)
        return np.asarray(codes)

    def decode(self, codes=None):
        return [self.text(code) for code in (range(self.count()) if codes is None else codes)]

    def sizes(self):
        """The bytes in each text, and then 0 for the code -1."""
        cdef int[::1] sizes = np.zeros(self.count() + 1, np.int32)
        cdef Py_ssize_t code
        for code in range(self.count()):
            sizes[code] = (<Entry*>self.entries.data)[code].size
        return np.asarray(sizes)

    def digests(self):
        """For each text a number that is the same in every release, and then 0 for the code -1."""
        cdef double[::1] digests = np.zeros(self.count() + 1)
        cdef Entry entry
        for code in range(self.count()):
            entry = (<Entry*>self.entries.data)[code]
            digests[code] = 1 + bucket_of_text(self.letters.data + entry.start, entry.size)
        return np.asarray(digests)

    def may_hold(self, bytes part not None):
        """Whether some text may contain these bytes. Only a false answer is certain."""
        return part in self.letters.data[: self.letters.count]

    cdef int add(self, const char* text, Py_ssize_t size) except -1 nogil:
        """Add the text even if it is there. Among many ids, a search costs more than a copy."""
        (<Entry*>self.entries.add(1))[0] = Entry(self.letters.count, size, 0)
        memcpy(self.letters.add(size), text, size)
        return self.count() - 1

    cdef int code(self, const char* text, Py_ssize_t size) except -1 nogil:
        cdef int* slots = <int*>self.slots.data
        cdef uint32_t hashed = hash_of(text, size), mask = self.slots.count - 1
        cdef uint32_t at = hashed & mask
        while slots[at] != EMPTY:
            if (<Entry*>self.entries.data)[slots[at]].hash == hashed:
                if self.holds(slots[at], text, size):
                    return slots[at]
            at = (at + 1) & mask
        slots[at] = self.add(text, size)
        (<Entry*>self.entries.data)[slots[at]].hash = hashed
        self.filled += 1
        if 2 * self.filled > self.slots.count:
            self.rehash()
        return self.count() - 1

    cdef int code_of(self, str text) except -1:
        cdef bytes encoded = text.encode()
        return self.code(encoded, len(encoded))

    cdef int rehash(self) except -1 nogil:
        self.slots.add(self.slots.count)
        cdef int* slots = <int*>self.slots.data
        cdef uint32_t hashed, at, mask = self.slots.count - 1
        cdef int code
        memset(slots, EMPTY, self.slots.size())
        for code in range(self.count()):
            hashed = (<Entry*>self.entries.data)[code].hash
            if not hashed:
                continue
            at = hashed & mask
            while slots[at] != EMPTY:
                at = (at + 1) & mask
            slots[at] = code
        return 0

    cdef bytes raw(self, int code):
        cdef Entry entry = (<Entry*>self.entries.data)[code]
        return self.letters.data[entry.start : entry.start + entry.size]

    cdef str text(self, int code):
        if code >= len(self.decoded):
            self.decoded += [None] * (self.count() - len(self.decoded))
        if self.decoded[code] is None:
            self.decoded[code] = self.raw(code).decode()
        return self.decoded[code]


def join_keys(str name, list parts):
    """The codes and the table of each row's key: any name, and then its coded parts, after slashes.

    In a part, / and % are percent-encoded. A row that lacks a part has no key.
    """
    cdef Texts keys = Texts(), table
    cdef Column key = Column(1)
    cdef bytes start = b"" if name is None else name.encode() + b"/"
    cdef list tables = [each.table for each in parts]
    cdef const int[:, ::1] codes = np.array([each.codes for each in parts], np.int32)
    cdef int[::1] found = np.full(codes.shape[1], EMPTY, np.int32)
    cdef int[::1] known = np.full(len(tables[0]) + 1, EMPTY, np.int32)  # a cache, for one part
    cdef Py_ssize_t row, j
    cdef Entry entry
    cdef char letter
    for row in range(codes.shape[1]):
        if codes.shape[0] == 1 and known[codes[0, row] + 1] != EMPTY:
            found[row] = known[codes[0, row] + 1]
            continue
        key.count = 0
        memcpy(key.add(len(start)), <const char*>start, len(start))
        for j in range(codes.shape[0]):
            if codes[j, row] == EMPTY:
                break
            table = <Texts>tables[j]
            entry = (<Entry*>table.entries.data)[codes[j, row]]
            for letter in table.letters.data[entry.start : entry.start + entry.size]:
                if letter in b"%/":
                    memcpy(key.add(3), <const char*>(b"%25" if letter == b"%" else b"%2F"), 3)
                else:
                    (<char*>key.add(1))[0] = letter
            (<char*>key.add(1))[0] = b"/"
        else:
            found[row] = known[codes[0, row] + 1] = keys.code(key.data, key.count - 1)
    return np.asarray(found), keys


cdef inline uint32_t hash_of(const char* text, Py_ssize_t size) noexcept nogil:
    cdef uint64_t mixed = SEED + size
    while size > 0:
        mixed = (mixed ^ word(text, size)) * GOLDEN_RATIO
        mixed ^= mixed >> 29
        text, size = text + 8, size - 8
    return mixed * GOLDEN_RATIO >> 32 or 1
