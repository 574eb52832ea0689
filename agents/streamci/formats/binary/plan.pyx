"""A pruned table of types, laid out as steps that compiled code can follow."""

cimport cython

from streamci.block.column cimport zeros

MOST_INDEXED = 2048  # A larger number is rare, and is searched for.
WIRES = {
    **dict.fromkeys([Kind.DOUBLE, Kind.FIXED64, Kind.SFIXED64], EIGHT_BYTES),
    **dict.fromkeys([Kind.FLOAT, Kind.FIXED32, Kind.SFIXED32], FOUR_BYTES),
    **dict.fromkeys([Kind.BYTES, Kind.STRING, Kind.UNCHECKED_STRING, Kind.MESSAGE], SIZED),
    Kind.GROUP: GROUP_START,
}


@cython.final
cdef class Plan:
    def __cinit__(self, list types not None):
        self.kept = [types]
        cdef Step* steps = <Step*>self.allocate(sizeof(Step), len(types))
        cdef Step* step = steps
        cdef Member* member
        cdef Py_ssize_t j
        self.taking, self.skipping = steps, steps + 1
        for own in types:
            step.kind, step.is_taken, step.size = own.kind, own.is_taken, own.size
            step.conversion, step.scale = own.conversion, own.scale
            step.function, step.count = <PyObject*>own.function, len(own.members)
            step.indexed = 1 + max([0] + [e.number for e in own.members if e.number < MOST_INDEXED])
            step.members = <Member*>self.allocate(sizeof(Member), step.count)
            step.by_number = <Member**>self.allocate(sizeof(Member*), step.indexed)
            for j in reversed(range(step.count)):
                member, given = step.members + j, own.members[j]
                self.kept.append(name := given.name.encode())
                member.step, member.name = steps + <Py_ssize_t>given.type, Span(name, len(name))
                member.number, member.oneof = given.number % 2**32, given.oneof
                member.may_be_absent = given.may_be_absent
                if member.number < step.indexed:
                    step.by_number[member.number] = member
            step += 1
        for step in steps[: len(types)]:
            for member in step.members[: step.count]:
                describe_wire(member)

    cdef void* allocate(self, Py_ssize_t width, Py_ssize_t count) except NULL:
        cdef Column memory = zeros(width, count)
        self.kept.append(memory)
        return memory.data


cdef int describe_wire(Member* member) except -1:
    cdef Step* step = member.step
    member.item = step.members.step if step.kind in (Kind.ARRAY, Kind.MAP) else step
    member.item_kind = member.item.kind
    member.wire = WIRES.get(member.item_kind, VARINT)
    member.may_be_packed = step.kind == Kind.ARRAY and member.wire not in (SIZED, GROUP_START)
