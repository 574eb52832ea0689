"""A block's rows by key, laid out as the matrix that the key's model takes."""

from collections import defaultdict

import numpy as np
import orjson

from streamci.block.messages import Refusal, Refused, as_number

cimport cython
from cpython.ref cimport PyObject
from libc.math cimport fabs, floor
from libc.string cimport memset

from core._kernel.arrays cimport numbers_of
from core._kernel.hashing cimport bucket_of_integer, bucket_of_text
from streamci.block.block cimport *
from streamci.block.column cimport Column
from streamci.block.records cimport copy_of
from streamci.block.texts cimport Entry


cdef extern from *:
    void prefetch "__builtin_prefetch"(const void*) noexcept nogil

# Of a run, so that other tasks get their turn, and of a matrix, so that it stays in the cache.
cdef Py_ssize_t MOST_ROWS = 4096, MOST_NUMBERS = 1 << 15
cdef int AHEAD = 8  # messages by which memory is asked for early
cdef tuple FORMS = ("rows", "iterates", "command")


# After a row's features come its y and weight, and then these.
cdef enum:
    EXPOSURE = 2
    BUCKET = 3
    ENDS = 4
    UNREAD = -2  # for a field that a key needs, and the block was not asked for
    UNSEEN = -2  # for the column of a level that is new to a key
    REMEMBERED_LEVELS = 256


cdef enum Role:
    NUMERIC, CATEGORY, ALLOWED, UNKNOWN


# What one of the block's names is to a model.
cdef struct Place:
    Py_ssize_t turn  # of the features that this was looked up in
    Role role
    int column
    PyObject* levels


# The column of one of the block's texts, as a level of a category.
cdef struct Level:
    Py_ssize_t turn
    Place* category
    int text, column


cdef struct Origin:
    int message, row


def by_key(Block block not None):
    """A group for each key, in order of coming. The block must not grow after this."""
    cdef Sorted shared = Sorted(block)
    cdef Py_ssize_t i
    cdef Group group
    cdef list groups = [Group.__new__(Group) for _ in range(block.keys.count() + 1)]
    cdef Column counts = zeros(sizeof(int), len(groups))
    cdef int* ends = <int*>counts.data - NONE  # the first is for messages with no key
    cdef int* order = <int*>shared.order.add(block.messages.count + AHEAD)
    cdef int start = 0
    for i in range(block.messages.count):
        ends[block.message(i).key] += 1
    for i, group in enumerate(groups, NONE):
        group.shared, group.code, group.messages, group.count = shared, i, order + start, ends[i]
        ends[i], start = start, start + ends[i]
    for i in range(block.messages.count):
        order[ends[block.message(i).key]] = i
        ends[block.message(i).key] += 1
    memset(order + block.messages.count, 0, AHEAD * sizeof(int))
    return [group for group in groups if group.count]


cdef list by_row(list refusals):
    return refusals if len(refusals) == 1 else sorted(refusals, key=lambda each: each.row or 0)


cdef Column zeros(Py_ssize_t width, Py_ssize_t count):
    cdef Column column = Column(width)
    memset(column.add(count), 0, width * count)
    return column


