"""Follows a plan over Protobuf's wire format.

The whole event is checked first, so whether it is refused does not depend on what is wanted. Fields
may come in any order and more than once, so a message's are gathered before any is taken.
"""

from libc.stdint cimport int32_t, int64_t, uint32_t, uint64_t
from libc.string cimport memset

from streamci.block.yyjson cimport *
from streamci.formats.binary.conversions cimport convert
from streamci.formats.binary.plan cimport *
from streamci.formats.binary.wire cimport *


# The stack of fields starts with an empty one, which is every field's default and ends every chain.
# Each open message then has a head for each of its members, and the fields that they chain.
cdef struct Field:
    uint32_t number, wire
    uint64_t bits
    Span data
    int next, last


cdef Column field_stack():
    return Column(sizeof(Field))


cdef int read_protobuf(Plan plan, Span body, Tape tape, Column fields) except -1:
    check(plan.skipping, body, tape, 1)
    fields.count = 0
    cdef Field* first = <Field*>fields.add(2)
    first[0], first[1] = Field(0, 0, 0, Span(b"", 0), 0, 0), Field(0, SIZED, 0, body, 0, 0)
    return take_message(plan.taking, 1, tape, fields)


cdef int check(Step* step, Span rest, Tape tape, int depth) except -1:
    cdef Field field
    cdef Member* member
    tape.spend(0, depth)
    while rest.size:
        read_field(&rest, &field, tape, depth)
        if (member := numbered(step, field.number)) == NULL:
            continue
        if field.wire != member.wire:
            while field.wire == SIZED and member.may_be_packed and field.data.size:
                read_number(&field.data, member.wire)
        elif member.item_kind == Kind.STRING:
            if not is_utf8(field.data):
                raise ValueError(f"{member.name.start[: member.name.size].decode()} is not UTF-8")
        elif is_message(member.item_kind):
            check(member.item, field.data, tape, depth + 1)
    return 0


cdef int gather(Step* step, int part, Tape tape, Column fields) except -1:
    """Chain the fields in a message's parts to new heads. It gives the count of unknown ones."""
    cdef Py_ssize_t j, heads = fields.count, unknown = 0
    cdef Member* member
    cdef Field field
    cdef Field* head
    cdef Span rest
    tape.spend(step.count, 0)
    memset(fields.add(step.count), 0, step.count * sizeof(Field))
    while part:
        rest, part = at(fields, part).data, at(fields, part).next
        while rest.size:
            read_field(&rest, &field, tape, 0)
            member = numbered(step, field.number)
            if member == NULL or not fits(member, &field):
                unknown += 1
                continue
            for j in range(step.count if member.oneof else 0):
                if step.members[j].oneof == member.oneof and step.members + j != member:
                    at(fields, heads + j).next = at(fields, heads + j).last = 0
            (<Field*>fields.add(1))[0] = Field(0, field.wire, field.bits, field.data, 0, 0)
            head = at(fields, heads + (member - step.members))
            (at(fields, head.last) if head.last else head).next = fields.count - 1
            head.last = fields.count - 1
    return unknown


cdef int take_message(Step* step, int part, Tape tape, Column fields) except -1:
    cdef Py_ssize_t j, heads = fields.count, length = 0, place = tape.begin()
    gather(step, part, tape, fields)
    for j in range(step.count):
        if at(fields, heads + j).last or not step.members[j].may_be_absent:
            tape.add_text(step.members[j].name)
            take(step.members + j, at(fields, heads + j), tape, fields)
            length += 1
    fields.count = heads
    tape.end(place, length, True)
    return convert(tape, place, step) if step.conversion else 0


cdef inline int take(Member* member, Field* head, Tape tape, Column fields) except -1:
    """The parts of a message are merged. Of a scalar that comes again, the last counts."""
    cdef Step* step = member.step
    if is_message(step.kind):
        return take_message(step, head.next, tape, fields)
    if step.kind == Kind.ARRAY:
        return take_array(member, head.next, tape, fields)
    if step.kind == Kind.MAP:
        return take_map(member.item, head.next, tape, fields)
    return take_scalar(step, at(fields, head.last), tape)


cdef int take_array(Member* member, int index, Tape tape, Column fields) except -1:
    cdef Py_ssize_t length = 0, place = tape.begin()
    cdef Step* item = member.item
    cdef Field field
    while index:
        field = detach(fields, index)
        if field.wire != member.wire:  # It is packed.
            while field.data.size:
                field.bits = read_number(&field.data, member.wire)
                if is_known(member, &field):
                    take_scalar(item, &field, tape)
                    length += 1
        else:
            if is_message(item.kind):
                take_message(item, index, tape, fields)
            else:
                take_scalar(item, &field, tape)
            length += 1
        index = field.next
    tape.end(place, length, False)
    return 0


