"""The fit of all the rows that it is given: a method's state, and beside it any cells."""

import numpy as np

from core import _kernel, cells, encoding, readings
from core.arrays import Floats
from core.periods import Periods
from core.sandwich import Reading, Recoding
from core.settings import Settings

Method = _kernel.Newton | _kernel.Asgd | Periods


class Plain:
    def __init__(self, settings: Settings, width: int):
        self._settings, self._width, self.n = settings, width, 0
        self.method = _new_method(settings, width)
        self._cells: _kernel.Cells | None = None  # There are none unless some column may be an arm.

    def __del__(self) -> None:
        if isinstance(method := getattr(self, "method", None), _kernel.Newton):
            method.release()

    def add(
        self,
        X: Floats,
        y: Floats,
        weight: Floats | None,
        exposure: Floats | None,
        bucket: Floats | None,
        time: Floats | None,
        fading: Floats | None = None,
    ) -> None:
        settings, method = self._settings, self.method
        if not self.n and (not self._width or {0, 1} & set(X[0].tolist())):
            self._widen_cells(0)  # Otherwise no column can be an arm.
        faded = weight if fading is None or weight is None else weight * fading
        if self._cells:
            self._cells.add(X, y, faded, exposure, bucket)
            self._cells = self._cells if self._cells.is_useful else None
        if isinstance(method, _kernel.Newton):
            method.add(X, y, weight, exposure, bucket, fading)
        elif isinstance(method, Periods):
            places = np.arange(self.n, self.n + len(X))
            length = settings.period_seconds or float(settings.period or 1)
            periods = (time if settings.period_seconds and time is not None else places) / length
            method.add(X, y, faded, exposure, bucket, np.floor(periods))
        else:
            method.add(X, y, weight)
        self.n = method.n

    def forget(self, factor: float, growth: float) -> None:
        """Multiply the weights of all rows so far. Lately each was `growth` times the last."""
        assert not isinstance(self.method, _kernel.Asgd)
        self.method.forget(factor, growth)
        if self._cells and factor != 1:
            self._cells.forget(factor)

    def compact(self) -> int | None:
        """Free `newton`'s working memory, and return the rough size in bytes of rows and cells."""
        if not isinstance(self.method, _kernel.Newton):
            return None
        cells = (70_000 if self._settings.quantile else 15_000) if self._cells else 0
        return self.method.compact() + cells

    def read(self, recoding: Recoding | None = None) -> Reading:
        """With a recoding, there must be rows and a full matrix."""
        settings = self._settings
        if recoding:
            reading = readings.read_recoded(settings, self.method, recoding)
        else:
            reading = readings.read(settings, self.method)
        if not (self._cells and self._cells.n):
            return reading
        table = cells.Table(self._cells, self.n)
        if recoding:
            table = table.recoded(recoding.matrix[: recoding.size])
        return readings.with_cells(settings, reading, table)

    def rows_by_column(self) -> list[float]:
        """How many rows there are, and then how many are not zero in each column."""
        if isinstance(self.method, _kernel.Asgd):
            return [self.n, *self.method.columns()[2][int(self._settings.intercept) :].tolist()]
        return self.method.rows_by_column()

    def widen(self, width: int) -> None:
        old, known, self._width = self.method, self._width, width
        if isinstance(old, Periods):
            old.widen(width)
        else:
            self.method = _new_method(self._settings, width)
            self.method.load(old.dump(), old.size, encoding.VERSION)
            if isinstance(old, _kernel.Newton):
                old.release()
        if self.n:
            self._widen_cells(known)

    def _widen_cells(self, known: int) -> None:
        """A new column may be the first arm of a model whose `known` columns are all numeric."""
        settings, width = self._settings, self._width
        has_none = settings.half_life_rows or settings.window  # A window has its cells by slice.
        if has_none or settings.method != "newton" or width > _kernel.WIDEST:
            self._cells = None
        elif self._cells:
            self._cells.widen(width)
        else:
            self._cells = _kernel.Cells(settings, width, known)

    def dump(self) -> list[Floats]:
        """The method's numbers, and then those of any cells."""
        if self._cells and self._cells.n:
            return [self.method.dump(), self._cells.dump()]
        return [self.method.dump()]

    def load(self, arrays: list[Floats], version: int = encoding.VERSION) -> None:
        if not 1 <= len(arrays) <= 1 + (self._width <= _kernel.WIDEST):
            raise ValueError("its length does not match its settings")
        self.method.load(arrays[0], self.method.size, version)
        if len(arrays) > 1:
            self._cells = _kernel.Cells(self._settings, self._width)
            self._cells.load(arrays[1])
        self.n = self.method.n


def _new_method(settings: Settings, width: int) -> Method:
    if settings.period:
        return Periods(settings, width)
    method = _kernel.Newton if settings.method == "newton" else _kernel.Asgd
    return method(settings, _kernel.LOSSES[settings.loss](settings), width)
