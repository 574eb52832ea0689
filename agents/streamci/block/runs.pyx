"""A block's rows by key, given out in runs, and what is refused of them on the way."""

from collections import defaultdict
from functools import lru_cache

import numpy as np
import orjson

from streamci.block.messages import Refusal, Refused, RefusedRow

cimport cython
from libc.math cimport INFINITY

from core._kernel.arrays cimport numbers_of
from streamci.block.block cimport *
from streamci.block.column cimport Column, zeros
from streamci.block.layout cimport ENDS, Layout
from streamci.block.records cimport copy_of


cdef extern from *:
    void prefetch "__builtin_prefetch"(const void*) noexcept nogil

# A run is limited so that other tasks get their turn, and a matrix so that it stays in the cache.
cdef Py_ssize_t MOST_ROWS = 4096, MOST_NUMBERS = 1 << 15
cdef int AHEAD = 8  # Memory is prefetched this many messages ahead.
cdef tuple FORMS = ("rows", "iterates", "command")
cdef object read_remarks = lru_cache(maxsize=1024)(orjson.loads)  # A model's keys all get the same.


cdef struct Origin:
    int message, row


def by_key(Block block not None):
    """A group for each key, in order of first appearance. The block must not grow after this."""
    cdef Layout layout = Layout(block)
    cdef Py_ssize_t i
    cdef Group group
    cdef list groups = [Group.__new__(Group) for _ in range(block.keys.count() + 1)]
    cdef Column counts = zeros(sizeof(int), len(groups))
    cdef int* ends = <int*>counts.data - NONE  # the first is for messages with no key
    cdef Column by_group = zeros(sizeof(int), block.messages.count + AHEAD)
    cdef int* order = <int*>by_group.data
    cdef int start = 0
    for i in range(block.messages.count):
        ends[block.message(i).key] += 1
    for i, group in enumerate(groups, NONE):
        group.block, group.layout, group.by_group = block, layout, by_group
        group.code, group.messages, group.count = i, order + start, ends[i]
        ends[i], start = start, start + ends[i]
    for i in range(block.messages.count):
        order[ends[block.message(i).key]] = i
        ends[block.message(i).key] += 1
    return [group for group in groups if group.count]


cdef list by_row(list refusals):
    return refusals if len(refusals) == 1 else sorted(refusals, key=lambda each: each.row or 0)


@cython.final
cdef class Group:
    """One key's messages."""

    cdef Block block
    cdef Layout layout
    cdef Column by_group  # the block's messages, among which its own lie
    cdef int code, count
    cdef int done  # messages that have been given out, in runs
    cdef int* messages

    @property
    def key(self):
        return None if self.code == NONE else self.block.keys.raw(self.code)

    @property
    def has_refusals(self):
        return bool(self.block.refusals.get(self.code))

    def runs(self):
        cdef Run run
        while self.done < self.count:
            run = Run.__new__(Run)
            run.gather(self)
            self.done += run.count
            if run.head:
                yield run

    def table(self):
        """What `Block.extend` was given for this key: offsets, fields and features."""
        cdef Block block = self.block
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
            self.block.refuse(message, refusal)
        self.done = self.count

    def pop_refused(self):
        """What was refused of the messages that have been given out so far, in order."""
        cdef Block block = self.block
        cdef dict found = block.refusals.get(self.code)
        cdef list refused = []
        cdef Message* message
        for i in sorted(found) if found and self.done else ():
            if i > self.messages[self.done - 1]:
                break
            message, refusals = block.message(i), by_row(found.pop(i))
            if message.first_event == NONE:
                refused.append(Refused(message.offset, copy_of(message.value), refusals))
            else:
                refused += self.mapped_rows(message, refusals)
        return refused

    cdef list mapped_rows(self, Message* message, list refusals):
        cdef Block block = self.block
        cdef Event event
        model, found = read_remarks(block.texts.raw(message.remarks))["model"], []
        for refusal in refusals:
            for row in range(message.rows) if refusal.row is None else (refusal.row,):
                event = (<Event*>block.events.data)[message.first_event + <int>row]
                place = event.partition, event.offset, event.element
                found.append(RefusedRow(model, *place, block.row(message.first_row + row), refusal))
        return found


