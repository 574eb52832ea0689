"""Intervals from the iterates of someone else's optimiser."""

from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from core import _kernel, readings
from core.arrays import Floats, as_floats
from core.estimator import Estimator
from core.keywords import IterateKeywords
from core.model import check_rows
from core.sandwich import Reading
from core.settings import Settings

# The settings that concern data and gradients, which an iterate stream has not.
ROW_SETTINGS = (
    "loss",
    "quantile",
    "method",
    "intercept",
    "half_life",
    "window",
    "period",
    "step",
    "start",
)


class Iterates(Estimator):
    """The average of SGD iterates and its intervals. It needs no loss, gradient or data.

    The optimiser's steps must shrink like i^-alpha; give that alpha as `step_power`, since the
    batches follow from it. The other keywords are those of `Settings` that concern no rows.

    >>> path = Iterates()
    >>> path.update([[1.0, 4.0], [3.0, 0.0]])
    >>> path.result().estimate
    array([2., 2.])
    """

    _MAGIC = b"SCII"
    _state: _kernel.Path | None

    def __init__(self, **settings: Unpack[IterateKeywords]):
        if unused := [name for name in ROW_SETTINGS if name in settings]:
            raise ValueError(f"{', '.join(unused)} has no meaning for iterates")
        if settings.get("covariance") == "plug-in":
            raise ValueError("covariance='plug-in' needs gradients, which iterates do not give")
        super().__init__(Settings(method="asgd", intercept=False, **dict[str, Any](settings)))

    def update(self, iterates: ArrayLike) -> None:
        """Add one iterate, or a matrix with one in each row. On ValueError none is added."""
        rows = np.ascontiguousarray(np.atleast_2d(as_floats(iterates, "the iterates")))
        if rows.ndim != 2:
            raise ValueError(f"iterates must be a vector or a matrix, not of shape {rows.shape}")
        if self._width not in (None, rows.shape[1]):
            raise ValueError(f"the iterate has {rows.shape[1]} entries, not {self._width}")
        check_rows(self._settings, rows, None, None)
        if not len(rows):
            return
        if self._state is None:
            self._state, self._width = self._new_state(rows.shape[1]), rows.shape[1]
        for part in self._stretches(len(rows)):
            self._state.add_iterates(rows[part])

    def _new_state(self, width: int) -> _kernel.Path:
        limit = self._settings.column_limit
        if not 1 <= width <= limit:
            raise ValueError(f"an iterate must have 1 to {limit} entries, not {width}")
        return _kernel.Path(self._settings, width)

    def _read(self) -> Reading:
        return readings.read(self._settings, self._state)

    def _dump(self) -> list[Floats]:
        return [self._state.dump()] if self._state else []

    def _load(self, width: int, arrays: list[Floats], version: int) -> None:
        (numbers,) = arrays
        self._state, self._width = self._new_state(width), width
        self._state.load(numbers, width, version)
