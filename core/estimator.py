"""What `Model` and `Iterates` share: reading, checks at fixed row counts, and storage."""

from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar, Self

from core import _kernel, encoding, later_data, stopping
from core.arrays import Floats
from core.plain import Plain
from core.recent import Timeline
from core.result import Result
from core.sandwich import Reading
from core.settings import REPORTING, Settings


class RowError(ValueError):
    """A row that cannot be used. None of the call's rows were applied."""

    def __init__(self, row: int, place: int | str, problem: str):
        name = f"column {place}" if isinstance(place, int) else place
        super().__init__(f"row {row}: {name} {problem}")
        self.row, self.place, self.problem = row, place, problem


class Estimator:
    _MAGIC: ClassVar[bytes]

    def __init__(self, settings: Settings):
        self._settings = settings
        self._width: int | None = None
        self._state: _kernel.Path | Plain | Timeline | None = None
        self._stopped_at: int | None = None
        self._memory: list[float] = []
        self._columns: list[str] | None = None  # a data frame's names, which are not stored
        # Outcomes of the later-data checks since this object was made or loaded. They depend on
        # the level, which is no part of the fit, so they are not stored.
        self.checks = self.hits = 0

    @property
    def settings(self) -> Settings:
        return self._settings

    @property
    def n(self) -> int:
        return self._given

    @property
    def _given(self) -> int:
        """This counts the rows that a window has dropped, too."""
        return 0 if self._state is None else self._state.n

    @property
    def frozen(self) -> bool:
        """Whether the stopping rule was met under `freeze`, so that rows are now ignored."""
        return self._settings.freeze and self._stopped_at is not None

    def result(self) -> Result:
        return Result(self._settings, self.n, self._read(), self._stopped_at, self._columns)

    def report_with(self, **settings: object) -> None:
        """Change `level`, `always_valid` or `tightest_at`. The fit is not affected."""
        if fitting := settings.keys() - set(REPORTING):
            raise ValueError(f"{', '.join(sorted(fitting))} cannot change once a model is made")
        self._settings = replace(self._settings, **settings)  # type: ignore[arg-type]

    def to_bytes(self) -> bytes:
        return encoding.encode(
            self._MAGIC, self._settings, self._width, self._stopped_at, self._memory, self._dump()
        )

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        settings, width, stopped_at, memory, arrays, version = encoding.decode(cls._MAGIC, data)
        estimator = cls._with_settings(settings)
        estimator._stopped_at, estimator._memory = stopped_at, memory
        if width is not None:
            try:
                estimator._load(width, arrays, version)
            except ValueError as error:
                raise encoding.StateError(f"the state is damaged: {error}") from None
        return estimator

    @classmethod
    def _with_settings(cls, settings: Settings) -> Self:
        """Make an estimator without checking the settings again, which is many times faster."""
        estimator = cls.__new__(cls)
        Estimator.__init__(estimator, settings)
        return estimator

    def __reduce__(self) -> tuple[object, tuple[bytes]]:
        return type(self).from_bytes, (self.to_bytes(),)

    def _compact(self) -> int | None:
        return self._state.compact() if isinstance(self._state, Plain) else None

    def _read(self) -> Reading:
        raise NotImplementedError

    def _read_for_check(self) -> tuple[Reading, float]:
        """The reading for the later-data check, and the factor by which a row fades older ones."""
        return self._read(), 1

    def _dump(self) -> list[Floats]:
        raise NotImplementedError

    def _load(self, width: int, arrays: list[Floats], version: int) -> None:
        raise NotImplementedError

    def _stretches(self, rows: int) -> Iterator[slice]:
        """Cut the rows where a check is due, and run it once the caller has applied them."""
        settings, start = self._settings, 0
        while start < rows and not self.frozen:
            n = self._given
            check = look = later_data.next_check(settings, n)
            watching = settings.stop and self._stopped_at is None
            if watching:
                look = stopping.next_look(n)
            count = min(rows - start, check - n, look - n)
            yield slice(start, start + count)
            start, n = start + count, n + count
            if n not in (check, look):
                continue
            if n == check:
                reading, decay = self._read_for_check()
                hits = later_data.score(settings, n, self._memory, reading, decay)
                self.checks, self.hits = self.checks + len(hits), self.hits + sum(hits)
                self._memory = later_data.remember(reading)
            if watching and n == look and stopping.is_met(settings, n, self._read()):
                self._stopped_at = n
