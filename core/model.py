"""A regression model that is updated row by row."""

import math
from typing import Any, Unpack

from numpy.typing import ArrayLike

from core import _kernel, encoding
from core.arrays import Floats, as_floats
from core.estimator import Estimator, RowError
from core.keywords import ModelKeywords
from core.settings import Loss, Settings


class Model(Estimator):
    """Coefficients and their confidence intervals, in memory that does not grow with the rows.

    The keywords are the fields of `Settings`. The state depends on the rows and their order
    alone: not on how they were cut into calls, nor on when it was read, saved or loaded.

    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(5000, 1))
    >>> model = Model()
    >>> model.update(X, 1 + 2 * X[:, 0] + rng.normal(size=5000))
    >>> model.result().estimate.round(1)
    array([1., 2.])
    """

    _MAGIC = b"SCIM"
    _state: _kernel.Newton | _kernel.Asgd | None

    def __init__(self, loss: Loss = "linear", **settings: Unpack[ModelKeywords]):
        super().__init__(Settings(loss=loss, **dict[str, Any](settings)))

    def update(self, X: ArrayLike, y: ArrayLike, weight: ArrayLike | None = None) -> None:
        """Apply rows, or raise ValueError and apply none. X has no columns for the mean model.

        A weight multiplies its row's loss; the row is still one observation.
        """
        rows, targets = as_floats(X, "X"), as_floats(y, "y")
        if rows.ndim != 2:
            raise ValueError(f"X must have the shape (rows, columns), not {rows.shape}")
        if targets.shape != rows.shape[:1]:
            raise ValueError(f"y has the shape {targets.shape}, but X has {len(rows)} rows")
        if self._width not in (None, rows.shape[1]):
            raise ValueError(f"X has {rows.shape[1]} columns, but the model has {self._width}")
        weights = None if weight is None else as_floats(weight, "weight")
        if weights is not None and weights.ndim == 0:
            weights = weights.repeat(len(rows))
        if weights is not None and weights.shape != targets.shape:
            raise ValueError(f"weight has the shape {weights.shape}, but X has {len(rows)} rows")
        check_rows(self._settings, rows, targets, weights)
        if weights is not None and not weights.all():
            rows, targets, weights = (part[weights > 0] for part in (rows, targets, weights))
        if not len(rows):
            return
        state = self._state or self._widen(rows.shape[1])
        for part in self._stretches(len(rows)):
            state.add(rows[part], targets[part], None if weights is None else weights[part])

    def add_columns(self, count: int = 1) -> None:
        """Append columns that were zero in every row so far, such as a new category's."""
        if self._state is None or self._width is None or count < 0:
            raise ValueError("add_columns takes a count of at least 0, after the first update")
        self._widen(self._width + count)

    def _widen(self, width: int) -> _kernel.Newton | _kernel.Asgd:
        if self._state is None:
            self._check_lists(width + self._settings.intercept)
            self._state = self._new_state(width)
        elif width != self._width:
            wider = self._new_state(width)
            wider.load(self._state.dump(), self._state.size, encoding.VERSION)
            self._release()
            self._state = wider
        self._width = width
        return self._state

    def _release(self) -> None:
        if isinstance(state := self.__dict__.get("_state"), _kernel.Newton):
            state.release()

    __del__ = _release

    def _check_lists(self, size: int) -> None:
        for name in ("start", "tolerance"):
            given = getattr(self._settings, name)
            if isinstance(given, tuple) and len(given) != size:
                raise ValueError(f"{name} has {len(given)} numbers for {size} coefficients")

    def _new_state(self, width: int) -> _kernel.Newton | _kernel.Asgd:
        settings = self._settings
        if width > settings.column_limit:
            raise ValueError(f"{width} columns are more than the limit of {settings.column_limit}")
        if width == 0 and not settings.intercept:
            raise ValueError("a model with no features needs an intercept")
        method = _kernel.Newton if settings.method == "newton" else _kernel.Asgd
        return method(settings, _kernel.LOSSES[settings.loss](settings), width)


def check_rows(settings: Settings, X: Floats, y: Floats | None, weight: Floats | None) -> None:
    """Raise RowError for the first value that a model with these settings cannot use."""
    loss = _kernel.LOSSES[settings.loss](settings)
    found = loss.first_bad_row(X, y, weight)
    if found is None:
        return
    row, place = found
    column = X[:, place] if isinstance(place, int) else y if place == "y" else weight
    assert column is not None
    value = float(column[row])
    if not math.isfinite(value):
        rule = "it must be a finite number"
    elif place == "weight":
        rule = f"it must be 0, or from {1 / _kernel.LARGEST_WEIGHT:g} to {_kernel.LARGEST_WEIGHT:g}"
    elif abs(value) > _kernel.LARGEST_VALUE:
        rule = f"the limit is {_kernel.LARGEST_VALUE:g} either side of zero"
    else:
        rule = loss.target_rule
    raise RowError(row, place, f"is {value:g}: {rule}")