@cython.final
cdef class Sorted:
    """What a block's groups share. Most keys have the same features, so their places are kept."""

    cdef Block block
    cdef Column order, places, levels
    cdef object features
    cdef Py_ssize_t turn, width, needed
    cdef bint is_sparse
    cdef int exposure, cluster  # their fields

    def __cinit__(self, Block block):
        self.block, self.order = block, Column(sizeof(int))
        self.places = zeros(sizeof(Place), block.names.count())
        self.levels = zeros(sizeof(Level), REMEMBERED_LEVELS)

    cdef int turn_to(self, features) except -1:
        if features is not self.features:
            self.features, self.turn = features, self.turn + 1
            self.width, self.is_sparse = features.inputs, features.sparse
            self.needed = len(features.columns)
            self.exposure, self.cluster = map(self.field_of, (features.exposure, features.cluster))

    def field_of(self, name):
        paths = self.block.paths
        return NONE if name is None else paths.index((name,)) if (name,) in paths else UNREAD

    cdef int look_up(self, Place* place, int code) except -1:
        name, allowed = self.block.names.text(code), self.features.allowed
        found = self.features.columns.get(name)
        place.turn = self.turn
        if found is None:
            place.role = ALLOWED if allowed is None or name in allowed else UNKNOWN
        elif isinstance(found, dict):
            place.role, place.levels = CATEGORY, <PyObject*>found
        else:
            place.role, place.column = NUMERIC, found

    cdef inline bint lay_out(self, Py_ssize_t row, double* out) except -1:
        """Fill in the row's features, if the model has a column for each and lacks none."""
        cdef Cell* cells = self.block.features_of(row)
        cdef Py_ssize_t count = self.block.features_of(row + 1) - cells
        cdef Cell cell
        cdef Place* place
        cdef double number = 1
        cdef int column
        if count != self.needed and not self.is_sparse:
            return False
        for cell in cells[:count]:
            if name_of(cell) == NAMELESS:
                return False
            place = <Place*>self.places.data + name_of(cell)
            if place.turn != self.turn:
                self.look_up(place, name_of(cell))
            if place.role == NUMERIC and self.read(cell, &number):
                column = place.column
            elif place.role == CATEGORY and kind_of(cell) == TEXT:
                column, number = self.column_of(place, <int>cell.number), 1
                if column == UNSEEN:
                    return False
            elif kind_of(cell) == NULL_VALUE and self.is_sparse and place.role != UNKNOWN:
                continue
            else:
                return False
            if 0 <= column < self.width:  # a reference level has none
                out[column] = number
        return True

    cdef inline int column_of(self, Place* category, int text) except? -3:
        cdef Level* level = <Level*>self.levels.data + text % REMEMBERED_LEVELS
        if level.text != text or level.category != category or level.turn != self.turn:
            column = (<dict>category.levels).get(self.block.texts.text(text), UNSEEN)
            level[0] = Level(self.turn, category, text, column)
        return level.column

    cdef inline bint read(self, Cell cell, double* number) except -1:
        if kind_of(cell) <= BOOLEAN:
            number[0] = cell.number
            return True
        if kind_of(cell) > DIGITS:
            return False
        found = as_number(self.block.texts.text(<int>cell.number))
        if found is not None:
            number[0] = found
        return found is not None

    cdef inline bint hash(self, Cell cell, double* bucket) noexcept:
        cdef Entry* text
        if kind_of(cell) == TEXT or kind_of(cell) == DIGITS:
            text = <Entry*>self.block.texts.entries.data + <int>cell.number
            bucket[0] = bucket_of_text(self.block.texts.letters.data + text.start, text.size)
            return text.size > 0
        if kind_of(cell) > INTEGER or cell.number != floor(cell.number):
            return False
        if fabs(cell.number) >= 2.0**53:  # it may have been rounded
            return False
        bucket[0] = bucket_of_integer(<long long>cell.number)
        return True

    cdef inline bint read_ends(self, Cell* fields, double* ends) except -1:
        if self.exposure == UNREAD or self.cluster == UNREAD:
            return False
        return (
            self.read(fields[Y], ends + Y)
            and (kind_of(fields[WEIGHT]) == ABSENT or self.read(fields[WEIGHT], ends + WEIGHT))
            and (self.exposure == NONE or self.read(fields[self.exposure], ends + EXPOSURE))
            and (self.cluster == NONE or self.hash(fields[self.cluster], ends + BUCKET))
        )


