"""Joins each user's assignments to their events, by event time and whichever arrives first.

A user's record has their enrolments, their totals in each, and their recent events. Those are kept
for an assignment that is yet to come, and so that a repeat is known. The events of a busy user
spill into records of their own, so no record grows with them. Times are whole microseconds.
"""

import numpy as np

cimport cython
from libc.stdint cimport uint16_t, uint32_t
from libc.string cimport memcpy, memset

from streamci.block.column cimport Column

# A spilled event's key is its user's key, this byte, its metric and its id. No UTF-8 has the byte.
SPILLED = b"\xfe"

cdef enum:
    MOST_EVENTS = 32
    ASSIGNMENT = -1  # It stands in place of a metric.

cdef enum:  # These are the columns of `rows`, of `rules` and of `counts`.
    METRIC, TIME, ID, AMOUNT, PER, KEY, ARM
cdef enum:
    CAP, WITHIN, BEFORE, HORIZON
cdef enum:
    COUNTED, REPEATED, LATE, ASSIGNED


cdef struct Head:
    uint32_t enrolments, totals, events
    uint32_t has_spilled
    double count  # The user has had so many events.


cdef struct Enrolment:
    double time
    uint32_t key
    uint16_t arm, is_in_several


cdef struct Total:
    uint32_t key
    uint16_t metric
    uint16_t is_open  # It has been taken out of the sums, and is yet to be put in again.
    double[4] values  # These sum the amount and `per` since the assignment, and then before it.


cdef struct Event:
    double time
    double id  # It is below zero, and unlike any other of this user, for an event that has none.
    double amount, per
    uint32_t metric
    uint32_t taken  # It was stored at this time, in seconds.


cdef struct Change:
    double key, metric, arm, time, sign
    double[4] values  # For an enrolment, the first says whether the user is in several arms.


