"""A chunk's body: a table of doubles with a row for each event, and then the texts that it uses.

It is two counts (rows and texts), the table, the end of each text, and their letters. A column of
text has codes. NaN stands for no value.
"""

import sys

import numpy as np

cimport cython
from libc.math cimport NAN
from libc.stdint cimport int64_t, uint32_t
from libc.string cimport memcpy

from streamci.block.block cimport *
from streamci.block.column cimport Column, zeros
from streamci.block.records cimport Span, prefetch
from streamci.block.texts cimport Entry, Texts

assert sys.byteorder == "little", "workers of different byte orders would misread each other"

# These columns come before the fields and the features.
cdef enum:
    ORDER, TIME, PARTITION, OFFSET, ELEMENT, KEY, FIELDS

cdef Py_ssize_t MESSAGE_ROWS = 4096


def partitions_of(Texts keys not None, int count):
    """Each key's partition, by the murmur2 hash that Java's producers use."""
    cdef int[::1] found = np.empty(keys.count(), np.int32)
    cdef Entry entry
    for code in range(keys.count()):
        entry = (<Entry*>keys.entries.data)[code]
        found[code] = (murmur2(keys.letters.data + entry.start, entry.size) & 0x7FFFFFFF) % count
    return np.asarray(found)


cdef uint32_t murmur2(const char* text, uint32_t size) noexcept:
    cdef uint32_t mix = 0x5BD1E995, hashed = <uint32_t>0x9747B28CU ^ size, word = 0
    while size >= 4:
        memcpy(&word, text, 4)
        word *= mix
        hashed, text, size = hashed * mix ^ (word ^ word >> 24) * mix, text + 4, size - 4
    if size:
        word = 0
        memcpy(&word, text, size)
        hashed = (hashed ^ word) * mix
    hashed = (hashed ^ hashed >> 13) * mix
    return hashed ^ hashed >> 15


def pack(bytes head not None, list columns not None, const Py_ssize_t[::1] rows):
    """The head, and then the body of these rows. A column is an array of doubles or is Coded."""
    cdef Py_ssize_t i, j, width = len(columns), count = len(rows)
    cdef Column out = Column(1), ends = Column(sizeof(uint32_t)), letters = Column(1)
    out.add(len(head) + 8 + 8 * count * width)
    cdef double* table = <double*>(out.data + len(head) + 8)
    cdef const double[::1] numbers
    for j, column in enumerate(columns):
        if isinstance(column, np.ndarray):
            numbers = column
            for i in range(count):
                table[i * width + j] = numbers[rows[i]]
        else:
            pack_texts(column.codes, column.table, rows, table + j, width, ends, letters)
    cdef uint32_t[2] counts = [count, ends.count]
    memcpy(out.data, <const char*>head, len(head))
    memcpy(out.data + len(head), counts, 8)
    memcpy(out.add(ends.size()), ends.data, ends.size())
    memcpy(out.add(letters.count), letters.data, letters.count)
    return out.data[: out.count]


cdef int pack_texts(
    const int[::1] codes,
    Texts texts,
    const Py_ssize_t[::1] rows,
    double* out,
    Py_ssize_t stride,
    Column ends,
    Column letters,
) except -1:
    cdef Column seen = zeros(sizeof(int), texts.count())
    cdef int* numbers = <int*>seen.data  # A text that is in the chunk has one more than its code.
    cdef Entry entry
    cdef Py_ssize_t i
    cdef int code
    for i in range(len(rows)):
        code = codes[rows[i]]
        if code >= 0 and not numbers[code]:
            entry = (<Entry*>texts.entries.data)[code]
            memcpy(letters.add(entry.size), texts.letters.data + entry.start, entry.size)
            (<uint32_t*>ends.add(1))[0] = letters.count
            numbers[code] = ends.count
        out[i * stride] = numbers[code] - 1 if code >= 0 else NAN


