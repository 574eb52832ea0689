"""The objects that an event lies in, and the paths that are followed from them.

The layers are Connect's envelope, Debezium's, the object that has the `each` list, and so on.
A path is followed from the innermost layer that has it.
"""

from streamci.block.messages import Refusal

cimport cython
from libc.stdint cimport uint64_t
from libc.string cimport memset

from streamci.block.column cimport zeros
from streamci.block.texts cimport same, word

cdef uint64_t GOLDEN_RATIO = 0x9E3779B97F4A7C15


@cython.final
cdef class Layers:
    """The members that `enter` gives start with those that `telling` names."""

    def __cinit__(self, Documents documents not None, tuple telling, list paths, tuple each):
        self.documents, self.names = documents, []
        self.tops, self.paths, self.each = [Column(sizeof(Span)) for _ in range(3)]
        tops = list(dict.fromkeys([*telling, *[path[0] for path in (*paths, each) if path]]))
        self.slots = zeros(sizeof(int), 8 << len(tops).bit_length())
        self.members = zeros(sizeof(Value*), MOST_LAYERS * len(tops))
        for name in tops:
            self.add_step(self.tops, name)
            if isinstance(name, str):
                self.slot_of(name.encode(), len(name.encode()))[0] = self.tops.count
        for path in paths:
            self.add_path(self.paths, path, tops, each)
        self.add_path(self.each, each, tops, ())

    cdef int add_path(self, Column steps, tuple path, list tops, tuple each) except -1:
        """A path is its length, the place of its first step among `tops`, and its other steps."""
        coded = [*map(tops.index, path[:1]), *path[1:]]
        if each and path[: len(each)] == each and int not in map(type, path[len(each) :][:1]):
            coded = [ELEMENT, *path[len(each) :]]
        for step in (len(coded), *coded):
            self.add_step(steps, step)

    cdef int add_step(self, Column steps, step) except -1:
        cdef Span span = Span(NULL, 0)
        if isinstance(step, str):
            self.names.append(name := step.encode())
            span = Span(name, len(name))
        else:
            span.size = step
        (<Span*>steps.add(1))[0] = span

    cdef inline int* slot_of(self, const char* name, Py_ssize_t size) noexcept:
        """The slot that has this name, or else the empty one where it would go."""
        cdef int* slots = <int*>self.slots.data
        cdef Py_ssize_t mask = self.slots.count - 1
        cdef Py_ssize_t at = (word(name, size) + size) * GOLDEN_RATIO >> 40 & mask
        cdef Span* top
        while slots[at]:
            top = <Span*>self.tops.data + slots[at] - 1
            if top.size == size and same(top.start, name, size):
                break
            at = (at + 1) & mask
        return slots + at

    cdef Value** enter(self, Value* parent) except NULL:
        """Add a layer, with the object's members that start a path."""
        if self.depth == MOST_LAYERS:
            raise Refusal("bad_message", "the event lies in too many envelopes")
        cdef Value** found = <Value**>self.members.data + self.depth * self.tops.count
        cdef Value* key = parent + 1
        cdef int slot
        self.depth += 1
        memset(found, 0, self.tops.count * sizeof(Value*))
        for _ in range(length_of(parent)):
            if slot := self.slot_of(text_of(key), length_of(key))[0]:
                found[slot - 1] = key + 1
            key = after(key + 1)
        return found

    cdef int64_t tops_from(self, Py_ssize_t layer) noexcept:
        """A bit for each top that this layer or one within it has. The last bit is for the rest."""
        cdef int64_t bits = 0
        cdef Py_ssize_t at, count = self.tops.count
        for at in range(layer * count, self.depth * count):
            if (<Value**>self.members.data)[at]:
                bits |= <int64_t>1 << min(at % count, 62)
        return bits

    cdef Py_ssize_t top_of(self, Py_ssize_t number) noexcept:
        """The place among `tops` of the first step of the path with this number, or ELEMENT."""
        cdef Span* path = <Span*>self.paths.data
        for _ in range(number):
            path += path.size + 1
        return path[1].size if path.size else ELEMENT
