"""Arrays of doubles as bytes, without their zeros, so that unused room takes none when stored.

Each array is a u32 count of its numbers, and then runs. A run is a u16 count of zeros, a u16 count
of the numbers that follow them, and those numbers. All are little-endian. Minus zero is a number.
"""

import numpy as np

from cpython.bytes cimport PyBytes_FromStringAndSize
from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer
from libc.stdint cimport uint64_t
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy

from core._kernel.arrays cimport numbers_of


cdef extern from "Python.h":
    bint PY_LITTLE_ENDIAN

cdef enum:
    LONGEST_RUN = 0xFFFF
    # A few bytes can stand for many zeros. These limits are several times what any model needs.
    MOST_ARRAYS = 256
    MOST_NUMBERS = 1 << 22

cdef object zeros = np.zeros


def pack(list arrays):
    """The arrays must be contiguous."""
    cdef Py_buffer view
    cdef Py_ssize_t room = sum([8 + 2 * array.nbytes for array in arrays])
    cdef unsigned char* start = <unsigned char*>malloc(room + 1)
    cdef unsigned char* end = start
    if start == NULL:
        raise MemoryError
    try:
        for array in arrays:
            PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS)
            end = write_array(end, <uint64_t*>view.buf, view.len // 8)
            PyBuffer_Release(&view)
        return PyBytes_FromStringAndSize(<char*>start, end - start)
    finally:
        free(start)


def unpack(data):
    """The arrays, each with one dimension, or a ValueError."""
    cdef Py_buffer view
    cdef Py_ssize_t size, room = MOST_NUMBERS
    cdef list arrays = []
    PyObject_GetBuffer(data, &view, PyBUF_SIMPLE)
    cdef const unsigned char* at = <unsigned char*>view.buf
    cdef const unsigned char* end = at + view.len
    try:
        while at < end:
            if end - at < 4:
                raise ValueError("it is cut short")
            size = read_count(at) | read_count(at + 2) << 16
            room -= size
            if room < 0 or len(arrays) == MOST_ARRAYS:
                raise ValueError("it is larger than any model")
            array = zeros(size)
            at = read_runs(<uint64_t*>numbers_of(array), size, at + 4, end)
            arrays.append(array)
        return arrays
    finally:
        PyBuffer_Release(&view)


cdef unsigned char* write_array(unsigned char* out, uint64_t* numbers, Py_ssize_t size) noexcept:
    """Return where the bytes end. A zero between two other numbers is not worth a run."""
    cdef Py_ssize_t i = 0, start, first, limit
    out = write_counts(out, size & 0xFFFF, size >> 16)
    while i < size:
        start, limit = i, min(size, i + LONGEST_RUN)
        while i < limit and not numbers[i]:
            i += 1
        first, limit = i, min(size, i + LONGEST_RUN)
        while i < limit and (numbers[i] or (i + 1 < size and numbers[i + 1])):
            i += 1
        out = write_counts(out, first - start, i - first)
        copy_little_endian(out, <unsigned char*>(numbers + first), i - first)
        out += 8 * (i - first)
    return out


cdef const unsigned char* read_runs(
    uint64_t* numbers, Py_ssize_t size, const unsigned char* at, const unsigned char* end
) except NULL:
    """Fill in an array of zeros, and return where its runs end."""
    cdef Py_ssize_t i = 0, count
    while i < size:
        if end - at < 4 or end - at < 4 + 8 * read_count(at + 2):
            raise ValueError("it is cut short")
        i, count = i + read_count(at), read_count(at + 2)
        if i + count > size:
            raise ValueError("an array has more numbers than it says")
        copy_little_endian(<unsigned char*>(numbers + i), at + 4, count)
        i, at = i + count, at + 4 + 8 * count
    return at


cdef inline unsigned char* write_counts(unsigned char* out, int first, int second) noexcept:
    out[0], out[1], out[2], out[3] = first & 255, first >> 8, second & 255, second >> 8
    return out + 4


cdef inline Py_ssize_t read_count(const unsigned char* at) noexcept:
    return at[0] | at[1] << 8


cdef inline void copy_little_endian(
    unsigned char* target, const unsigned char* source, Py_ssize_t numbers
) noexcept:
    cdef Py_ssize_t i
    if PY_LITTLE_ENDIAN:
        memcpy(target, source, 8 * numbers)
    else:
        for i in range(8 * numbers):
            target[i] = source[i ^ 7]