@cython.final
cdef class Run:
    """Messages of one key, one after another, that differ only in their rows.

    It is true while it has rows that were neither taken nor refused.
    """

    cdef Group group
    cdef Block block
    cdef Layout layout
    cdef Message* head
    cdef int* messages
    cdef int count, position, row  # the next row, and its message's position in `messages`
    cdef Py_ssize_t rows_left
    cdef Column taken
    cdef readonly long long last_offset
    cdef readonly list refused  # The offset and the refusal of each single row that was refused.

    cdef int gather(self, Group group) except -1:
        cdef Message* message
        cdef int* messages = group.messages + group.done
        self.group, self.messages, self.refused = group, messages, []
        self.block, self.layout = group.block, group.layout
        while self.count < group.count - group.done and self.rows_left < MOST_ROWS:
            prefetch(self.block.message(messages[self.count + AHEAD]))
            message = self.block.message(messages[self.count])
            if message.form != UNREADABLE:
                if self.head == NULL:
                    self.head = message
                if message.form != self.head.form or message.note != self.head.note:
                    break
                if message.remarks != self.head.remarks:
                    break
                if (message.first_event == NONE) != (self.head.first_event == NONE):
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

    @property
    def remarks(self):
        """What the mapper says of the messages' model, such as its reference levels."""
        if self.head.remarks != NONE:
            text = self.block.texts.raw(self.head.remarks)
            return read_remarks(text) if self.is_mapped else orjson.loads(text)

    @property
    def is_mapped(self):
        """Whether its rows came with the definition of the model that mapped them."""
        return self.head.first_event != NONE

    @property
    def first_offset(self):
        return self.head.offset

    def __bool__(self):
        return self.rows_left > 0

    def take(self, features, admit):
        """What `Model._add` takes, for the next rows up to one that needs other features.

        `admit` is shown each row that does not fit, and raises a Refusal if none would do.
        """
        self.layout.turn_to(features)
        cdef Py_ssize_t most = 1 + MOST_NUMBERS // (self.layout.width + ENDS)
        return self.fill(min(self.rows_left, most), admit)

    def preview(self, features):
        """What `take` would give for the next row alone, which must fit and is not consumed."""
        self.layout.turn_to(features)
        found = self.fill(min(self.rows_left, 1), None)
        assert self.taken.count, "the row does not fit"
        self.row, self.rows_left = self.row - 1, self.rows_left + 1
        return found

    cdef dict fill(self, Py_ssize_t most, admit):
        cdef Py_ssize_t width = self.layout.width, count = 0, row
        cdef bint is_weighted = False
        table, self.taken = np.empty((most, width + ENDS)), Column(sizeof(Origin))
        cdef double* out = numbers_of(table)
        cdef Origin* origins = <Origin*>self.taken.add(most)
        for _ in range(most):
            origins[count] = self.next()
            row = self.block.message(origins[count].message).first_row + origins[count].row
            if self.layout.fill(row, self.head.form == ROWS, out):
                is_weighted |= out[width + WEIGHT] != 1
                count, out = count + 1, out + width + ENDS
            elif admit is None or self.is_admitted(admit):
                break
            self.row, self.rows_left = self.row + 1, self.rows_left - 1
        self.taken.count = count
        return self.layout.columns(table if count == most else table[:count], is_weighted)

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

    def peek(self):
        """The next row, as `Block.row` gives it."""
        cdef Origin origin = self.checked_next()
        return self.block.row(self.block.message(origin.message).first_row + origin.row)

    def offset_of(self, Py_ssize_t taken):
        """The offset of the message that a row of the last `take` came in."""
        return self.block.message(self.origin_of(taken).message).offset

    def event_times(self, Py_ssize_t start, places):
        """The earliest and the latest known time of the events behind some rows of the last `take`.

        Those rows are at these places from `start` on, in order.
        """
        cdef Py_ssize_t i, count = len(places)
        cdef bint has_gaps = count and places[count - 1] != count - 1
        cdef double time, first = INFINITY, last = -1
        cdef Origin origin
        cdef Event* events
        for i in range(count if self.is_mapped else 0):
            origin = self.origin_of(start + (<Py_ssize_t>places[i] if has_gaps else i))
            events = <Event*>self.block.events.data + self.block.message(origin.message).first_event
            time = events[origin.row].time
            if time >= 0:
                first, last = min(first, time), max(last, time)
        return (first, last) if last >= 0 else None

    def row_of(self, Py_ssize_t taken):
        """A row of the last `take`, as `Block.row` gives it."""
        cdef Origin origin = self.origin_of(taken)
        return self.block.row(self.block.message(origin.message).first_row + origin.row)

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
        self.refused.append((self.block.message(origin.message).offset, refusal.detached()))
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
