cimport cython
from libc.stdint cimport int64_t, uint32_t

from streamci.block.column cimport Column
from streamci.block.records cimport Span
from streamci.block.texts cimport Texts


cdef enum Kind:
    REAL, INTEGER, BOOLEAN  # the cell's number is its value
    TEXT, DIGITS            # it is a code in `texts`; digits are of an integer too long for a double
    LIST, OBJECT            # it is a length
    NULL_VALUE, ABSENT


cdef packed struct Cell:
    double number
    uint32_t tag  # a code in `names`, and the kind


cdef enum:
    NONE = -1             # This stands for no code or place.
    NAMELESS = 0xFFFFFFF  # the name of a field's cell, and of an x that holds no features
    Y = 0
    WEIGHT = 1


cdef enum Form:
    ROWS, ITERATES, COMMAND, UNREADABLE


cdef struct Message:
    int64_t offset
    Span value
    int key
    int note  # the code in `texts` of its command or else its truth, as JSON
    int remarks  # the code in `texts` of what the mapper says of its model, as JSON
    int first_row, rows
    int first_event  # where its rows' events start in `events`, if a model has mapped its rows
    unsigned char form, is_batch


# The event of a model's topic that a row was mapped from.
cdef struct Event:
    int64_t offset
    double time  # in seconds, or negative if the row's key has no use for it
    int partition, element


@cython.final
cdef class Block:
    cdef tuple paths
    cdef list field_names  # the paths, with dots
    cdef Py_ssize_t field_count
    cdef Texts keys, names, texts
    cdef Texts others          # the first few names of fields beside x and y
    cdef Column messages
    cdef Column fields         # a cell for each row and path
    cdef Column starts, cells  # the features of row i are the cells from starts[i] to starts[i + 1]
    cdef Column events
    cdef dict refusals         # by key, then by message
    cdef list buffers          # The messages' values point into these.
    cdef Py_ssize_t held       # the bytes that `refusals` and `buffers` keep alive

    cdef int field_named(self, str name) except -1
    cdef int refuse(self, int message, object refusal) except -1
    cdef object value_of(self, Cell cell)
    cdef Cell cell_of(self, object value, uint32_t name) except *

    cdef inline Message* message(self, Py_ssize_t i) noexcept nogil:
        return <Message*>self.messages.data + i

    cdef inline Cell* fields_of(self, Py_ssize_t row) noexcept nogil:
        return <Cell*>self.fields.data + row * self.field_count

    cdef inline Cell* features_of(self, Py_ssize_t row) noexcept nogil:
        """The row's first feature. Its features end where those of the next row start."""
        return <Cell*>self.cells.data + (<Py_ssize_t*>self.starts.data)[row]

    cdef inline Message* add_message(self, int key, int64_t offset, Span value) except NULL nogil:
        cdef Message* message = <Message*>self.messages.add(1)
        cdef int row = self.starts.count - 1
        message[0] = Message(offset, value, key, NONE, NONE, row, 0, NONE, ROWS, False)
        return message

    cdef inline int end_row(self, Py_ssize_t end) except -1 nogil:
        """Give the last message a row, whose features reach up to this cell."""
        (<Py_ssize_t*>self.starts.add(1))[0] = end
        self.message(self.messages.count - 1).rows += 1
        return 0


cdef inline Cell make_cell(double number, Kind kind, uint32_t name) noexcept nogil:
    return Cell(number, name << 4 | kind)


cdef inline Kind kind_of(Cell cell) noexcept nogil:
    return <Kind>(cell.tag & 15)


cdef inline uint32_t name_of(Cell cell) noexcept nogil:
    return cell.tag >> 4
