"""A regression model that is updated row by row."""

import math
from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from core import _kernel, gates, later_data, lifts, readings
from core.arrays import Flags, Floats, as_floats, as_table
from core.clusters import buckets_of
from core.estimator import Estimator, RowError
from core.keywords import ModelKeywords
from core.plain import Plain
from core.recent import Fading, Timeline, Window
from core.result import Result, check_levels
from core.sandwich import Reading, Recoding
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
    _state: Plain | Timeline | None

    def __init__(self, loss: Loss = "linear", **settings: Unpack[ModelKeywords]):
        super().__init__(Settings(loss=loss, **dict[str, Any](settings)))

    @property
    def n(self) -> int:
        """The rows that count. With a `window`, those are the rows in it."""
        if isinstance(state := self._state, Plain):
            return state.n
        return state.seen.memory.n if state else 0

    @property
    def late(self) -> int:
        """How many rows were left out as older than the `window`, or than 30 half-lives."""
        return memory.late if (memory := self._memory_by_time) else 0

    @property
    def early(self) -> int:
        """How many rows were left out as dated far ahead of all the others."""
        return self._state.early if isinstance(self._state, Timeline) else 0

    @property
    def _is_staggered(self) -> bool:
        memory = self._state.memory if isinstance(self._state, Timeline) else None
        return isinstance(memory, Window) and memory.is_staggered

    @property
    def _memory_by_time(self) -> Window | Fading | None:
        return self._state.seen.memory if isinstance(self._state, Timeline) else None

    def gate(
        self, levels: Sequence[int], *, worse: gates.Worse, margin: float = 0
    ) -> gates.Verdict:
        """Whether some level is surely worse than the reference, by over this share of it.

        It is "fail" if so, "pass" if each level is surely not, "no_data" if the reference or
        all the levels have no rows, and otherwise "undecided". `levels` are positions, as for
        `Result.lift`. It may be asked at any time. Rows must get their levels at random, though
        the shares may move if there is a `window` or a `period`.

        >>> rng = np.random.default_rng(0)
        >>> canary = rng.random((6000, 1)) < 0.1
        >>> model = Model(window="15m")
        >>> ms = rng.lognormal(4, 0.5, 6000) * (1 + 0.3 * canary[:, 0])
        >>> model.update(canary, ms, time=np.arange(6000) / 10)
        >>> model.gate([1], worse="higher", margin=0.05)
        'fail'
        """
        question, settings = gates.Question(worse, margin), self._settings
        gates.check(settings)
        if not self._given:
            return "no_data"
        check_levels(levels, (self._width or 0) + 1)
        names = [""] * (len(levels) + 1)
        if isinstance(memory := self._memory_by_time, Window):
            return gates.of_window(settings, memory.slices, question, list(levels), names).verdict
        result = self.result()
        maps = lifts.maps_of(levels, result._reading)
        counts = [self._rows_by_column()[j] for j in levels]
        return gates.of_all_rows(
            result, question, maps, [self.n - sum(counts), *counts], names
        ).verdict

    def update(
        self,
        X: ArrayLike,
        y: ArrayLike,
        weight: ArrayLike | None = None,
        *,
        cluster: object = None,
        exposure: ArrayLike | None = None,
        time: ArrayLike | None = None,
    ) -> None:
        """Apply rows, or raise ValueError and apply none. X has no columns for the mean model.

        A weight multiplies its row's loss; the row is still one observation. An exposure multiplies
        its expected target. `cluster` has the rows' ids, as integers or strings. `time` is in
        seconds since 1970, and is needed if `window`, `half_life` or `period` is a length of time.
        """
        (rows, columns), targets = as_table(X, self._columns), as_floats(y, "y")
        if targets.shape != rows.shape[:1]:
            raise ValueError(f"y has the shape {targets.shape}, but X has {len(rows)} rows")
        weights = _for_each_row(weight, "weight", len(rows))
        exposures = _for_each_row(exposure, "exposure", len(rows))
        buckets, times = self._buckets(cluster, len(rows)), _for_each_row(time, "time", len(rows))
        if self._add(rows, targets, weights, exposures, buckets, times):
            self._columns = columns

    def _add(
        self,
        X: Floats,
        y: Floats,
        weight: Floats | None = None,
        exposure: Floats | None = None,
        bucket: Floats | None = None,
        time: Floats | None = None,
    ) -> int:
        """`update` for arrays of doubles of the right shapes. Return how many rows had weight."""
        settings, (count, width) = self._settings, X.shape
        if self._width != width and self._width is not None:
            raise ValueError(f"X has {width} columns, but the model has {self._width}")
        check_rows(settings, X, y, weight, exposure)
        time = check_times(settings, time) if settings.timed_by else None
        columns: list[Any] = [X, y, weight, exposure, bucket, time]
        if weight is not None and not weight.all():
            columns = _at(columns, weight > 0)
            count = len(columns[0])
        if not count:
            return 0
        state = self._state or self._widen(width)
        if settings.stop or state.n + count >= later_data.next_check(settings, state.n):
            for part in self._stretches(count):
                state.add(*_at(columns, part))
        else:  # Most calls need no check, and so no cut.
            state.add(*columns)
        return int(count)

    def _read(self) -> Reading:
        return self._state.read() if self._state else readings.read(self._settings, None)

    def _read_for_check(self) -> tuple[Reading, float]:
        if isinstance(self._state, Plain):
            decay = 0.5 ** (1 / (self._settings.half_life_rows or math.inf))
            return readings.read(self._settings, self._state.method), decay
        memory = self._memory_by_time
        assert isinstance(memory, Fading)
        return memory.read_method(), 1 / memory.growth

    def _dump(self) -> list[Floats]:
        return self._state.dump() if self._state else []

    def _load(self, width: int, arrays: list[Floats], version: int) -> None:
        self._state, self._width = self._new_state(width), width
        self._state.load(arrays, version)

    def _buckets(self, cluster: object, rows: int) -> Floats | None:
        if self._settings.covariance != "cluster":
            if cluster is not None:
                raise ValueError("cluster needs a model made with covariance='cluster'")
            return None
        if cluster is None:
            raise ValueError("covariance='cluster' needs each row's id, given as cluster")
        return _for_each_row(buckets_of(cluster, rows), "cluster", rows)

    def add_columns(self, count: int = 1) -> None:
        """Append columns that were zero in every row so far, such as a new category's."""
        if self._state is None or self._width is None or count < 0:
            raise ValueError("add_columns takes a count of at least 0, after the first update")
        self._widen(self._width + count)

    def _rows_by_column(self) -> list[float]:
        """How many rows there are, and then how many are not zero in each column."""
        return self._state.rows_by_column() if self._state else [0]

    def _recoded_result(self, recoding: Recoding) -> Result:
        """The result for other columns. The model must have rows, and not be diagonal."""
        assert self._state is not None
        return Result(self._settings, self.n, self._state.read(recoding), self._stopped_at)

    def _withheld_result(self, status: str) -> Result:
        reading = self._read()
        reading = reading._replace(statuses=[status] * len(reading.statuses))
        return Result(self._settings, self.n, reading, self._stopped_at)

    def _widen(self, width: int) -> Plain | Timeline:
        if self._state is None:
            self._check_lists(width + self._settings.intercept)
            self._state = self._new_state(width)
        elif width != self._width:
            self._check_width(width)
            self._state.widen(width)
        self._width = width
        return self._state

    def _check_lists(self, size: int) -> None:
        for name in ("start", "tolerance"):
            given = getattr(self._settings, name)
            if isinstance(given, tuple) and len(given) != size:
                raise ValueError(f"{name} has {len(given)} numbers for {size} coefficients")

    def _check_width(self, width: int) -> None:
        if width > (limit := self._settings.column_limit):
            raise ValueError(f"{width} columns are more than the limit of {limit}")
        if width == 0 and not self._settings.intercept:
            raise ValueError("a model with no features needs an intercept")

    def _new_state(self, width: int) -> Plain | Timeline:
        self._check_width(width)
        return (Timeline if self._settings.forgets_by_time else Plain)(self._settings, width)


