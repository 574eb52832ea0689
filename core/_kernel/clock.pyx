"""A model's clock, which follows its rows' times and is not misled by a few wrong ones.

The clock is the latest time that it has believed. It believes a row that is at most a step ahead at
once. A row that is further ahead is held until the clock reaches it, or until enough rows are held to
tell a gap in the stream from a producer whose clock is wrong.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY

from core._kernel.arrays cimport Values, value, values_of

cdef enum:
    HELD = 128
    HALF = HELD // 2
    TRUSTED = 3  # A reading believes held rows once this many have come one after another.

cdef enum:
    NOW, ARRIVED, RUN, COUNT
    FORMER   # This is where the clock stood before its last leap.
    SUPPORT  # This counts the rows since then that agree with the leap, less those that do not.
    HEADER


@cython.final
cdef class Clock:
    cdef double head[<int>HEADER]
    cdef double times[<int>HELD]
    cdef double arrivals[<int>HELD]
    cdef Py_ssize_t places[<int>HELD]
    cdef double span, step
    cdef int count
    cdef Py_ssize_t[::1] order
    cdef double[::1] nows
    cdef Py_ssize_t released

    def __init__(self, double span, double step):
        self.span, self.step = span, step
        self.head[<int>NOW], self.head[<int>FORMER] = -INFINITY, INFINITY

    @property
    def now(self):
        return self.head[<int>NOW]

    @property
    def arrived(self):
        return int(self.head[<int>ARRIVED])

    @property
    def held(self):
        return self.count

    def take(self, times):
        """Give the rows to release, the clock after each of them, and the rows that stay held.

        Rows are numbered from those that were held on. One that is released while it is still ahead
        of the clock was not believed.
        """
        cdef Py_ssize_t i, rows = len(times), first = self.count
        cdef Values time = values_of(times, rows)
        cdef double* head = self.head
        cdef double t, soonest = self.begin(rows)
        for i in range(rows):
            t = value(time, i, 0)
            head[<int>ARRIVED] += 1
            head[<int>SUPPORT] += -1 if self.doubts_the_leap(t) else 1
            if head[<int>SUPPORT] < 0:
                head[<int>NOW], head[<int>FORMER], head[<int>SUPPORT] = t, INFINITY, 0
            if t > head[<int>NOW] + self.step:
                self.times[self.count], self.arrivals[self.count] = t, head[<int>ARRIVED]
                self.places[self.count], soonest = first + i, min(soonest, t)
                self.count += 1
                head[<int>RUN] += 1
                if self.count == HELD:
                    soonest = self.decide()
            else:
                head[<int>RUN], head[<int>NOW] = 0, max(head[<int>NOW], t)
                self.release(first + i)
                if head[<int>NOW] >= soonest:
                    soonest = self.release_until(head[<int>NOW], 0)
        return self.finish()

    def presumed(self):
        """Where the clock would stand if the latest rows, which are held, were believed."""
        cdef double now = self.head[<int>NOW]
        cdef int run = <int>min(self.head[<int>RUN], self.count)
        if not run:
            return now
        times = np.array(<double[: self.count]>self.times)
        if now == -INFINITY:
            now = np.sort(times)[(self.count - 1) // 2]
        if run >= TRUSTED:
            now = max(now, times[self.count - TRUSTED :].min())
        return self.reached(now, self.span / 2)

    def move_to(self, double time):
        """Believe the held rows up to this time. It gives what `take` gives."""
        self.begin(0)
        self.release_until(time, 0)
        return self.finish()

    cdef bint doubts_the_leap(self, double t) noexcept:
        return self.head[<int>FORMER] - self.span <= t < self.head[<int>NOW] - self.span

    cdef double decide(self) except? -1:
        """Believe the held rows if they are most of the latest, are near, or fill the time between.

        The last is so for rows in no order. Otherwise, give up the older half of them.
        """
        cdef double* head = self.head
        latest = np.sort(<double[:HALF]>(self.times + HALF))
        cdef double middle = latest[HALF // 2], gap = latest[0] - head[<int>NOW]
        if not (
            head[<int>ARRIVED] - self.arrivals[HALF] < HELD
            or middle - head[<int>NOW] <= self.span / 2
            or gap < min(self.span, middle - latest[0])
        ):
            return self.release_until(-INFINITY, HALF)
        if self.span < gap < INFINITY:
            head[<int>FORMER], head[<int>SUPPORT] = head[<int>NOW], HALF
        return self.release_until(self.reached(middle, self.step), 0)

    cdef double reached(self, double time, double stride) except? -1:
        """The latest held time that can be reached from this one by such strides."""
        cdef double each
        for each in np.sort(<double[: self.count]>self.times).tolist():
            if time < each <= time + stride:
                time = each
        return time

    cdef double release_until(self, double time, int oldest) noexcept:
        """Release the rows up to `time` and the `oldest` first. Return the soonest still held."""
        cdef int i, kept = 0
        cdef double soonest = INFINITY
        for i in range(self.count):
            if self.times[i] <= time:
                self.head[<int>NOW] = max(self.head[<int>NOW], self.times[i])
            if self.times[i] <= time or i < oldest:
                self.release(self.places[i])
            else:
                self.times[kept], self.arrivals[kept] = self.times[i], self.arrivals[i]
                self.places[kept], soonest = self.places[i], min(soonest, self.times[i])
                kept += 1
        self.count = kept
        return soonest

    cdef inline void release(self, Py_ssize_t place) noexcept:
        self.order[self.released], self.nows[self.released] = place, self.head[<int>NOW]
        self.released += 1

    cdef double begin(self, Py_ssize_t rows) except? -1:
        cdef double soonest = INFINITY
        cdef int i
        self.order, self.nows = np.empty(rows + self.count, np.intp), np.empty(rows + self.count)
        self.released = 0
        for i in range(self.count):
            self.places[i], soonest = i, min(soonest, self.times[i])
        return soonest

    cdef tuple finish(self):
        order, nows, self.order, self.nows = self.order.base, self.nows.base, None, None
        held = [self.places[i] for i in range(self.count)]
        return order[: self.released], nows[: self.released], held

    def dump(self):
        self.head[<int>COUNT] = self.count
        numbers = [x for x in self.head[:HEADER]] + [x for x in self.times[: self.count]]
        return np.array(numbers + [x for x in self.arrivals[: self.count]])

    def load(self, numbers):
        cdef int i
        if len(numbers) < HEADER or not len(numbers) - HEADER == 2 * numbers[<int>COUNT] < 2 * HELD:
            raise ValueError("its clock is cut short")
        if not (0 <= numbers[<int>RUN] <= numbers[<int>ARRIVED] < 1e18 and numbers[<int>NOW] < 1e11):
            raise ValueError("its clock is impossible")
        if not (abs(numbers[HEADER:]) < 1e18).all() or numbers[<int>COUNT] % 1:
            raise ValueError("its clock is impossible")
        for i in range(HEADER):
            self.head[i] = numbers[i]
        self.count = <int>self.head[<int>COUNT]
        for i in range(self.count):
            self.times[i], self.arrivals[i] = numbers[HEADER + i], numbers[HEADER + self.count + i]
