"""Turns a value of a logical or well-known type into what it means, as `logical` would."""

import orjson

from streamci.formats import logical

from libc.math cimport fabs
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memmove

from streamci.block.column cimport Column
from streamci.block.json cimport as_json, member, parse
from streamci.block.records cimport Span
from streamci.block.texts cimport Texts
from streamci.block.yyjson cimport *
from streamci.formats.binary.plan cimport Conversion

cdef int64_t MILLION = 1_000_000, DAY = 86_400  # A day is in seconds.
cdef int64_t FIRST_DAY = -719_162, LAST_DAY = 2_932_896  # These bound the years 1 to 9999.
cdef int CALL_COST = 32  # A call to Python counts as this many of an event's values.


cdef int convert(Tape tape, Py_ssize_t place, Step* step) except -1:
    """Replace the tape's last value, which starts at `place`."""
    cdef Value* value = tape.at(place)
    cdef Value* seconds = field(value, "seconds", 7)
    cdef Value* nanos = field(value, "nanos", 5)
    cdef bint has_seconds = is_integer(seconds) and is_integer(nanos)
    cdef Py_ssize_t count
    tape.values.count = place  # The old value can be read until a new one is added.
    if step.conversion == Conversion.TIME:
        return add_time(tape, integer_of(value), step.scale, 0)
    if step.conversion == Conversion.TIMESTAMP and has_seconds:
        return add_time(tape, integer_of(seconds), 1000 * MILLION, integer_of(nanos))
    if step.conversion == Conversion.DURATION and has_seconds:
        set_real(tape.add(), number_of(seconds) + number_of(nanos) / 1e9)
    elif step.conversion == Conversion.ONLY_MEMBER:
        if length_of(value):
            count = after(value + 2) - (value + 2)
            memmove(tape.values.add(count), value + 2, count * sizeof(Value))
        else:
            set_null(tape.add())
    elif not (step.conversion == Conversion.DECIMAL and add_decimal(tape, value, step.scale)):
        add_by_function(tape, value, <object>step.function)
    return 0


cdef int add_by_function(Tape tape, Value* value, function) except -1:
    cdef Texts scratch = Texts()
    cdef Column memory = Column(1)
    if function is None:
        raise ValueError("one of Protobuf's own types lacks its usual fields")
    tape.spend(CALL_COST, 0)
    cdef bytes text = logical.to_json(function(orjson.loads(scratch.raw(as_json(value, scratch)))))
    value = parse(Span(text, len(text)), len(text), memory, BIG_NUMBERS_AS_TEXT)
    tape.kept.append(memory)
    memcpy(tape.values.add(after(value) - value), value, (after(value) - value) * sizeof(Value))
    return 0


cdef bint add_decimal(Tape tape, Value* value, int64_t scale) except -1:
    """Add the decimal if one division gives the nearest double, and tell whether it was added."""
    cdef int64_t unscaled = 0, power = 1
    cdef Py_ssize_t i
    if is_object(value):
        if not is_integer(field(value, "scale", 5)):
            return False
        scale, value = integer_of(field(value, "scale", 5)), field(value, "value", 5)
    if value == NULL or not is_text(value) or not 0 <= scale <= 18:
        return False
    cdef const char* digits = text_of(value)  # They are two's complement, in hexadecimal.
    if length_of(value) and digits[0] >= b"8":
        unscaled = -1
    for i in range(length_of(value)):
        unscaled = 16 * unscaled + (digits[i] & 15) + 9 * (digits[i] >= b"a")
        if fabs(unscaled) >= 2.0**53:
            return False
    for _ in range(scale):
        power *= 10
    if unscaled % power:
        set_real(tape.add(), <double>unscaled / power)
    else:
        set_integer(tape.add(), unscaled // power)
    return True


cdef int add_time(Tape tape, int64_t count, int64_t unit, int64_t nanos) except -1:
    """Add `count` units and `nanos` after 1970 in ISO 8601, or null outside the years 1 to 9999."""
    cdef char text[32]
    cdef int64_t micros = 0, day = LAST_DAY + 1
    if fabs(<double>count * unit) < 1e21:
        micros = floored(count, 1000) if unit == 1 else count * (unit // 1000)
        micros += floored(nanos, 1000)
        day = floored(micros, DAY * MILLION)
    if not FIRST_DAY <= day <= LAST_DAY:
        set_null(tape.add())
        return 0
    cdef char* end = write_date(text, day)
    if unit > 1000 * MILLION:
        return tape.add_copy(Span(&text[0], end - text))
    micros -= day * DAY * MILLION
    end = write(end, b"T", micros // (3600 * MILLION), 2)
    end = write(end, b":", micros // (60 * MILLION) % 60, 2)
    end = write(end, b":", micros // MILLION % 60, 2)
    if micros % MILLION:
        end = write(end, b".", micros % MILLION, 6)
    memcpy(end, b"+00:00", 6)
    return tape.add_copy(Span(&text[0], end + 6 - text))


cdef char* write_date(char* text, int64_t day) noexcept:
    """Years are counted from March, so that a leap day ends its year, century and 400 years."""
    day += 719_468  # It now counts from 1 March of the year 0.
    cdef int64_t century = (4 * day + 3) // 146_097
    day -= 146_097 * century // 4
    cdef int64_t year = (4 * day + 3) // 1461
    day -= 1461 * year // 4
    cdef int64_t month = (5 * day + 2) // 153  # Every five months have 153 days.
    day -= (153 * month + 2) // 5
    year += 100 * century + (month >= 10)
    text = write(text, <char>(ord("0") + year // 1000), year % 1000, 3)
    return write(write(text, b"-", (month + 2) % 12 + 1, 2), b"-", day + 1, 2)


cdef inline char* write(char* text, char mark, int64_t number, int digits) noexcept:
    cdef int i
    text[0] = mark
    for i in range(digits, 0, -1):
        text[i], number = ord("0") + number % 10, number // 10
    return text + digits + 1


cdef inline int64_t floored(int64_t number, int64_t divisor) noexcept:
    return number // divisor - (number % divisor < 0)


cdef inline Value* field(Value* parent, const char* name, Py_ssize_t size) noexcept:
    return member(parent, name, size) if is_object(parent) else NULL


cdef inline bint is_integer(Value* value) noexcept:
    """A decoder writes every signed integer with yyjson's tag for a negative one."""
    return value != NULL and is_negative(value)


cdef inline int64_t integer_of(Value* value) noexcept:
    return (<Contents*>value).integer
