"""What a method knows about the coefficients, and about sums of them."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from core.arrays import Floats

if TYPE_CHECKING:
    from core.cells import Table
    from core.recent import Slices

_SLIGHT = 0.002  # A jump whose square is under this share of the variance moves no bound.


class Margins(NamedTuple):
    """What each coefficient's sandwich variance leaves out."""

    slack: list[float]  # the square of a bias that it may have
    jumps: list[float]  # how far one rare, large row of a skewed target moves it, and which way
    hessian: Floats  # in the bread's basis, to carry these over to a contrast


class Jackknife(NamedTuple):
    """A clustered model's second meat. Whichever gives the larger variance counts."""

    meat: Floats
    unclustered: list[float]  # each coefficient's variance by the first alone


class Recoding(NamedTuple):
    """Other columns for the same rows, such as those that another reference level would give."""

    matrix: Floats  # It gives them from the model's. Both start with the constant, fitted or not.
    indicators: list[bool]  # Whether each holds only 0 and 1.
    size: int  # Only this many columns are kept. The rest are zero in every row.


class Totals(NamedTuple):
    """Sums over the rows, by column from the constant on, that a lift needs."""

    trials: list[float]
    events: list[float]
    gram: Floats | None = None  # This is the Hessian, where the bread cannot give it.
    tilt: float = 0  # A quantile's lift is over a baseline this far above the periods' mean.


class Reading(NamedTuple):
    """Each list has an entry for each coefficient. Their covariance is bread @ meat @ bread.T."""

    estimate: list[float]
    variance: list[float]
    inflation: list[float]  # the correction that `variance` has and the sandwich has not
    degrees: list[float]
    information: list[float]
    statuses: list[str]
    warming_up: bool = False
    bread: Floats | None = None  # None for the identity
    meat: Floats | None = None  # None in the diagonal form
    margins: Margins | None = None
    means: list[float] | None = None  # of the columns
    jackknife: Jackknife | None = None
    reach: float = 0  # About so many neighbours share a row's surprise.
    totals: Totals | None = None
    table: "Table | None" = None
    given_times: "Reading | None" = None  # It leaves out what the baseline's moves add.
    unclustered: list[float] | None = None  # These are the variances, were rows independent.
    rows: float = 1
    slices: "Slices | None" = None  # A window has these.
    pairs: "list[Reading] | None" = None  # Each has one arm and its own baseline, for a lift.

    def gram(self) -> Floats | None:
        """The Hessian in the user's columns, with zeros for those that are not identified."""
        if self.totals and self.totals.gram is not None:
            return self.totals.gram
        if self.bread is None or self.margins is None:
            table = self.table
            return table.X.T @ (table["e"][:, None] * table.X) if table else None
        unit = self.bread.dot(self.margins.hessian).dot(self.bread.T)
        if "unidentified" not in self.statuses:
            with suppress(np.linalg.LinAlgError):  # This is several times quicker.
                return np.asarray(np.linalg.inv(unit))
        scale = np.sqrt(np.where(unit.diagonal() > 0, unit.diagonal(), np.inf))
        scales = np.outer(scale, scale)
        if not np.isfinite(unit).all():
            return None
        return np.asarray(np.linalg.pinv(unit / scales, 1e-14, hermitian=True) / scales)

    def covariance(self, mixes: Floats, inflation: float | Floats = 1) -> Floats:
        """The covariance of the sums of coefficients that have these rows as their weights."""
        return self._covariance(self._breaded(mixes), inflation)

    def left_out(self, mixes: Floats, parts: Sequence[int]) -> tuple[Floats, Floats]:
        """Slack and squared jumps for these sums, as large for their information as any part's."""
        unit, slack, jumps = self._left_out(self._breaded(mixes), parts)
        return slack * unit, jumps * unit

    def spread(self, mix: Floats, inflation: float, parts: Sequence[int]) -> tuple[float, ...]:
        """The variance, the slack and the jump of one sum."""
        rows = self._breaded(mix[None])
        variance = self._covariance(rows, inflation).item()
        unit, slack, jumps = self._left_out(rows, parts)
        largest = math.sqrt(max(0.0, jumps * unit.item()))
        return variance, slack * unit.item(), self._jump_of(mix, variance, largest)

    # A lift is worked out for each key at each checkpoint, and with so few numbers NumPy's overhead
    # is all its cost. That is far less for `dot` and `take` than for `@` and an index.

    def _covariance(self, rows: Floats, inflation: float | Floats) -> Floats:
        assert self.meat is not None
        used = _used(rows)  # What is withheld may not be finite.
        rows = rows[:, used]
        covariance: Floats = inflation * rows.dot(_block(self.meat, used)).dot(rows.T)
        if not self.jackknife:
            return covariance
        clustered: Floats = rows.dot(_block(self.jackknife.meat, used)).dot(rows.T)
        if len(rows) == 1:
            plain, wide = abs(covariance.item()), abs(clustered.item())
        else:
            plain, wide = np.linalg.slogdet(np.array([covariance, clustered])).logabsdet.tolist()
        return covariance if plain > wide else clustered

    def _left_out(self, rows: Floats, parts: Sequence[int]) -> tuple[Floats, float, float]:
        """A unit, and the slack and the squared jumps in that unit."""
        if (margins := self.margins) is None:
            return np.zeros((len(rows),) * 2), 0, 0
        slack = max([margins.slack[j] * self.information[j] for j in parts])
        jumps = max([margins.jumps[j] ** 2 * self.information[j] for j in parts])
        return rows.dot(margins.hessian).dot(rows.T), slack, jumps

    def _jump_of(self, mix: Floats, variance: float, largest: float) -> float:
        """Third moments add with the cubes of the weights, which is exact for a category."""
        if self.margins is None or not largest**2 > _SLIGHT * variance > 0:
            return 0.0
        parts = (j for j in mix.nonzero()[0].tolist() if self.statuses[j] == "ok")
        third = sum(mix[j] ** 3 * self.margins.jumps[j] * self.variance[j] for j in parts)
        return min(max(float(third / variance), -largest), largest)

    def _breaded(self, mixes: Floats) -> Floats:
        # Mixing the bread first keeps a prediction far from zero from cancelling twice.
        if self.bread is None:
            return mixes
        used = _used(mixes)
        return np.asarray(mixes[:, used].dot(self.bread.take(used, 0)))


def _used(mixes: Floats) -> np.ndarray:
    """The columns that are not zero in every row."""
    some: np.ndarray = mixes[0] if len(mixes) == 1 else np.logical_or.reduce(mixes)
    return some.nonzero()[0]


def _block(matrix: Floats, used: np.ndarray) -> Floats:
    return matrix if len(used) == len(matrix) else matrix.take(used, 0).take(used, 1)


def of_covariance(
    estimate: Floats,
    covariance: Floats,
    degrees: Floats,
    statuses: list[str],
    jumps: Floats,
    slack: Floats | None = None,
) -> Reading:
    """The reading of a method that finds the coefficients' covariance itself."""
    variance, size = np.maximum(covariance.diagonal(), 0), len(estimate)
    information = 1 / np.where(variance > 0, variance, np.inf)
    margins = Margins([0.0] * size if slack is None else slack.tolist(), jumps.tolist(), covariance)
    columns = estimate, variance, np.ones(size), degrees, information
    estimates, variances, inflation, each_degrees, informations = (e.tolist() for e in columns)
    return Reading(
        estimates,
        variances,
        inflation,
        each_degrees,
        informations,
        statuses,
        meat=covariance,
        margins=margins,
    )
