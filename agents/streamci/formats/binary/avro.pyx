"""Follows a plan over Avro's binary encoding. What is skipped is checked as what is taken is."""

from libc.stdint cimport int64_t, uint64_t

from streamci.block.yyjson cimport *
from streamci.formats.binary.conversions cimport convert
from streamci.formats.binary.plan cimport Kind, Member, Step
from streamci.formats.binary.wire cimport *


cdef int read_avro(Plan plan, Span body, Tape tape) except -1:
    take(plan.taking, &body, tape, 0)
    if body.size:
        raise ValueError("it has bytes left over")
    return 0


cdef inline int take(Step* step, Span* rest, Tape tape, int depth) except -1:
    cdef Py_ssize_t place = tape.values.count
    cdef Span text
    while step.kind == Kind.UNION:
        step = chosen(step, rest).step
    if step.kind == Kind.DOUBLE:
        tape.add_double(bits64(advance(rest, 8)))
    elif step.kind == Kind.STRING:
        read_sized(rest, &text)
        if is_utf8(text):
            tape.add_text(text)
        else:
            mended = text.start[: text.size].decode("utf-8", "replace").encode()
            tape.add_copy(Span(mended, len(mended)))
    elif step.kind == Kind.LONG:
        set_integer(tape.add(), signed_of(natural(rest)))
    elif step.kind == Kind.NOTHING:
        set_null(tape.add())
    elif step.kind == Kind.BOOLEAN:
        set_boolean(tape.add(), advance(rest, 1)[0] != 0)
    elif step.kind == Kind.FLOAT:
        tape.add_float(bits32(advance(rest, 4)))
    elif step.kind == Kind.ENUM:
        tape.add_text(chosen(step, rest).name)
    elif step.kind == Kind.BYTES:
        read_sized(rest, &text)
        tape.add_hex(text)
    elif step.kind == Kind.FIXED:
        tape.add_hex(Span(advance(rest, step.size), step.size))
    elif step.kind == Kind.RECORD:
        take_record(step, rest, tape, depth + 1)
    else:
        take_blocks(step, rest, tape, depth + 1)
    return convert(tape, place, step) if step.conversion else 0


cdef int take_record(Step* step, Span* rest, Tape tape, int depth) except -1:
    cdef Py_ssize_t j, length = 0, place = tape.begin()
    tape.spend(step.count, depth)
    for j in range(step.count):
        if step.members[j].step.is_taken:
            tape.add_text(step.members[j].name)
            take(step.members[j].step, rest, tape, depth)
            length += 1
        else:
            skip(step.members[j].step, rest, tape, depth)
    tape.end(place, length, True)
    return 0


cdef int take_blocks(Step* step, Span* rest, Tape tape, int depth) except -1:
    """An array has one member for its items. A map has two, for its keys and its values."""
    cdef Py_ssize_t j, count, length = 0, place = tape.begin()
    while count := block_count(rest, tape, depth):
        for _ in range(count):
            for j in range(step.count):
                take(step.members[j].step, rest, tape, depth)
        length += count
    tape.end(place, length, step.kind == Kind.MAP)
    return 0


cdef inline int skip(Step* step, Span* rest, Tape tape, int depth) except -1:
    cdef Span text
    while step.kind == Kind.UNION:
        step = chosen(step, rest).step
    if step.kind == Kind.STRING or step.kind == Kind.BYTES:
        read_sized(rest, &text)
    elif step.kind == Kind.LONG:
        natural(rest)
    elif step.kind == Kind.ENUM:
        chosen(step, rest)
    elif step.kind == Kind.RECORD or step.kind == Kind.ARRAY or step.kind == Kind.MAP:
        skip_container(step, rest, tape, depth + 1)
    else:
        advance(rest, step.size)
    return 0


cdef int skip_container(Step* step, Span* rest, Tape tape, int depth) except -1:
    cdef Py_ssize_t j, count
    if step.kind == Kind.RECORD:
        tape.spend(step.count, depth)
        for j in range(step.count):
            skip(step.members[j].step, rest, tape, depth)
        return 0
    while count := block_count(rest, tape, depth):
        for _ in range(count):
            for j in range(step.count):
                skip(step.members[j].step, rest, tape, depth)
    return 0


cdef inline Py_ssize_t block_count(Span* rest, Tape tape, int depth) except -1:
    cdef int64_t count = signed_of(natural(rest))
    if count < 0:  # The block's size in bytes follows.
        natural(rest)
        count = -<uint64_t>count
    tape.spend(count, depth)
    return count


cdef inline Member* chosen(Step* step, Span* rest) except NULL:
    cdef uint64_t index = signed_of(natural(rest))
    if index >= <uint64_t>step.count:
        raise ValueError("an index is outside its union or enum")
    return step.members + index


cdef inline int read_sized(Span* rest, Span* data) except -1:
    data.size = signed_of(natural(rest))
    if data.size < 0:
        raise ValueError("a length is negative")
    data.start = advance(rest, data.size)
    return 0
