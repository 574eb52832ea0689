# The numbers and strings that Avro and Protobuf encode alike. Each read moves `rest` past itself.
from libc.stdint cimport int64_t, uint8_t, uint64_t

from streamci.block.records cimport Span
from streamci.block.texts cimport word

# Left to itself, the compiler calls these for every field, which costs a sixth of a decoder's time.
cdef extern from *:
    """
    #undef CYTHON_INLINE
    #define CYTHON_INLINE inline __attribute__((always_inline))
    """


cdef inline const char* advance(Span* rest, uint64_t size) except NULL:
    if size > <uint64_t>rest.size:
        raise ValueError("it is cut short")
    rest.start, rest.size = rest.start + size, rest.size - size
    return rest.start - size


cdef inline uint64_t natural(Span* rest) except? 0xBAD:
    return one_byte(rest) if is_one_byte(rest) else long_natural(rest)


cdef inline bint is_one_byte(Span* rest) noexcept:
    return rest.size and <uint8_t>rest.start[0] < 128


cdef inline uint64_t one_byte(Span* rest) noexcept:
    rest.start, rest.size = rest.start + 1, rest.size - 1
    return <uint8_t>(rest.start - 1)[0] & 127


cdef inline uint64_t long_natural(Span* rest) except? 0xBAD:
    cdef const uint8_t* digits = <const uint8_t*>rest.start
    cdef uint64_t number = 0
    cdef Py_ssize_t i
    for i in range(min(rest.size, 10)):
        number |= <uint64_t>(digits[i] & 127) << 7 * i
        if digits[i] < 128:
            rest.start, rest.size = rest.start + i + 1, rest.size - i - 1
            return number
    raise ValueError("it is cut short" if rest.size < 10 else "a number has over 10 bytes")


cdef inline int64_t signed_of(uint64_t zigzag) noexcept:
    return (zigzag >> 1) ^ -(zigzag & 1)


cdef inline uint64_t bits32(const char* start) noexcept:
    """The least significant byte comes first. The compiler makes one load of this."""
    cdef const uint8_t* at = <const uint8_t*>start
    return at[0] | <uint64_t>at[1] << 8 | <uint64_t>at[2] << 16 | <uint64_t>at[3] << 24


cdef inline uint64_t bits64(const char* start) noexcept:
    return bits32(start) | bits32(start + 4) << 32


cdef inline bint is_utf8(Span text) noexcept:
    cdef uint64_t bits = 0
    cdef Py_ssize_t at = 0
    while at + 8 < text.size:
        bits |= word(text.start + at, 8)
        at += 8
    bits |= word(text.start + at, text.size - at)
    return not bits & 0x8080808080808080ULL or has_whole_characters(text)


cdef inline bint has_whole_characters(Span text) noexcept:
    """The ranges are those of RFC 3629, section 4."""
    cdef const uint8_t* at = <const uint8_t*>text.start
    cdef const uint8_t* end = at + text.size
    cdef uint8_t lead, low, high
    while at < end:
        lead, at = at[0], at + 1
        if lead < 0x80:
            continue
        if not 0xC2 <= lead <= 0xF4:
            return False
        low = 0xA0 if lead == 0xE0 else 0x90 if lead == 0xF0 else 0x80
        high = 0x9F if lead == 0xED else 0x8F if lead == 0xF4 else 0xBF
        for _ in range(1 + (lead >= 0xE0) + (lead >= 0xF0)):
            if at == end or not low <= at[0] <= high:
                return False
            at, low, high = at + 1, 0x80, 0xBF
    return True