@cython.final
cdef class Group:
    """One key's messages."""

    cdef Sorted shared
    cdef int code, count
    cdef int done  # messages that have been given out, in runs
    cdef int* messages

    @property
    def key(self):
        return None if self.code == NONE else self.shared.block.keys.raw(self.code)

    @property
    def has_refusals(self):
        return bool(self.shared.block.refusals.get(self.code))

    def runs(self):
        cdef Run run
        while self.done < self.count:
            run = Run.__new__(Run)
            run.gather(self.shared, self.messages + self.done, self.count - self.done)
            self.done += run.count
            if run.head:
                yield run

    def table(self):
        """What `Block.extend` was given for this key: offsets, fields and features."""
        cdef Block block = self.shared.block
        cdef Message* message
        cdef Cell* cells
        offsets, fields, x = [], defaultdict(list), defaultdict(list)
        for i in self.messages[: self.count]:
            message = block.message(i)
            for row in range(message.first_row, message.first_row + message.rows):
                offsets.append(message.offset)
                cells = block.fields_of(row)
                for j in range(block.field_count):
                    if kind_of(cells[j]) != ABSENT:
                        fields[block.field_names[j]].append(block.value_of(cells[j]))
                cells = block.features_of(row)
                for j in range(block.features_of(row + 1) - cells):
                    x[block.names.text(name_of(cells[j]))].append(block.value_of(cells[j]))
        return offsets, dict(fields), dict(x)

    def refuse(self, refusal):
        for message in self.messages[: self.count]:
            self.shared.block.refuse(message, refusal)
        self.done = self.count

    def pop_refused(self):
        """The messages given out so far of which something was refused, in order."""
        cdef Block block = self.shared.block
        cdef dict found = block.refusals.get(self.code)
        if not (found and self.done):
            return []
        return [
            Refused(block.message(i).offset, copy_of(block.message(i).value), by_row(found.pop(i)))
            for i in sorted(found)
            if i <= self.messages[self.done - 1]
        ]