@cython.final
cdef class Chunk:
    """It raises ValueError unless the bytes are safe to read."""

    cdef readonly object order  # This is the time by which each row is merged.
    cdef const double[:, ::1] table
    cdef const uint32_t[::1] ends
    cdef const char* letters
    cdef list fields, features
    cdef bytes is_text
    # These are its codes and places in the block that it is being added to.
    cdef Column codes, places
    cdef int remarks
    cdef Py_ssize_t field_count

    def __cinit__(self, bytes data not None, Py_ssize_t start, list fields, list x, list texts):
        """`texts` has the positions, among the fields and then the features, of those with text."""
        rows, count = np.frombuffer(data, np.uint32, 2, start).tolist()
        width = FIELDS + len(fields) + len(x)
        table = np.frombuffer(data, float, rows * width, start + 8).reshape(rows, width)
        ends = np.frombuffer(data, np.uint32, count, start + 8 + table.nbytes)
        start += 8 + table.nbytes + ends.nbytes
        self.table, self.ends, self.letters = table, ends, <const char*>data + start
        self.order, self.fields, self.features = table[:, ORDER].copy(), fields, x
        self.is_text = bytes([j == KEY or j - FIELDS in texts for j in range(width)])
        self.check_texts(data[start:])
        self.check_rows()

    cdef int check_texts(self, bytes letters) except -1:
        cdef uint32_t before = 0
        cdef Py_ssize_t code
        letters.decode()
        for code in range(len(self.ends)):
            if not before <= self.ends[code] <= len(letters) or self.letters[before] & 192 == 128:
                raise ValueError("a text is out of place")
            before = self.ends[code]
        if before != len(letters):
            raise ValueError("it has bytes left over")

    cdef int check_rows(self) except -1:
        cdef Py_ssize_t i, j
        cdef const char* is_text = self.is_text
        cdef const double* row
        cdef double order = 0
        for i in range(self.table.shape[0]):
            row = &self.table[i, 0]
            if not (order <= row[ORDER] < 1e15 and row[TIME] < 1e14 and 0 <= row[OFFSET] < 2e18):
                raise ValueError("a row has an impossible time or offset")
            if not (0 <= row[PARTITION] < 2e9 and -1 <= row[ELEMENT] < 2e9 and row[KEY] >= 0):
                raise ValueError("a row has an impossible place or key")
            order = row[ORDER]
            for j in range(KEY, self.table.shape[1]):
                if is_text[j] and (row[j] < 0 or row[j] >= self.ends.shape[0]):
                    raise ValueError("a row has a text that the chunk lacks")

    def columns(self, Texts texts not None):
        """The keys, as "key", and the fields. Text is given by its codes in this table, or -1."""
        cdef int[::1] codes = np.full(len(self.ends) + 1, -1, np.int32)
        cdef Span text
        for code in range(len(self.ends)):
            text = self.text(code)
            codes[code] = texts.code(text.start, text.size)
        found = dict(zip(["key", *self.fields], np.asarray(self.table).T[KEY:]))
        for j, name in enumerate(found, KEY):
            if self.is_text[j]:
                found[name] = np.asarray(codes)[np.fmax(found[name], -1).astype(int)]
        return found

    cdef int turn_to(self, Block block, bytes remarks) except -1:
        self.remarks, self.field_count = block.texts.code(remarks, len(remarks)), len(self.fields)
        self.codes, self.places = zeros(sizeof(int), 2 * len(self.ends)), Column(sizeof(int))
        for name in self.fields:
            (<int*>self.places.add(1))[0] = block.field_named(name)
        for name in self.features:
            (<int*>self.places.add(1))[0] = block.names.code_of(name)

    cdef inline Span text(self, Py_ssize_t code) noexcept:
        cdef uint32_t start = self.ends[code - 1] if code else 0
        return Span(self.letters + start, self.ends[code] - start)

    cdef inline int code_in(self, Texts texts, double own, bint is_key) except -1:
        cdef int* known = <int*>self.codes.data + 2 * <Py_ssize_t>own + is_key
        cdef Span text
        if not known[0]:
            text = self.text(<Py_ssize_t>own)
            known[0] = 1 + texts.code(text.start, text.size)
        return known[0] - 1

    cdef inline int add_row(self, Block block, const double* row) except -1:
        cdef Py_ssize_t j, features = self.table.shape[1] - FIELDS - self.field_count
        cdef Cell* fields = <Cell*>block.fields.add(block.field_count)
        cdef Cell* cells = <Cell*>block.cells.add(features) - self.field_count
        cdef const char* is_text = <const char*>self.is_text + FIELDS
        cdef int* places = <int*>self.places.data
        cdef double value
        cdef Kind kind
        cdef Span text
        for j in range(block.field_count):
            fields[j] = make_cell(0, ABSENT, NAMELESS)
        for j in range(self.field_count + features):
            value, kind = row[FIELDS + j], REAL
            if value != value:
                value, kind = 0, NULL_VALUE
            elif is_text[j] and j < self.field_count:  # Ids are too many to be worth looking up.
                text = self.text(<Py_ssize_t>value)
                value, kind = block.texts.add(text.start, text.size), TEXT
            elif is_text[j]:
                value, kind = self.code_in(block.texts, value, False), TEXT
            if j < self.field_count:
                fields[places[j]] = make_cell(value, kind, NAMELESS)
            else:
                cells[j] = make_cell(value, kind, places[j])
        (<Event*>block.events.add(1))[0] = Event(
            <int64_t>row[OFFSET], row[TIME] / 1000, <int>row[PARTITION], <int>row[ELEMENT]
        )
        return block.end_row(block.cells.count)


