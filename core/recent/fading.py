"""A fit whose rows lose half their weight in each half-life of their own time."""

import math

import numpy as np

from core import readings
from core.arrays import Floats
from core.plain import Plain
from core.recent.rows import TIME, columns, runs
from core.recent.slices import SLICES
from core.sandwich import Reading, Recoding
from core.settings import Settings

_FORGOTTEN = 30  # After so many half-lives, a row has a billionth of its weight, and is left out.


class Fading:
    """At each step of the clock the fit is scaled down. Between steps, rows weigh a little more."""

    def __init__(self, settings: Settings, width: int, step: float):
        self._settings, self._width, self._step = settings, width, step
        self._fit, self._place = Plain(settings, width), -math.inf  # That is in steps since 1970.
        self.n = self.late = self.early = 0
        # The rows that have faded away and the half-lives still remembered give the rows' rate.
        self._faded = self._half_lives = 0.0
        self.times: list[float] = []  # These are the earliest and the latest time of its rows.
        self.growth = 1.0  # Lately, each row has outweighed the one before it by this much.
        self._forget(1)

    @property
    def share_left_out(self) -> float:
        return (self.late + self.early) / max(1, self.n + self.late + self.early)

    def add(self, rows: Floats, nows: Floats) -> None:
        for place, run in runs(np.floor(nows / self._step)):
            if place != self._place:
                self._move(place)
            ages = (place - rows[run, TIME] / self._step) / SLICES
            is_late, is_early = ages > _FORGOTTEN, rows[run, TIME] > nows[run]
            self.late, self.early = self.late + int(is_late.sum()), self.early + int(is_early.sum())
            if len(kept := rows[run][~(is_late | is_early)]):
                self._fit.add(*columns(kept), _halved(ages[~(is_late | is_early)]))
                self.n, times = self.n + len(kept), np.r_[self.times, kept[:, TIME]]
                self.times = [float(times.min()), float(times.max())]

    def _move(self, place: float) -> None:
        passed, self._place = (place - self._place) / SLICES, place
        if not 0 < passed <= _FORGOTTEN:
            self._fit, self._faded, self._half_lives = Plain(self._settings, self._width), 0, 0
            self.times, self.growth = [], 1
            self._forget(1)
            return
        factor = 0.5**passed
        self._half_lives = self._half_lives * factor + (1 - factor) / math.log(2)
        remembered = (self._fit.n - self._faded) * factor
        self._faded = self._fit.n - remembered
        self.growth = 2 ** min(self._half_lives / max(remembered, 1e-9), 0.1)
        self._forget(factor)

    def _forget(self, factor: float) -> None:
        self._fit.forget(factor, max(self.growth, 1 + 1e-15))

    def read(self, recoding: Recoding | None = None) -> Reading:
        return self._fit.read(recoding)

    def read_method(self) -> Reading:
        return readings.read(self._settings, self._fit.method)

    def rows_by_column(self) -> list[float]:
        return self._fit.rows_by_column()

    def widen(self, width: int) -> None:
        self._width = width
        self._fit.widen(width)
        self._forget(1)

    def dump(self) -> list[Floats]:
        counts = self.n, self.late, self.early
        head = np.array([*counts, self._place, self._faded, self._half_lives, self.growth])
        return [head, np.array(self.times), *self._fit.dump()]

    def load(self, arrays: list[Floats]) -> None:
        head, times, *fit = arrays
        *counts, self._place, self._faded, self._half_lives, self.growth = head.tolist()
        if not (all(0 <= each < 1e18 for each in counts) and 1 <= self.growth < 2):
            raise ValueError("its counts are impossible")
        self.n, self.late, self.early = map(int, counts)
        self.times = times.tolist()
        self._fit.load(fit)
        self._forget(1)


def _halved(times: Floats) -> Floats:
    """0.5 ** times, by a series, as the last bits of NumPy's power depend on the processor."""
    whole = np.rint(times)
    power, series = (whole - times) * math.log(2), np.ones(len(times))
    for order in range(12, 0, -1):
        series = 1 + series * power / order
    return np.asarray(np.ldexp(series, -whole.astype(int)))
