# The bucket of a cluster's id. Stored states depend on it, so it can never change.
# It is the whole part of a double, whose fraction is a further hash that tells the ids apart.

from libc.stdint cimport uint64_t

cdef enum:
    BUCKETS = 64


cdef inline double bucket_of_text(const char* text, Py_ssize_t size) noexcept nogil:
    """FNV-1a, whose high bits are then stirred as SplitMix64 does."""
    cdef uint64_t hashed = 0xCBF29CE484222325ULL
    cdef Py_ssize_t i
    for i in range(size):
        hashed = (hashed ^ <unsigned char>text[i]) * 0x100000001B3ULL
    hashed = (hashed ^ hashed >> 30) * 0xBF58476D1CE4E5B9ULL
    hashed = (hashed ^ hashed >> 27) * 0x94D049BB133111EBULL
    return (hashed >> 58) + (hashed >> 18 & 0xFFFFFFFFFFULL) / 2.0**40


cdef inline double bucket_of_integer(long long number) noexcept nogil:
    """An integer has the bucket of its decimal text."""
    cdef char[24] text
    cdef uint64_t rest = -<uint64_t>number if number < 0 else <uint64_t>number
    cdef int start = 24
    while rest or start == 24:
        start -= 1
        text[start], rest = 48 + rest % 10, rest // 10
    if number < 0:
        start -= 1
        text[start] = 45
    return bucket_of_text(&text[start], 24 - start)
