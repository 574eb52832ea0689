cimport cython
from libc.stdint cimport int64_t

from streamci.block.column cimport Column
from streamci.block.json cimport member
from streamci.block.records cimport Span
from streamci.block.yyjson cimport *
from streamci.formats.documents cimport Documents

cdef enum:
    MOST_LAYERS = 32
    ELEMENT = -1  # This starts a path that the name of the `each` list started.


@cython.final
cdef class Layers:
    cdef Documents documents
    cdef list names         # The steps point into these.
    cdef Column tops        # These are the names that start a path.
    cdef Column slots       # This hash table has each top's place plus one, and zeros between.
    cdef Column paths, each
    cdef Column members     # Each layer has a value or NULL for each top.
    cdef Py_ssize_t depth
    cdef Value* element     # This is the entry of the `each` list that is being read.

    cdef int add_path(self, Column steps, tuple path, list tops, tuple each) except -1
    cdef int add_step(self, Column steps, step) except -1
    cdef int* slot_of(self, const char* name, Py_ssize_t size) noexcept
    cdef Value** enter(self, Value* parent) except NULL
    cdef int64_t tops_from(self, Py_ssize_t layer) noexcept
    cdef Py_ssize_t top_of(self, Py_ssize_t number) noexcept

    cdef inline Value* look_up(self, Span* path, Py_ssize_t length) except? <Value*>1:
        """The value that the first `length` steps lead to, or NULL."""
        cdef Py_ssize_t k, layer, top = path[1].size
        cdef Value* value = NULL
        cdef Value* inner
        for layer in range(self.depth - 1, -1, -1):
            if top == ELEMENT:
                value = self.element
            else:
                value = (<Value**>self.members.data)[layer * self.tops.count + top]
            for k in range(2, length + 1):
                if value == NULL:
                    break
                inner = NULL
                if is_object(value) and path[k].start != NULL:
                    inner = member(value, path[k].start, path[k].size)
                value = inner if inner else self.documents.follow(value, path[k])
            if value:
                break
        return value