cdef int take_map(Step* entry, int index, Tape tape, Column fields) except -1:
    """As in Google's runtime, an entry with something unknown in it is left out."""
    cdef Py_ssize_t heads = fields.count, length = 0, place = tape.begin()
    cdef int following
    while index:
        following = detach(fields, index).next
        if not gather(entry, index, tape, fields):
            take(entry.members, at(fields, heads), tape, fields)
            tape.quote_last()
            take(entry.members + 1, at(fields, heads + 1), tape, fields)
            length += 1
        fields.count, index = heads, following
    tape.end(place, length, True)
    return 0


cdef int take_scalar(Step* step, Field* field, Tape tape) except -1:
    cdef Kind kind = step.kind
    cdef Member* symbol
    if kind == Kind.DOUBLE:
        tape.add_double(field.bits)
    elif kind == Kind.STRING or kind == Kind.UNCHECKED_STRING and is_utf8(field.data):
        tape.add_text(field.data)
    elif kind == Kind.BYTES or kind == Kind.UNCHECKED_STRING:
        tape.add_hex(field.data)
    elif kind == Kind.FLOAT:
        tape.add_float(field.bits)
    elif kind == Kind.BOOLEAN:
        set_boolean(tape.add(), field.bits != 0)
    elif kind == Kind.NOTHING:
        set_null(tape.add())
    elif kind == Kind.UINT64 or kind == Kind.FIXED64:
        set_natural(tape.add(), field.bits)
    elif kind != Kind.ENUM and kind != Kind.CLOSED_ENUM:
        set_integer(tape.add(), integer_of(kind, field.bits))
    elif symbol := numbered(step, field.bits):
        tape.add_text(symbol.name)
    else:
        set_integer(tape.add(), <int32_t>field.bits)
        tape.quote_last()
    return 0


cdef inline int64_t integer_of(Kind kind, uint64_t bits) noexcept:
    if kind == Kind.INT32 or kind == Kind.SFIXED32:
        return <int32_t>bits
    if kind == Kind.UINT32 or kind == Kind.SINT32:
        bits = <uint32_t>bits
    return signed_of(bits) if kind == Kind.LONG or kind == Kind.SINT32 else <int64_t>bits


cdef inline int read_field(Span* rest, Field* field, Tape tape, int depth) except -1:
    cdef uint64_t tag = short_natural(rest), size
    field.number, field.wire, field.bits, field.data = tag >> 3, tag & 7, 0, Span(NULL, 0)
    if tag < 8:
        raise ValueError("a field has the number 0")
    if field.wire == SIZED:
        size = short_natural(rest)
        field.data = Span(advance(rest, size), size)
    elif field.wire == GROUP_START:
        read_group(rest, field, tape, depth + 1)
    else:
        field.bits = read_number(rest, field.wire)
    return 0


cdef inline uint64_t short_natural(Span* rest) except? 0xBAD:
    cdef const char* start = rest.start
    if is_one_byte(rest):
        return one_byte(rest)
    cdef uint64_t number = long_natural(rest)
    if number >> 32 or rest.start - start > 5:
        raise ValueError("a tag or a length has over 32 bits")
    return number


cdef inline uint64_t read_number(Span* rest, int wire) except? 0xBAD:
    if wire == VARINT:
        return natural(rest)
    if wire == EIGHT_BYTES:
        return bits64(advance(rest, 8))
    if wire == FOUR_BYTES:
        return bits32(advance(rest, 4))
    raise ValueError("a field has no valid wire type")


cdef int read_group(Span* rest, Field* group, Tape tape, int depth) except -1:
    """A group has no length, so its fields are read up to the tag that ends it."""
    cdef const char* start = rest.start
    cdef Span ahead = rest[0]
    cdef Field inner
    while short_natural(&ahead) != <uint64_t>group.number << 3 | GROUP_END:
        tape.spend(1, depth)
        read_field(rest, &inner, tape, depth)
        ahead = rest[0]
    group.data, rest[0] = Span(start, rest.start - start), ahead
    return 0


cdef inline bint fits(Member* member, Field* field) noexcept:
    """A field that does not fit its member counts as unknown."""
    if field.wire == member.wire:
        return is_known(member, field)
    return field.wire == SIZED and member.may_be_packed


cdef inline bint is_known(Member* member, Field* field) noexcept:
    return member.item_kind != Kind.CLOSED_ENUM or numbered(member.item, field.bits) != NULL


cdef inline bint is_message(Kind kind) noexcept:
    return kind == Kind.MESSAGE or kind == Kind.GROUP


cdef inline Field* at(Column fields, Py_ssize_t index) noexcept:
    return <Field*>fields.data + index


cdef inline Field detach(Column fields, int index) noexcept:
    """Make a field a chain of its own, and give it as it was."""
    cdef Field field = at(fields, index)[0]
    at(fields, index).next = 0
    return field