def check_rows(
    settings: Settings,
    X: Floats,
    y: Floats | None,
    weight: Floats | None,
    exposure: Floats | None = None,
) -> None:
    """Raise RowError for the first value that a model with these settings cannot use."""
    loss = _kernel.LOSSES[settings.loss](settings)
    if exposure is not None:
        check_exposure(settings)
    found = loss.first_bad_row(X, y, weight, exposure)
    if found is None:
        return
    row, place = found
    named = {"y": y, "weight": weight, "exposure": exposure}
    column = X[:, place] if isinstance(place, int) else named[place]
    assert column is not None
    value = float(column[row])
    if not math.isfinite(value):
        rule = "it must be a finite number"
    elif place in ("weight", "exposure"):
        rule = f"it must be 0, or from {1 / _kernel.LARGEST_WEIGHT:g} to {_kernel.LARGEST_WEIGHT:g}"
    elif abs(value) > _kernel.LARGEST_VALUE:
        rule = f"the limit is {_kernel.LARGEST_VALUE:g} either side of zero"
    else:
        rule = loss.target_rule if exposure is None else str(loss.exposed_rule)
    raise RowError(row, place, f"is {value:g}: {rule}")


def check_times(settings: Settings, time: Floats | None) -> Floats:
    if time is None:
        name = settings.timed_by or ""
        raise ValueError(f"{name}={getattr(settings, name)!r} needs each row's time, given as time")
    if len(bad := np.flatnonzero(~(np.abs(time) < 1e11))):
        raise RowError(int(bad[0]), "time", f"is {time[bad[0]]:g}: it must be seconds since 1970")
    return time


def check_exposure(settings: Settings) -> None:
    if settings.method != "newton":
        raise ValueError("exposure needs method='newton'")
    if _kernel.LOSSES[settings.loss].exposed_rule is None:
        raise ValueError(f"exposure multiplies a mean, and loss={settings.loss!r} fits none")


def _for_each_row(values: ArrayLike | None, name: str, rows: int) -> Floats | None:
    if values is None:
        return None
    column = as_floats(values, name)
    if column.shape not in ((), (rows,)):
        raise ValueError(f"{name} has the shape {column.shape}, but X has {rows} rows")
    return column if column.ndim else column.repeat(rows)


def _at(columns: list[Any], rows: slice | Flags) -> list[Any]:
    return [None if column is None else column[rows] for column in columns]
