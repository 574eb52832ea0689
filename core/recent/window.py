"""The rows of the latest fifteen slices of time.

Their cells are always kept, by slice. Those give the exact fit where all features are 0 or 1, and
they are what a gate looks at. With other features, or a `period`, there are staggered fits as well.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from core import _kernel, cells, readings
from core.arrays import Floats
from core.plain import Plain
from core.recent.rows import EXPOSURE, TIME, X, Y, columns, padded, runs
from core.recent.slices import MIXING, ROWS, SLICES, Slices
from core.recent.staggered import Staggered
from core.sandwich import Reading, Recoding
from core.settings import Settings

_FIRST_ROWS = 512  # This many are kept whole, in case a feature turns out to need staggered fits.
_LATE_ROWS = 384  # After this many rows for older slices, those slices are closed again.
_FIRST, _LAST, _LEFT_OUT = range(3)


class Window:
    def __init__(self, settings: Settings, width: int, step: float):
        self._settings, self._width, self._step = settings, width, step
        self._newest = -math.inf  # Slices are numbered by their steps since 1970.
        self._closed = Slices.empty(width, settings.covariance == "cluster")
        self._open: dict[float, _kernel.Cells] = {}
        self._marks: dict[float, list[float]] = {}  # By slice: times, and the rows left out.
        self._staggered = Staggered(settings, width) if settings.period else None
        self._first_rows: Floats = np.empty((0, X + width))
        self._patterns: set[float] = set()  # These are all the cells so far, if there can be many.
        self.late = self.early = self._taken = self._reopened = self._untracked = 0
        self._origin = self._threshold = self._rate = 0.0  # All the slices' cells share these.

    @property
    def n(self) -> int:
        return self._staggered.oldest.n if self._staggered else self.slices.n

    @property
    def is_staggered(self) -> bool:
        return self._staggered is not None

    @property
    def times(self) -> list[float]:
        """The earliest and the latest time of the rows that count."""
        marks = [each for each in self._marks.values() if each[_FIRST] <= each[_LAST]]
        return [min(e[_FIRST] for e in marks), max(e[_LAST] for e in marks)] if marks else []

    @property
    def share_left_out(self) -> float:
        """The share of the rows that were left out while the clock was in this window."""
        left_out = sum(each[_LEFT_OUT] for each in self._marks.values())
        return left_out / max(1, left_out + self.slices.n)

    @cached_property
    def slices(self) -> Slices:
        shared = {"origin": self._origin, "untracked": self._untracked, "newest": self._newest}
        return replace(self._with(list(self._open)), **shared)  # type: ignore[arg-type]

    def _with(self, places: list[float]) -> Slices:
        slices, quantile = self._closed, self._settings.quantile
        for place in sorted(places):
            slices = slices.joined(Slices.of_cells(self._open[place], place, quantile))
        return slices

    def add(self, rows: Floats, nows: Floats) -> None:
        vars(self).pop("slices", None)
        for newest, run in runs(np.floor(nows / self._step)):
            if newest != self._newest:
                self._slide(newest)
            own, places = rows[run], np.floor(rows[run, TIME] / self._step)
            is_late, is_early = places <= newest - SLICES, own[:, TIME] > nows[run]
            if (is_out := is_late | is_early).any():
                self.late += int(is_late.sum())
                self.early += int(is_early.sum())
                self._marks[newest][_LEFT_OUT] += is_out.sum()
                own, places = own[~is_out], places[~is_out]
            if len(own):
                self._fit(own, places)
                self._tally(own, places)

    def _slide(self, newest: float) -> None:
        first, self._newest = newest - SLICES + 1, newest
        self._close(list(self._open))
        self._closed = self._closed.between(first, newest)
        self._marks = {at: each for at, each in self._marks.items() if first <= at <= newest}
        self._marks.setdefault(newest, [math.inf, -math.inf, 0])
        if self._staggered:
            self._staggered.slide(first, newest)
        quantile, bins = self._settings.quantile, self._closed.bins
        if quantile and self._closed.n * min(quantile, 1 - quantile) >= 3:
            self._threshold, self._rate = _kernel.threshold_of(bins[:, 1:], quantile)

    def _close(self, places: list[float]) -> None:
        self._closed = self._with(places)
        if self._reopened:
            self._closed, self._reopened = self._closed.merged(self._settings.quantile), 0
        self._open = {at: each for at, each in self._open.items() if at not in places}

    def _tally(self, rows: Floats, places: Floats) -> None:
        if not self._taken and self._settings.loss == "linear" and rows[0, EXPOSURE]:
            self._origin = rows[0, Y] / rows[0, EXPOSURE]
        self._taken += len(rows)
        if not len(older := np.flatnonzero(places != self._newest)):
            return self._add_to_slice(self._newest, rows)
        if len(older) < len(rows):
            self._add_to_slice(self._newest, rows[places == self._newest])
        while len(older):
            some, older = np.split(older, [_LATE_ROWS - self._reopened])
            for place in np.unique(places[some]).tolist():
                self._add_to_slice(place, rows[some[places[some] == place]])
            self._reopened += len(some)
            if self._reopened == _LATE_ROWS:
                self._close([place for place in self._open if place != self._newest])
        return None

    def _add_to_slice(self, place: float, rows: Floats) -> None:
        if place not in self._open:
            self._open[place] = self._new_cells()
            if self._rate or not self._settings.quantile:
                self._open[place].pin(self._origin, self._threshold, self._rate)
        self._open[place].add(*columns(rows)[:5])
        self._untracked |= self._open[place].untracked
        marks, times = self._marks.setdefault(place, [math.inf, -math.inf, 0]), rows[:, TIME]
        marks[:2] = min(marks[_FIRST], float(times.min())), max(marks[_LAST], float(times.max()))

    def _new_cells(self) -> _kernel.Cells:
        return _kernel.Cells(self._settings, self._width, is_slice=True)

    def _fit(self, rows: Floats, places: Floats) -> None:
        """Staggered fits begin when cells cannot hold a row, with any first rows that are kept."""
        if not self._staggered:
            count, first = self._rows_for_cells(rows[:, X:]), self._first_rows
            if self._taken + count <= _FIRST_ROWS:
                self._first_rows = first = np.concatenate([first, rows[:count]])
            elif len(first):
                self._first_rows = first = first[:0].copy()
            if count == len(rows):
                return
            rows, self._first_rows = np.concatenate([first, rows[count:]]), first[:0].copy()
            places, self._patterns = np.floor(rows[:, TIME] / self._step), set()
            is_inside = (self._newest - SLICES < places) & (places <= self._newest)
            rows, places = rows[is_inside], places[is_inside]
            self._staggered = Staggered(self._settings, self._width)
        self._staggered.add(rows, places)

    def _rows_for_cells(self, features: Floats) -> int:
        """How many of these rows come before one that has a number, or one cell too many."""
        others = np.flatnonzero(((features != 0) & (features != 1)).any(axis=1))
        count = int(others[0]) if len(others) else len(features)
        if 2**self._width > _kernel.CELLS_IN_A_SLICE:
            patterns = (features[:count] * 2.0 ** np.arange(self._width)).sum(axis=1)
            for row in sorted(np.unique(patterns, return_index=True)[1].tolist()):
                self._patterns.add(float(patterns[row]))
                if len(self._patterns) > _kernel.CELLS_IN_A_SLICE:
                    return int(row)
        return count

    def read(self, recoding: Recoding | None = None) -> Reading:
        slices, matrix = self.slices, recoding and recoding.matrix[: recoding.size]
        if not self.n:
            return Plain(self._settings, self._width).read()
        table = cells.Table(slices, self.n)
        table = table if matrix is None else table.recoded(matrix)
        if self._staggered:
            fitted = self._staggered.oldest.read(recoding)
            reading = readings.with_cells(self._settings, fitted, table)
        else:
            reading = cells.read_alone(self._settings, table)
        return reading._replace(slices=slices if matrix is None else replace(slices, matrix=matrix))

    def rows_by_column(self) -> list[float]:
        if self._staggered:
            return self._staggered.oldest.rows_by_column()
        return list((self.slices.parts[:, ROWS] @ self.slices.X).tolist())

    def widen(self, width: int) -> None:
        vars(self).pop("slices", None)
        self._width, self._first_rows = width, padded(self._first_rows, X + width)
        self._closed = replace(self._closed, parts=padded(self._closed.parts, MIXING + 2 * width))
        for each in self._open.values():
            each.widen(width)
        if self._staggered:
            self._staggered.widen(width)

    def dump(self) -> list[Floats]:
        counts = self.late, self.early, self._taken, self._reopened, self._untracked
        head = np.array([*counts, self._newest, self._origin, self._threshold, self._rate])
        marks = np.array([[at, *self._marks[at]] for at in sorted(self._marks)])
        closed, places = self._closed, sorted(self._open)
        return [
            *(head, marks, self._first_rows, np.array(sorted(self._patterns)), np.array(places)),
            *(closed.parts, closed.buckets, closed.bins, closed.ids),
            *(self._open[place].dump() for place in places),
            *(self._staggered.dump() if self._staggered else ()),
        ]

    def load(self, arrays: list[Floats]) -> None:
        head, marks, first_rows, patterns, places, parts, buckets, bins, ids, *rest = arrays
        *counts, self._newest, self._origin, self._threshold, self._rate = head.tolist()
        if not all(0 <= each < 1e18 for each in counts):
            raise ValueError("its counts are impossible")
        self.late, self.early, self._taken, self._reopened, self._untracked = map(int, counts)
        self._marks = {at: each for at, *each in marks.reshape(-1, 4).tolist()}
        self._first_rows = first_rows.reshape(-1, X + self._width)
        self._patterns = set(patterns.tolist())
        parts, bins = parts.reshape(-1, MIXING + 2 * self._width), bins.reshape(-1, 4)
        buckets = buckets.reshape(len(parts), *self._closed.buckets.shape[1:])
        self._closed = Slices(parts, buckets, bins, ids.reshape(-1, 4))
        is_sound = self._reopened < _LATE_ROWS and (self._newest in self._marks or not self._taken)
        if not (is_sound and ((bins[:, 0] >= 0) & (bins[:, 0] < len(parts))).all()):
            raise ValueError("its slices are impossible")
        for place, numbers in zip(places.tolist(), rest[: len(places)], strict=True):
            self._open[place] = self._new_cells()
            self._open[place].load(numbers)
        if rest[len(places) :]:
            self._staggered = Staggered(self._settings, self._width)
            self._staggered.load(rest[len(places) :])
