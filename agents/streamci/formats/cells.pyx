"""The values that paths lead to, in a column for each path."""

import numpy as np

from streamci.block.coded import Coded

cimport cython
from libc.math cimport NAN, fabs
from libc.stdint cimport uint8_t
from libc.stdlib cimport free, realloc

from streamci.block.column cimport zeros
from streamci.block.json cimport as_json, is_named
from streamci.block.records cimport Span
from streamci.block.texts cimport Texts
from streamci.block.yyjson cimport *

# The kinds of a value, as values.py numbers them.
cdef enum:
    NUMBER, BOOLEAN, TEXT, NESTED, MISSING


@cython.final
@cython.no_gc_clear
cdef class Cells:
    def __cinit__(self, Py_ssize_t width, Py_ssize_t likely_rows):
        self.tracks = zeros(sizeof(Track), width)
        self.texts, self.likely_rows = [Texts() for _ in range(width)], likely_rows

    def __dealloc__(self):
        cdef Py_ssize_t j
        for j in range(0 if self.tracks is None else self.tracks.count):
            free((<Track*>self.tracks.data)[j].cells)

    cdef int add_row(self, Py_ssize_t row, Value* event, Layers layers) except -1:
        cdef Span* path = <Span*>layers.paths.data
        cdef Track* track
        cdef Value* value
        cdef Py_ssize_t j
        for j in range(self.tracks.count):
            value = layers.look_up(path, path.size) if path.size else event
            if is_object(value) and path.size:
                value = layers.documents.unwrapped(value)
            if value != NULL and not is_null(value):
                track = <Track*>self.tracks.data + j
                if track.count < row or track.room == row:
                    self.pad(track, row)
                if not path.size:
                    track.cells[row] = Cell(NAN, as_json(value, <Texts>self.texts[j]), NESTED)
                elif is_real(value):
                    track.cells[row] = Cell(number_of(value), -1, NUMBER)
                else:
                    fill(track.cells + row, value, <Texts>self.texts[j])
                track.count += 1
            path += path.size + 1
        return 0

    cdef int pad(self, Track* track, Py_ssize_t row) except -1:
        """Make room for this row, and mark as missing those before it that have no cell."""
        cdef Py_ssize_t room = max(2 * row + 1, self.likely_rows)
        if track.room <= row:
            if (moved := realloc(track.cells, room * sizeof(Cell))) == NULL:
                raise MemoryError
            track.cells, track.room = <Cell*>moved, room
        while track.count < row:
            track.cells[track.count] = Cell(NAN, -1, MISSING)
            track.count += 1
        return 0

    cdef bint has(self, Py_ssize_t j) noexcept:
        return (<Track*>self.tracks.data)[j].count > 0

    cdef tuple column(self, Py_ssize_t j, Py_ssize_t rows):
        cdef Track track = (<Track*>self.tracks.data)[j]
        cdef Cell cell
        cdef Py_ssize_t i
        arrays = np.empty(rows, np.uint8), np.empty(rows), np.empty(rows, np.int32)
        cdef uint8_t[::1] kinds = arrays[0]
        cdef double[::1] numbers = arrays[1]
        cdef int[::1] codes = arrays[2]
        for i in range(rows):
            cell = track.cells[i] if i < track.count else Cell(NAN, -1, MISSING)
            kinds[i], numbers[i], codes[i] = cell.kind, cell.number, cell.text
        return arrays[0], arrays[1], Coded(arrays[2], self.texts[j])


cdef int fill(Cell* cell, Value* value, Texts texts) except -1:
    """The value is neither null nor a real number."""
    if is_text(value) or is_raw(value):
        cell[0] = Cell(NAN, texts.code(text_of(value), length_of(value)), TEXT)
    elif is_boolean(value):
        cell[0] = Cell(truth_of(value), -1, BOOLEAN)
    elif is_counted_time(value):
        cell.kind, cell.number = NUMBER, number_of(value + 2)
        cell.text = texts.code(text_of(value + 4), length_of(value + 4))
    elif is_container(value):
        cell[0] = Cell(NAN, as_json(value, texts), NESTED)
    elif fabs(number_of(value)) < 2.0**53:
        cell[0] = Cell(number_of(value), -1, NUMBER)
    else:  # As a number, an id would lose its last digits.
        cell[0] = Cell(NAN, as_json(value, texts), TEXT)
    return 0


cdef inline bint is_counted_time(Value* value) noexcept:
    """Whether it is what `logical.counted_time` gives: a number, and the time that it means."""
    if not (is_object(value) and length_of(value) == 2 and is_named(value + 1, "$count", 6)):
        return False
    return not is_container(value + 2) and is_text(value + 4)
