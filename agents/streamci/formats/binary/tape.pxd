cimport cython
from libc.math cimport isfinite
from libc.stdint cimport uint32_t, uint64_t
from libc.string cimport memcpy

from streamci.block.column cimport Column
from streamci.block.records cimport Span
from streamci.block.yyjson cimport *

cdef enum:
    DEEPEST = 256


@cython.final
cdef class Tape:
    cdef Column values
    cdef Column letters   # These are the texts that the event's own bytes do not have.
    cdef list kept        # The values may point into these too.
    cdef uint64_t budget  # The event may have this many more values.

    cdef int clear(self, Py_ssize_t size) except -1
    cdef char* add_letters(self, Py_ssize_t size) except NULL
    cdef int add_copy(self, Span text) except -1
    cdef int add_hex(self, Span data) except -1
    cdef int add_float(self, uint32_t bits) except -1
    cdef int quote_last(self) except -1

    cdef inline Value* at(self, Py_ssize_t place) noexcept:
        return <Value*>self.values.data + place

    cdef inline Value* add(self) except NULL:
        """Pointers to earlier values are no longer valid."""
        return <Value*>self.values.add(1)

    cdef inline int add_text(self, Span text) except -1:
        set_text(self.add(), text.start, text.size)
        return 0

    cdef inline int add_double(self, uint64_t bits) except -1:
        """JSON has no NaN or infinity, so they are null."""
        cdef double number
        memcpy(&number, &bits, 8)
        if isfinite(number):
            set_real(self.add(), number)
        else:
            set_null(self.add())
        return 0

    cdef inline Py_ssize_t begin(self) except -1:
        """The place of a new container, for `end` once its entries have been added."""
        self.add()
        return self.values.count - 1

    cdef inline void end(self, Py_ssize_t place, Py_ssize_t length, bint has_names) noexcept:
        if has_names:
            set_object(self.at(place), length)
        else:
            set_list(self.at(place), length)
        (<Contents*>self.at(place)).extent = (self.values.count - place) * sizeof(Value)

    cdef inline int spend(self, uint64_t count, int depth) except -1:
        """Count a container's entries before they are read, whether they are taken or skipped."""
        if depth > DEEPEST:
            raise ValueError("it is nested too deeply")
        if count > self.budget:
            raise ValueError("it has too many values for its size")
        self.budget -= count
        return 0
