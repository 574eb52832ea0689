"""The exact fit of a model's unfolded rows beside its held quadratic, by Newton's method."""

import numpy as np

from core.arrays import Floats
from core.periods.held import Held
from core.periods.rows import EE, ONE, WIDTH, YY, E, Y, by_period, expand, link


class Fit:
    """`places` has each row's open period. A `prior` of 1 is about one event's information."""

    def __init__(self, held: Held, rows: Floats, places: np.ndarray):
        self._held, self._rows, self._places, self._Z = held, rows, places, rows[:, ONE:]
        self._count = len(held["open_ids"])

    def predictors(self, baselines: Floats, slopes: Floats) -> Floats:
        return np.asarray(baselines[self._places] + np.einsum("ij,j->i", self._Z, slopes))

    def solve(self, level: float, on_baselines: float, on_slopes: Floats) -> None:
        """Move the held quadratic to the minimum, under priors about `level` and about zero."""
        held, Z, places, count = self._held, self._Z, self._places, self._count
        start, first = held["open_baselines"], held["slopes"]
        hessians, gradients = held["open_hessians"], held.open_gradients
        shared = held["hessian"] + hessians.sum(axis=0) + np.diag(on_slopes)
        pull, damping = held["gradient"] + gradients.sum(axis=0), self._damping()

        def objective(baselines: Floats, slopes: Floats) -> float:
            a, b = baselines - start, slopes - first
            own = gradients[:, 0] + np.einsum("pk,k", hessians[:, 0], b) + hessians[:, 0, 0] * a / 2
            total = (a * own).sum() + on_baselines / 2 * ((baselines - level) ** 2).sum()
            total += (b * (pull + on_slopes * first + np.einsum("jk,k", shared, b) / 2)).sum()
            found = expand(held.settings, self._rows, self.predictors(baselines, slopes))
            return float(total + found.loss.sum())

        baselines, slopes, now = start, first, objective(start, first)
        for _ in range(1 if held.settings.loss == "linear" else 50):
            found = expand(held.settings, self._rows, self.predictors(baselines, slopes))
            a, b = baselines - start, slopes - first
            curved = (found.curvatures + damping)[:, None] * Z
            cross = hessians[:, 0] + by_period(places, count, curved)
            own = np.maximum(cross[:, 0] + on_baselines, 1e-300)
            by_baseline = (
                gradients[:, 0] + np.einsum("pk,k", hessians[:, 0], b) + hessians[:, 0, 0] * a
            )
            by_baseline += np.bincount(places, found.slopes, count) + on_baselines * (
                baselines - level
            )
            by_slope = pull + on_slopes * first + np.einsum("jk,k", shared, b)
            by_slope += np.einsum("pk,p", hessians[:, 0], a) + np.einsum("ij,i", Z, found.slopes)
            whole = shared + np.einsum("ij,ik", Z, curved)
            profiled = whole - np.einsum("pj,pk", cross, cross / own[:, None])
            by_slope -= np.einsum("pj,p", cross, by_baseline / own)
            turn = np.r_[
                0,
                -np.einsum(
                    "jk,k", inverse(profiled[1:, 1:], whole.diagonal()[1:])[0], by_slope[1:]
                ),
            ]
            lift = -(by_baseline + np.einsum("pk,k", cross, turn)) / own
            gain = (by_baseline**2 / own).sum() - (by_slope * turn).sum()
            size = 1.0
            while held.settings.loss != "linear" and size > 1e-9:
                if (then := objective(baselines + size * lift, slopes + size * turn)) <= now:
                    now = then
                    break
                size /= 4
            if size <= 1e-9:
                break
            baselines, slopes = baselines + size * lift, slopes + size * turn
            if gain < self._settled():
                break
        held.move(baselines, slopes)

    def _damping(self) -> Floats | float:
        """A quantile's level may have no row within its kernel, and must still get a step."""
        quantile, rows = self._held.settings.quantile, self._rows
        return 0.02 * min(quantile, 1 - quantile) * rows[:, E] / rows[:, WIDTH] if quantile else 0.0

    def _settled(self) -> float:
        rows, quantile = self._rows, self._held.settings.quantile
        if quantile:
            return float(1e-4 * np.median(rows[:, E] * rows[:, WIDTH])) if len(rows) else np.inf
        return 1e-12 * unit_of(rows)


def unit_of(rows: Floats) -> float:
    """What one event adds to a sum of targets."""
    if rows[:, Y].sum() > 0:
        return float(
            min(
                rows[:, YY].sum() / rows[:, Y].sum(),
                rows[:, EE].sum() / max(rows[:, E].sum(), 1e-300) or np.inf,
            )
        )
    return float(rows[:, EE].sum() / rows[:, E].sum()) if rows[:, E].any() else 1.0


def level_of(held: Held, rows: Floats) -> float:
    """The predictor that suits all rows so far, for logistic or Poisson loss."""
    events, trials = held["events"][0] + rows[:, Y].sum(), held["trials"][0] + rows[:, E].sum()
    unit = unit_of(rows)
    return float(link(held.settings, np.array((events + unit / 2) / (trials + unit))))


def inverse(matrix: Floats, sizes: Floats) -> tuple[Floats, np.ndarray]:
    """The inverse by sweeping, and which columns are identified. Pivots are judged by `sizes`."""
    swept, is_used = np.array(matrix), np.zeros(len(matrix), bool)
    for j in range(len(matrix)):
        if (pivot := swept[j, j]) > 1e-10 * sizes[j] > 0:
            row, is_used[j] = swept[j] / pivot, True
            swept -= np.outer(swept[j], row)
            swept[j], swept[:, j], swept[j, j] = row, row, -1 / pivot
    scales = np.sqrt(np.where(sizes > 0, sizes, np.inf))
    leans = np.abs(swept[:, ~is_used]) * np.sqrt(sizes)[:, None] / scales[~is_used]
    return -swept * np.outer(is_used, is_used), is_used & ~(leans > 1e-6).any(axis=1)