@cython.final
cdef class Join:
    """One checkpoint's work on the users of one [[experiment]] table."""

    cdef object store
    cdef dict arms
    cdef double[:, ::1] rules, tallies
    cdef uint32_t now
    cdef Column changed
    cdef readonly list late  # It has the key's number for each assignment that came too late.
    cdef readonly tuple busiest  # It has the most events that a user has had, and that user's key.
    # These are of the user who is being worked on.
    cdef bytes user, stored
    cdef Head head
    cdef Column enrolments, totals, events
    cdef bint is_changed

    def __init__(self, store, dict arms not None, double[:, ::1] rules, uint32_t now):
        """`arms` has the variants' names by the number of each key that has not been dropped.

        `rules` has a row for each metric. Its horizon is the latest time of any forgotten event.
        """
        self.store, self.arms, self.rules, self.now = store, arms, rules, now
        self.tallies, self.late, self.busiest = np.zeros((len(rules), 4)), [], (0, b"")
        self.changed, self.enrolments = Column(sizeof(Change)), Column(sizeof(Enrolment))
        self.totals, self.events = Column(sizeof(Total)), Column(sizeof(Event))

    @property
    def counts(self):
        """Each metric's events: counted, repeated, too late, and now known to be an enrolled user's."""
        return np.asarray(self.tallies)

    def pop_changes(self):
        """Each row has a key, a metric or -1, an arm, a time of entry, a sign and four totals."""
        changed, self.changed = self.changed.data[: self.changed.size()], Column(sizeof(Change))
        return np.frombuffer(changed).reshape(-1, sizeof(Change) // sizeof(double))

    def add(self, list users not None, const Py_ssize_t[::1] starts, const double[:, ::1] rows):
        """Each user's rows lie from their start to the next, with the assignments first."""
        cdef Py_ssize_t i, j
        for i, stored in enumerate(self.store.get(users)):
            self.load(users[i], stored)
            for j in range(starts[i], starts[i + 1]):
                if rows[j, METRIC] == ASSIGNMENT:
                    self.assign(<uint32_t>rows[j, KEY], <uint16_t>rows[j, ARM], rows[j, TIME])
                else:
                    self.record(&rows[j, 0])
            self.save()

    def sweep(self, list page not None, const double[::1] cutoffs):
        """Forget dropped keys, and each metric's events that were stored before its cutoff."""
        cdef Event event
        cdef Py_ssize_t i, kept
        for key, stored in page:
            if SPILLED in key:
                event = self.event_in(stored)
                if self.forgets(&event, cutoffs):
                    self.store.put(key, stored, None)
                continue
            self.load(key, stored)
            kept = 0
            for i in range(self.events.count):
                if not self.forgets(self.event(i), cutoffs):
                    self.event(kept)[0], kept = self.event(i)[0], kept + 1
            if kept < self.events.count:
                self.events.count, self.is_changed = kept, True
            if self.head.has_spilled and not any(self.store.scan(key + SPILLED)):
                self.head.has_spilled, self.is_changed = False, True
            self.save()

    cdef bint forgets(self, Event* event, const double[::1] cutoffs) noexcept:
        if event.taken >= cutoffs[event.metric]:
            return False
        cdef double* horizon = &self.rules[event.metric, HORIZON]
        horizon[0] = max(horizon[0], min(event.time, 1e6 * event.taken))
        return True

    cdef int assign(self, uint32_t key, uint16_t arm, double time) except -1:
        cdef Enrolment* own = self.enrolment_in(key)
        cdef bint is_first = own == NULL or time < own.time
        if not is_first and time == own.time and arm != own.arm:  # The names settle a tie.
            is_first = self.arms[key][arm] < self.arms[key][own.arm]
        if is_first and self.is_late(time):
            self.late.append(key)
            is_first = False
        if not (is_first or (own != NULL and arm != own.arm and not own.is_in_several)):
            return 0
        cdef bint is_new_user = not self.enrolments.count
        if own == NULL:
            own = <Enrolment*>self.enrolments.add(1)
            own[0] = Enrolment(time, key, arm, False)
        else:
            self.note_enrolment(own, -1)
        own.is_in_several |= arm != own.arm
        if is_first:
            self.start(own, arm, time, is_new_user)
        self.is_changed = True
        return self.note_enrolment(own, 1)

    cdef bint is_late(self, double time) noexcept:
        """Whether an event that would count for an enrolment at this time may be forgotten."""
        cdef Py_ssize_t metric
        for metric in range(self.rules.shape[0]):
            if time - self.rules[metric, BEFORE] <= self.rules[metric, HORIZON]:
                return True
        return False

    cdef int start(self, Enrolment* own, uint16_t arm, double time, bint is_new_user) except -1:
        """Count the user from this moment, with all their events so far."""
        cdef Event event
        cdef Py_ssize_t i
        for i in range(self.totals.count):
            if self.total(i).key == own.key:
                memset(self.opened(own, self.total(i).metric).values, 0, 4 * sizeof(double))
        own.arm, own.time = arm, time
        for i in range(self.events.count):
            self.credit(own, self.event(i))
            self.tallies[self.event(i).metric, ASSIGNED] += is_new_user
        for stored in self.store.scan(self.user + SPILLED) if self.head.has_spilled else ():
            event = self.event_in(stored)
            self.credit(own, &event)
            self.tallies[event.metric, ASSIGNED] += is_new_user

    cdef int record(self, const double* row) except -1:
        cdef Event event = Event(row[TIME], row[ID], row[AMOUNT], row[PER], <int>row[METRIC], self.now)
        cdef Py_ssize_t i, outcome = self.outcome_of(&event)
        self.tallies[event.metric, outcome] += 1
        if outcome != COUNTED:
            return 0
        self.head.count, self.is_changed = self.head.count + 1, True
        self.tallies[event.metric, ASSIGNED] += self.enrolments.count > 0
        event.id = event.id or -self.head.count
        for i in range(self.enrolments.count):
            self.credit(self.enrolment(i), &event)
        (<Event*>self.events.add(1))[0] = event
        if self.events.count > MOST_EVENTS:
            for i in range(self.events.count):
                body = (<char*>self.event(i))[: sizeof(Event)]
                self.store.put(self.key_of(self.event(i)), None, body)
            self.events.count, self.head.has_spilled = 0, True

    cdef Py_ssize_t outcome_of(self, Event* event) except -1:
        """An event from before the horizon may be a repeat of one that is forgotten."""
        cdef Py_ssize_t i
        if not event.id:
            return COUNTED
        for i in range(self.events.count):
            if self.event(i).id == event.id and self.event(i).metric == event.metric:
                return REPEATED
        if self.head.has_spilled and self.store.get([self.key_of(event)])[0] is not None:
            return REPEATED
        return LATE if event.time <= self.rules[event.metric, HORIZON] else COUNTED

    cdef int credit(self, Enrolment* own, Event* event) except -1:
        cdef double since = event.time - own.time
        cdef Total* total
        if -self.rules[event.metric, BEFORE] <= since < self.rules[event.metric, WITHIN]:
            total = self.opened(own, event.metric)
            total.values[2 * (since < 0)] += event.amount
            total.values[2 * (since < 0) + 1] += event.per

    cdef Total* opened(self, Enrolment* own, uint16_t metric) except NULL:
        cdef Total* total
        cdef Py_ssize_t i
        for i in range(self.totals.count):
            total = self.total(i)
            if total.key == own.key and total.metric == metric:
                if not total.is_open:
                    self.note_total(own, total, -1)
                total.is_open = True
                return total
        total = <Total*>self.totals.add(1)
        memset(total, 0, sizeof(Total))
        total.key, total.metric, total.is_open = own.key, metric, True
        return total

    cdef int note_enrolment(self, Enrolment* own, double sign) except -1:
        self.new_change(own, ASSIGNMENT, sign).values[0] = own.is_in_several

    cdef int note_total(self, Enrolment* own, Total* total, double sign) except -1:
        cdef double* values = self.new_change(own, total.metric, sign).values
        cdef double cap = self.rules[total.metric, CAP]
        memcpy(values, total.values, 4 * sizeof(double))
        values[0], values[2] = min(values[0], cap), min(values[2], cap)

    cdef Change* new_change(self, Enrolment* own, int metric, double sign) except NULL:
        cdef Change* change = <Change*>self.changed.add(1)
        memset(change, 0, sizeof(Change))
        change.key, change.metric, change.arm = own.key, metric, own.arm
        change.time, change.sign = own.time, sign
        return change

    cdef int load(self, bytes user, bytes stored) except -1:
        """Read the user's record, without their enrolments and totals in dropped keys."""
        cdef Py_ssize_t i, kept = 0
        self.user, self.stored, self.is_changed = user, stored, False
        self.enrolments.count = self.totals.count = self.events.count = 0
        memset(&self.head, 0, sizeof(Head))
        if stored is None:
            return 0
        cdef const char* at = stored
        cdef const char* end = at + len(stored) - 4
        if end - at < <Py_ssize_t>sizeof(Head):
            raise ValueError("a user's record is too short")
        memcpy(&self.head, at, sizeof(Head))
        at = read(self.enrolments, self.head.enrolments, at + sizeof(Head), end)
        at = read(self.events, self.head.events, read(self.totals, self.head.totals, at, end), end)
        for i in range(self.enrolments.count):
            if self.enrolment(i).key in self.arms:
                self.enrolment(kept)[0], kept = self.enrolment(i)[0], kept + 1
        self.is_changed, self.enrolments.count, kept = kept < self.enrolments.count, kept, 0
        for i in range(self.totals.count):
            self.check(self.total(i).metric)
            if self.enrolment_in(self.total(i).key) != NULL:
                self.total(kept)[0], kept = self.total(i)[0], kept + 1
        self.totals.count = kept
        for i in range(self.events.count):
            self.check(self.event(i).metric)

    cdef int save(self) except -1:
        cdef Head* head = &self.head
        cdef Py_ssize_t i
        if not self.is_changed:
            return 0
        for i in range(self.totals.count):
            if self.total(i).is_open:
                self.note_total(self.enrolment_in(self.total(i).key), self.total(i), 1)
                self.total(i).is_open = False
        if head.count > 1000 and head.count > self.busiest[0]:
            self.busiest = head.count, self.user
        head.enrolments, head.totals = self.enrolments.count, self.totals.count
        head.events, body = self.events.count, None
        if head.enrolments or head.events or head.has_spilled:
            parts = whole(self.enrolments), whole(self.totals), whole(self.events)
            body = b"".join(((<char*>head)[: sizeof(Head)], *parts))
        self.store.put(self.user, self.stored, body)

    cdef Event event_in(self, bytes stored) except *:
        cdef Event event
        if len(stored) != sizeof(Event) + 4:
            raise ValueError("an event's record has the wrong size")
        memcpy(&event, <const char*>stored, sizeof(Event))
        self.check(event.metric)
        return event

    cdef int check(self, uint32_t metric) except -1:
        if metric >= self.rules.shape[0]:
            raise ValueError("a user's record has an unknown metric")

    cdef bytes key_of(self, Event* event):
        return self.user + SPILLED + (<char*>&event.metric)[:2] + (<char*>&event.id)[:8]

    cdef Enrolment* enrolment_in(self, uint32_t key) noexcept:
        cdef Py_ssize_t i
        for i in range(self.enrolments.count):
            if self.enrolment(i).key == key:
                return self.enrolment(i)
        return NULL

    cdef inline Enrolment* enrolment(self, Py_ssize_t i) noexcept:
        return <Enrolment*>self.enrolments.data + i

    cdef inline Total* total(self, Py_ssize_t i) noexcept:
        return <Total*>self.totals.data + i

    cdef inline Event* event(self, Py_ssize_t i) noexcept:
        return <Event*>self.events.data + i


cdef const char* read(Column into, Py_ssize_t count, const char* at, const char* end) except NULL:
    if count * into.width > end - at:
        raise ValueError("a user's record is too short")
    memcpy(into.add(count), at, count * into.width)
    return at + count * into.width


cdef inline bytes whole(Column column):
    return column.data[: column.size()]
