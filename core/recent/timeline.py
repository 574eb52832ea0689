"""A row's way into a model that forgets by time: past the clock, to a window or a fading fit."""

from functools import cached_property

import numpy as np

from core import _kernel
from core.arrays import Floats
from core.recent.fading import Fading
from core.recent.rows import TIME, X, padded, stacked
from core.recent.slices import SLICES
from core.recent.window import Window
from core.sandwich import Reading, Recoding
from core.settings import Settings


class Timeline:
    def __init__(self, settings: Settings, width: int):
        span = settings.window_seconds or settings.half_life_seconds or 1
        self._settings, self._clock = settings, _kernel.Clock(span, span / SLICES)
        self._held: Floats = np.empty((0, X + width))  # The clock has not yet believed these rows.
        self.memory = (Window if settings.window else Fading)(settings, width, span / SLICES)

    @property
    def n(self) -> int:
        """How many rows it was given, including those that no longer count."""
        return self._clock.arrived

    @property
    def early(self) -> int:
        """How many rows were left out, or are still held back, for being dated too far ahead."""
        return self.seen.memory.early + len(self.seen._held)

    def add(
        self,
        X: Floats,
        y: Floats,
        weight: Floats | None,
        exposure: Floats | None,
        bucket: Floats | None,
        time: Floats | None,
    ) -> None:
        rows = stacked(X, y, weight, exposure, bucket, time)
        order, nows, held = self._clock.take(rows[:, TIME])
        if held or len(self._held) or (order[1:] < order[:-1]).any():
            rows = np.concatenate([self._held, rows])
            rows, self._held = rows[order], rows[held]
        self.memory.add(rows, nows)
        vars(self).pop("_presumed", None)

    @property
    def seen(self) -> "Timeline":
        """The state to read. After a gap it includes rows that the clock still holds back."""
        return self._presumed or self

    @cached_property
    def _presumed(self) -> "Timeline | None":
        if (now := self._clock.presumed()) == self._clock.now:
            return None
        other = Timeline(self._settings, self._held.shape[1] - X)
        other.load(self.dump())
        order, nows, held = other._clock.move_to(now)
        other.memory.add(self._held[order], nows)
        other._held = self._held[held]
        return other

    def read(self, recoding: Recoding | None = None) -> Reading:
        return self.seen.memory.read(recoding)

    def rows_by_column(self) -> list[float]:
        return self.seen.memory.rows_by_column()

    def widen(self, width: int) -> None:
        self._held = padded(self._held, X + width)
        self.memory.widen(width)
        vars(self).pop("_presumed", None)

    def dump(self) -> list[Floats]:
        """These are copies, each with one dimension."""
        arrays = self._clock.dump(), self._held, *self.memory.dump()
        return [each.astype(float).ravel() for each in arrays]

    def load(self, arrays: list[Floats], version: int = 3) -> None:
        clock, held, *rest = arrays
        self._clock.load(clock)
        self._held = held.reshape(self._clock.held, self._held.shape[1])
        if not np.isfinite(held).all():
            raise ValueError("its rows are not finite")
        self.memory.load(rest)