@cython.final
cdef class Run:
    """Messages of one key, one after another, that differ only in their rows.

    It is true while it has rows that were neither taken nor refused.
    """

    cdef Sorted shared
    cdef Block block
    cdef Message* head
    cdef int* messages
    cdef int count, position, row  # the next row, and its message's position in `messages`
    cdef Py_ssize_t rows_left
    cdef Column taken
    cdef readonly long long last_offset

    cdef int gather(self, Sorted shared, int* messages, int most) except -1:
        cdef Message* message
        self.shared, self.block, self.messages = shared, shared.block, messages
        while self.count < most and self.rows_left < MOST_ROWS:
            prefetch(self.block.message(messages[self.count + AHEAD]))
            message = self.block.message(messages[self.count])
            if message.form != UNREADABLE:
                if self.head == NULL:
                    self.head = message
                if message.form != self.head.form or message.note != self.head.note:
                    break
                prefetch(<Py_ssize_t*>self.block.starts.data + message.first_row)
                self.rows_left, self.last_offset = self.rows_left + message.rows, message.offset
            self.count += 1

    @property
    def form(self):
        return FORMS[self.head.form]

    @property
    def note(self):
        """The messages' command, or else their truth."""
        if self.head.note != NONE:
            return orjson.loads(self.block.texts.raw(self.head.note))

    def __bool__(self):
        return self.rows_left > 0

    def take(self, features, admit):
        """What `Model._add` takes, for the next rows up to one that needs other features.

        `admit` is shown each row that does not fit, and raises a Refusal if none would do.
        """
        self.shared.turn_to(features)
        cdef Py_ssize_t most = 1 + MOST_NUMBERS // (self.shared.width + ENDS)
        return self.fill(min(self.rows_left, most), admit)

    def preview(self, features):
        """The same for the next row alone, which must fit, and is not taken."""
        self.shared.turn_to(features)
        found = self.fill(min(self.rows_left, 1), None)
        assert self.taken.count, "the row does not fit"
        self.row, self.rows_left = self.row - 1, self.rows_left + 1
        return found

    cdef dict fill(self, Py_ssize_t most, admit):
        cdef Py_ssize_t width = self.shared.width, count = 0
        cdef bint is_weighted = False
        table, self.taken = np.empty((most, width + ENDS)), Column(sizeof(Origin))
        cdef double* out = numbers_of(table)
        cdef Origin* origins = <Origin*>self.taken.add(most)
        for _ in range(most):
            origins[count] = self.next()
            if self.lay_out(origins[count], out):
                is_weighted |= out[width + WEIGHT] != 1
                count, out = count + 1, out + width + ENDS
            elif admit is None or self.is_admitted(admit):
                break
            self.row, self.rows_left = self.row + 1, self.rows_left - 1
        self.taken.count = count
        X = self.shared.features.expand(table[:count, :width])
        columns = {"X": X, "y": table[:count, width + Y]}
        if is_weighted:
            columns["weight"] = table[:count, width + WEIGHT]
        if self.shared.exposure != NONE:
            columns["exposure"] = table[:count, width + EXPOSURE]
        if self.shared.cluster != NONE:
            columns["bucket"] = table[:count, width + BUCKET]
        return columns

    cdef bint is_admitted(self, admit) except -1:
        try:
            admit(self.peek())
        except Refusal as refusal:
            self.refuse(self.next(), refusal)
            return False
        return True

    cdef inline Origin next(self) noexcept:
        cdef Py_ssize_t later
        while self.row == self.block.message(self.messages[self.position]).rows:
            self.position, self.row = self.position + 1, 0
            later = self.block.message(self.messages[self.position + AHEAD]).first_row
            prefetch(self.block.fields_of(later))
            prefetch(self.block.features_of(later))
            prefetch(<char*>self.block.features_of(later) + 64)
        return Origin(self.messages[self.position], self.row)

    cdef inline bint lay_out(self, Origin origin, double* out) except -1:
        cdef Py_ssize_t row = self.block.message(origin.message).first_row + origin.row
        cdef Cell* fields = self.block.fields_of(row)
        cdef double* ends = out + self.shared.width
        memset(out, 0, (self.shared.width + 1) * sizeof(double))
        ends[WEIGHT] = 1
        if self.head.form == ROWS and not self.shared.read_ends(fields, ends):
            return False
        return self.shared.lay_out(row, out)

    def peek(self):
        """The next row, as `Block.row` gives it."""
        cdef Origin origin = self.checked_next()
        return self.block.row(self.block.message(origin.message).first_row + origin.row)

    def offset_of(self, Py_ssize_t taken):
        """Of the message that a row of the last `take` came in."""
        return self.block.message(self.origin_of(taken).message).offset

    def refuse_taken(self, Py_ssize_t taken, refusal):
        self.refuse(self.origin_of(taken), refusal)

    def refuse_next(self, refusal):
        self.refuse(self.checked_next(), refusal)
        self.skip()

    def skip(self):
        """Pass over the next row, and give its message's offset."""
        cdef Origin origin = self.checked_next()
        self.row, self.rows_left = self.row + 1, self.rows_left - 1
        return self.block.message(origin.message).offset

    def refuse_all(self, refusal):
        for message in self.messages[: self.count]:
            if self.block.message(message).form != UNREADABLE:
                self.block.refuse(message, refusal)
        self.rows_left = 0

    cdef int refuse(self, Origin origin, refusal) except -1:
        if self.block.message(origin.message).is_batch:
            refusal = Refusal(refusal.cause, refusal.detail, origin.row, refusal.field)
        self.block.refuse(origin.message, refusal)

    cdef Origin checked_next(self) except *:
        if not self.rows_left:
            raise IndexError("the run has no more rows")
        return self.next()

    cdef Origin origin_of(self, Py_ssize_t taken) except *:
        if self.taken is None or not 0 <= taken < self.taken.count:
            raise IndexError(taken)
        return (<Origin*>self.taken.data)[taken]
