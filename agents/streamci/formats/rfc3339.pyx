"""The usual form of an event's time, read without a Python object for each."""

import numpy as np

from libc.math cimport NAN
from libc.stdint cimport int64_t

from streamci.block.texts cimport Entry, Texts

cdef int[13] DAYS_BEFORE = [0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334, 365]


def seconds_of(Texts texts not None):
    """Seconds since 1970 for each text like 2026-01-31T12:00:00.123Z, and NaN for any other.

    Only the years from 1970 to 2099 are read. The zone may be an offset, and is UTC if absent.
    A last NaN follows, for the code -1.
    """
    cdef double[::1] found = np.full(texts.count() + 1, NAN)
    cdef Entry entry
    for code in range(texts.count()):
        entry = (<Entry*>texts.entries.data)[code]
        if entry.size >= 19:
            found[code] = read(texts.letters.data + entry.start, entry.size)
    return np.asarray(found)


cdef double read(const char* text, int size) noexcept:
    cdef int year = 100 * pair(text) + pair(text + 2), month = pair(text + 5), day = pair(text + 8)
    cdef int minutes = clock(text + 11), second = pair(text + 17), is_leap = year % 4 == 0
    if not (text[4] == text[7] == b"-" and text[10] in b"T " and text[16] == b":"):
        return NAN
    if not (1970 <= year < 2100 and 1 <= month <= 12 and minutes >= 0 and 0 <= second < 60):
        return NAN
    if not 1 <= day <= DAYS_BEFORE[month] - DAYS_BEFORE[month - 1] + (is_leap and month == 2):
        return NAN
    cdef int at = 19, unit = 1_000_000, microseconds = 0
    if size > 20 and text[19] == b"." and is_digit(text[20]):
        at = 20
        while at < size and is_digit(text[at]):
            unit //= 10
            microseconds, at = microseconds + unit * (text[at] - 48), at + 1
    if size == at + 6 and text[at] in b"+-" and clock(text + at + 1) >= 0:
        minutes += clock(text + at + 1) * (1 if text[at] == b"-" else -1)
    elif not (size == at or (size == at + 1 and text[at] == b"Z")):
        return NAN
    cdef int64_t days = 365 * (year - 1970) + (year - 1969) // 4 + DAYS_BEFORE[month - 1] + day - 1
    days += is_leap and month > 2
    return (((1440 * days + minutes) * 60 + second) * 1_000_000 + microseconds) / 1e6


cdef inline int clock(const char* text) noexcept:
    """The minutes in HH:MM, or -1."""
    cdef int hour = pair(text), minute = pair(text + 3)
    return 60 * hour + minute if text[2] == b":" and 0 <= hour < 24 and 0 <= minute < 60 else -1


cdef inline int pair(const char* text) noexcept:
    """The value of two digits, or a large negative number if they are not both digits."""
    return 10 * text[0] + text[1] - 528 if is_digit(text[0]) and is_digit(text[1]) else -10_000


cdef inline bint is_digit(char letter) noexcept:
    return 48 <= letter <= 57