cdef struct Pick:
    const double* row
    int chunk, key


def add_to_block(Block block not None, list parts not None, int64_t offset):
    """Add the rows in time order, as messages by key that all have this offset.

    Each part is a chunk, its remarks as JSON, and the start and the stop of its rows.
    """
    cdef Column all_picks = Column(sizeof(Pick))
    cdef list chunks = [part[0] for part in parts]
    cdef Chunk chunk
    cdef Py_ssize_t i, start, stop
    cdef int index
    cdef Pick pick
    for index, (chunk, remarks, start, stop) in enumerate(parts):
        chunk.turn_to(block, remarks)
        for i in range(max(0, start), min(stop, chunk.table.shape[0])):
            pick = Pick(&chunk.table[i, 0], index, chunk.code_in(block.keys, chunk.table[i, KEY], 1))
            (<Pick*>all_picks.add(1))[0] = pick
    times = np.concatenate([each.order[first:last] for each, _, first, last in parts])
    cdef Column ordered = by_key(all_picks, np.argsort(times, kind="stable"), block.keys.count())
    cdef Message* message = NULL
    for i in range(ordered.count):
        pick = (<Pick*>ordered.data)[min(i + 8, ordered.count - 1)]
        prefetch(Span(<const char*>pick.row, 128))
        pick = (<Pick*>ordered.data)[i]
        chunk = <Chunk>chunks[pick.chunk]
        if (
            message == NULL
            or message.key != pick.key
            or message.remarks != chunk.remarks
            or message.rows == MESSAGE_ROWS
        ):
            message = block.add_message(pick.key, offset, Span(NULL, -1))
            message.remarks, message.is_batch = chunk.remarks, True
            message.first_event = block.events.count
        chunk.add_row(block, pick.row)


cdef Column by_key(Column picks, const Py_ssize_t[::1] order, Py_ssize_t keys):
    """A counting sort, which keeps each key's rows in that order."""
    cdef Column counts = zeros(sizeof(int), keys + 1), ordered = Column(sizeof(Pick))
    cdef Pick* given = <Pick*>picks.data
    cdef Pick* found = <Pick*>ordered.add(picks.count)
    cdef int* starts = <int*>counts.data
    cdef Py_ssize_t i
    for i in range(picks.count):
        starts[given[i].key + 1] += 1
    for i in range(keys):
        starts[i + 1] += starts[i]
    for i in range(picks.count):
        found[starts[given[order[i]].key]] = given[order[i]]
        starts[given[order[i]].key] += 1
    return ordered
