"""The way of a row into a model with periods: it waits, is fitted exactly, and is folded."""

import math
from copy import deepcopy

import numpy as np

from core.arrays import Flags, Floats
from core.periods.fit import Fit, level_of, unit_of
from core.periods.held import GROUPS, Held
from core.periods.reading import read
from core.periods.rows import BUCKET, EE, ONE, PERIOD, ROWS, WIDTH, YE, YY, E, Y, expand, merged
from core.sandwich import Reading
from core.settings import Settings

BATCH = 1024  # Rows are folded only at multiples of this, so no cut between calls can matter.
KEPT = 384  # This many rows may stay unfolded.
OPEN, OPEN_WITH_CLUSTERS = 32, 6  # A row for a period that has closed starts another like it.
_FAR = 2.5  # A row that is so many kernels away from a quantile has a constant slope.
# These are the priors on the baselines and on the slopes, in units of one event's information.
_FOLDING_PRIORS, _READING_PRIORS = (1.0, 4.0), (1e-4, 0.05)


class Periods:
    def __init__(self, settings: Settings, width: int):
        self._settings, self.size, self.n = settings, width + 1, 0
        self._held = Held(settings, self.size)
        self._rows: Floats = np.empty((0, ONE + self.size))
        self._origin: Floats = np.zeros(self.size)  # It is subtracted from y and each column.
        self._nonzero: Floats = np.zeros(self.size)
        self._forgotten: Floats = np.zeros(self.size)  # This many of those rows have faded away.
        self._kernel = 0.0  # This is the latest half-width of a quantile's kernel.

    @property
    def _remembered(self) -> Floats:
        return self._nonzero - self._forgotten

    def add(
        self,
        X: Floats,
        y: Floats,
        weight: Floats | None,
        exposure: Floats | None,
        bucket: Floats | None,
        period: Floats,
    ) -> None:
        settings, rows = self._settings, np.zeros((len(X), ONE + self.size))
        weight = np.ones(len(X)) if weight is None else weight
        exposure = np.ones(len(X)) if exposure is None else exposure
        if not self.n:
            self._origin[1:] = np.where(X[0] == 1, 0, X[0])
            self._origin[0] = y[0] / exposure[0] if settings.loss == "linear" and exposure[0] else 0
        y = (np.maximum(y, 0) if settings.loss == "logistic" else y) - self._origin[0] * exposure
        rows[:, ROWS], rows[:, E], rows[:, Y] = 1, weight * exposure, y
        if not settings.quantile:
            rows[:, Y] *= weight
            rows[:, YY], rows[:, YE] = rows[:, Y] ** 2, rows[:, Y] * rows[:, E]
        rows[:, EE], rows[:, PERIOD] = rows[:, E] ** 2, period
        rows[:, BUCKET] = 0 if bucket is None else np.floor(bucket)
        rows[:, ONE], rows[:, ONE + 1 :] = 1, X - self._origin[1:]
        self._nonzero += np.r_[len(X), np.count_nonzero(X, axis=0)]
        while len(rows):
            part, rows = np.split(rows, [BATCH - self.n % BATCH])
            self._rows, self.n = np.concatenate([self._rows, part]), self.n + len(part)
            if self.n % BATCH == 0:
                self._merge()
                if len(self._rows) > KEPT:
                    with np.errstate(all="ignore"):
                        self._fold(is_last=False)

    def forget(self, factor: float, growth: float) -> None:
        """Multiply the weights of all rows so far. Counts settle at the rows remembered."""
        if factor == 1:
            return
        self._merge()
        self._held.forget(factor)
        self._forgotten = self._nonzero - self._remembered * factor**0.5
        is_mean = not self._settings.quantile
        self._rows = self._rows.copy()
        self._rows[:, [E, Y] if is_mean else [E]] *= factor
        self._rows[:, [YY, YE, EE] if is_mean else [EE]] *= factor**2

    def read(self) -> Reading:
        closed = deepcopy(self, {id(self._settings): self._settings})
        closed._merge()
        with np.errstate(all="ignore"):
            prior = closed._fold(is_last=True)
            return read(closed._held, self._origin, self._remembered, prior, closed._kernel)

    def rows_by_column(self) -> list[float]:
        return list(self._remembered.tolist())

    def recoded(self, matrix: Floats, indicators: list[bool], size: int) -> "Periods":
        """A copy to be read, with the first `size` of the columns that this matrix gives."""
        other, origin = Periods(self._settings, size - 1), np.r_[1, self._origin[1:]]
        other.n, other._kernel = self.n, self._kernel
        other._origin = np.r_[self._origin[0], (matrix @ origin)[1:size]]
        other._nonzero = np.maximum(matrix @ self._nonzero, 0)[:size]
        other._forgotten = (matrix @ self._forgotten)[:size]
        # A row less the origin has no constant to give, and so the origin stays the same point.
        turn = np.array(matrix[:size])
        turn[1:, 0] = 0
        other._rows = np.column_stack([self._rows[:, :ONE], self._rows[:, ONE:] @ turn.T])
        other._held = self._held.recoded(turn)
        return other

    def widen(self, width: int) -> None:
        more, self.size = width + 1 - self.size, width + 1
        self._held = self._held.recoded(np.eye(self.size)[:, : self.size - more])
        self._rows = np.pad(self._rows, ((0, 0), (0, more)))
        vectors = self._origin, self._nonzero, self._forgotten
        self._origin, self._nonzero, self._forgotten = (np.pad(e, (0, more)) for e in vectors)

    def dump(self) -> Floats:
        self._merge()
        counts = [self.n, len(self._rows), len(self._held["open_ids"]), self._kernel]
        vectors = self._origin, self._nonzero, self._forgotten
        arrays = *vectors, self._rows, *self._held.arrays.values()
        return np.concatenate([counts, *(each.ravel() for each in arrays)])

    def load(self, numbers: Floats, size: int, version: int) -> None:
        n, rows, periods, self._kernel = numbers[:4].tolist()
        if not (0 <= n < 1e18 and 0 <= rows <= KEPT + BATCH and 0 <= periods <= OPEN):
            raise ValueError("its counts are impossible")
        shapes = [
            *[(size,)] * 3,
            (int(rows), ONE + size),
            *self._held.shapes(int(periods)).values(),
        ]
        *arrays, rest = np.split(numbers[4:], np.cumsum(list(map(math.prod, shapes))))
        if len(rest):
            raise ValueError("its length does not match its settings")
        own, held = (found := list(map(np.reshape, arrays, shapes)))[:4], found[4:]
        self._origin, self._nonzero, self._forgotten, self._rows = own
        buckets, is_clustered = self._rows[:, BUCKET], self._settings.covariance == "cluster"
        is_sound = np.isin(buckets, range(GROUPS if is_clustered else 1)).all()
        if not (is_sound and np.isfinite(self._rows[:, PERIOD]).all()):
            raise ValueError("its rows' buckets or periods are impossible")
        self.n, self._held.arrays = int(n), dict(zip(self._held.arrays, held, strict=True))

    def _merge(self) -> None:
        if not self._settings.quantile:
            self._rows = merged(self._rows)

    def _fold(self, *, is_last: bool) -> Floats:
        """Fit, fold what need not be kept, and close old periods. Give the slopes' prior."""
        settings, held, rows = self._settings, self._held, self._rows
        is_exponential = settings.loss in ("logistic", "poisson")
        level, unit = (level_of(held, rows), unit_of(rows)) if is_exponential else (0.0, 0.0)
        places = self._open_periods(level)
        on_baselines, on_slopes = _READING_PRIORS if is_last else _FOLDING_PRIORS
        prior = unit * on_slopes * self._ranges()
        fit, is_new = Fit(held, rows, places), rows[:, WIDTH] == 0
        for _ in range(2 if settings.quantile and not self._kernel else 1):
            if settings.quantile:
                self._choose_kernel(is_new, fit.predictors(held["open_baselines"], held["slopes"]))
            fit.solve(level, unit * on_baselines, prior)
        predictors = fit.predictors(held["open_baselines"], held["slopes"])

        limit = OPEN_WITH_CLUSTERS if settings.covariance == "cluster" else OPEN
        held["open_uses"][places[is_new | (not settings.quantile)]] = self.n
        newest = np.lexsort((held["open_ids"], held["open_uses"]))[::-1][: limit * (not is_last)]
        closing = ~np.isin(np.arange(len(held["open_ids"])), newest)
        folding = ~self._worth_keeping(predictors) | closing[places]
        held.fold(
            rows[folding], places[folding], expand(settings, rows[folding], predictors[folding])
        )
        held.close(closing)
        self._rows = rows[~folding]
        return prior

    def _open_periods(self, level: float) -> np.ndarray:
        """Give each row's place among the open periods, and each new one a rough baseline."""
        settings, held, rows = self._settings, self._held, self._rows
        ids = np.setdiff1d(rows[:, PERIOD], held["open_ids"])
        baselines = np.full(len(ids), level)
        if settings.quantile:
            rests = rows[:, Y] - np.einsum("ij,j->i", rows[:, ONE:], held["slopes"])
            baselines[:] = [
                np.quantile(rests[rows[:, PERIOD] == e], settings.quantile) for e in ids
            ]
        elif level and len(rows):
            baselines -= np.einsum("ij,j->i", rows[:, ONE:], held["slopes"]).mean()
        held.open(ids, baselines)
        order = np.argsort(held["open_ids"])
        return order[np.searchsorted(held["open_ids"], rows[:, PERIOD], sorter=order)]

    def _ranges(self) -> Floats:
        """The square of a typical difference in each column, which is 1 for an arm."""
        Z = self._rows[:, ONE:]
        if not len(Z):
            return np.zeros(self.size)
        is_binary = np.isin(Z + self._origin, (0, 1)).all(axis=0)
        return np.where(is_binary, 1, Z.var(axis=0)) * (np.arange(self.size) > 0)

    def _choose_kernel(self, is_new: Flags, predictors: Floats) -> None:
        """The kernel holds most of the tail at first, narrows slowly, and spans a rounding step."""
        quantile, targets = self._settings.quantile or 0.5, self._rows[is_new, Y]
        if len(targets) >= BATCH // 2 or (len(targets) and self.n < BATCH):
            tail = min(quantile, 1 - quantile)
            reach = max(
                0.7 * tail * min(1.0, 100 / (tail * (self.n - self._forgotten[0]))) ** 0.2,
                6 / len(targets),
            )
            low, high = np.quantile(
                targets - predictors[is_new], np.clip([quantile - reach, quantile + reach], 0, 1)
            )
            steps = np.diff(np.unique(targets))
            step = steps.min() if 0 < len(steps) < len(targets) / 2 else 0
            width = max((high - low) / 2, step, 1e-9 * np.abs(targets).max(), 1e-300)
            self._kernel = float(math.sqrt(width * self._kernel) if self.n > BATCH else width)
        self._rows[is_new, WIDTH] = self._kernel

    def _worth_keeping(self, predictors: Floats) -> Flags:
        """The newest of a quantile's rows that the fit may yet pass (Portnoy and Koenker, 1997)."""
        quantile, rows = self._settings.quantile, self._rows
        if not quantile:
            return np.zeros(len(rows), bool)
        gaps = (rows[:, Y] - predictors) / rows[:, WIDTH]
        is_near = (np.abs(gaps) < _FAR) | ((gaps > 0) == (quantile > 0.5)) & (
            abs(quantile - 0.5) > 0.4
        )
        return np.asarray(is_near & (np.cumsum(is_near[::-1])[::-1] <= KEPT))
