"""What each method's state says about the coefficients, in one common form."""

import math

import numpy as np

from core import _kernel, cells
from core.arrays import Floats
from core.periods import Periods
from core.sandwich import Reading, Recoding, Totals
from core.settings import Settings


def read(settings: Settings, state: _kernel.State | Periods | None) -> Reading:
    if isinstance(state, (_kernel.Newton, Periods)) and state.n:
        return state.read()
    if isinstance(state, _kernel.Path) and state.n:
        with np.errstate(all="ignore"):  # a diverged path is reported as such
            return _read_path(settings, state)
    size = 0 if state is None else state.size
    if isinstance(state, _kernel.Newton) and not settings.intercept:
        size -= 1
    blank = [math.nan] * size
    return Reading(blank, blank, blank, blank, blank, ["unidentified"] * size, warming_up=True)


def read_recoded(settings: Settings, state: _kernel.State | Periods, recoding: Recoding) -> Reading:
    """The state must have rows, and a full matrix."""
    if isinstance(state, Periods):
        return state.recoded(*recoding).read()
    if isinstance(state, _kernel.Newton):
        copy = state.recoded(*recoding)
        reading = copy.read()
        copy.release()
        return reading
    assert isinstance(state, _kernel.Asgd)
    first, old = int(not settings.intercept), read(settings, state)
    matrix, size = recoding.matrix[first:, first:], recoding.size - first
    mixes = np.asarray(np.linalg.inv(matrix).T[:size], float)
    with np.errstate(all="ignore"):
        estimate, variance = mixes @ old.estimate, old.covariance(mixes).diagonal()
        statuses = _judge_features(settings, state, matrix[:size])
    statuses[~np.isfinite(estimate + variance)] = "diverged"
    return old._replace(
        estimate=estimate.tolist(),
        variance=np.maximum(variance, 0).tolist(),
        statuses=statuses.tolist(),
        bread=mixes if old.bread is None else mixes @ old.bread,
        inflation=old.inflation[:size],
        degrees=old.degrees[:size],
        information=old.information[:size],
    )


def with_cells(settings: Settings, reading: Reading, table: cells.Table) -> Reading:
    """The reading, corrected or replaced by the cells' own where that is more reliable."""
    if settings.period:
        return _of_periods(reading, cells.skewness(settings, table), table)
    if cells.is_needed(settings, reading, table):
        reading = cells.read(settings, table, reading) or reading
    if settings.loss == "logistic" and not reading.totals and table.share > 0.99:
        trials, events = (table[name] @ table.X / table.share for name in ("e", "y"))
        reading = reading._replace(totals=Totals(trials.tolist(), events.tolist()))
    return cells.with_confounding(settings, reading, table)


def _of_periods(reading: Reading, skewness: Floats, table: cells.Table) -> Reading:
    """Add the cells' skewness, and drop the variance between periods for arms drawn at random."""
    if reading.margins is None or reading.meat is None:
        return reading
    with np.errstate(invalid="ignore"):
        jumps = skewness * np.sqrt(reading.unclustered or reading.variance) * table.tracked
    reading = reading._replace(margins=reading.margins._replace(jumps=jumps.tolist()), table=table)
    if not (given := reading.given_times):
        return reading
    # Where the periods disagree on an effect, no one coefficient gives its lift.
    given = _of_periods(given, skewness, table)._replace(
        reach=2 * (given.variance != reading.variance)
    )
    assert given.meat is not None and reading.meat is not None
    is_open = ~np.array(table.mixed)
    meat = given.meat + (reading.meat - given.meat) * np.outer(is_open, is_open)
    return reading._replace(
        meat=meat,
        variance=meat.diagonal().tolist(),
        degrees=np.where(is_open, reading.degrees, given.degrees).tolist(),
        given_times=given,
        reach=given.reach,
    )


def _read_path(settings: Settings, state: _kernel.Path) -> Reading:
    estimate, meat, batches = state.read()
    variance = meat if settings.diagonal else meat.diagonal()
    bread, degrees = None, batches - 1
    statuses = np.full(state.size, "ok", dtype=object)
    if settings.covariance in ("plug-in", "random-scaling"):
        degrees = math.inf
    if isinstance(state, _kernel.Asgd):
        statuses = _judge_features(settings, state)
        if settings.covariance == "plug-in":
            bread, meat, identified = state.plug_in()
            variance = ((bread @ meat) * bread).sum(axis=1)
            statuses[~identified & (statuses != "diverged")] = "unidentified"
    if not np.isfinite(estimate + variance).all():
        statuses[:] = "diverged"
    return Reading(
        estimate.tolist(),
        np.maximum(variance, 0).tolist(),
        [1.0] * state.size,
        [degrees] * state.size,
        [float(state.n)] * state.size,
        statuses.tolist(),
        state.n < 100 or degrees < 1,
        bread,
        None if settings.diagonal else meat,
    )


def _judge_features(
    settings: Settings, state: _kernel.Asgd, recoding: Floats | None = None
) -> np.ndarray:
    """SGD's step size suits features of about unit scale only. Catch the flagrant cases."""
    mean, square, nonzero = state.columns()
    total = square.sum()
    if recoding is not None:
        mean, square, nonzero = (recoding @ each for each in (mean, square, nonzero))
    step = settings.step * state.n**-settings.step_power
    spread: Floats = square.copy()
    statuses = np.full(len(mean), "ok", dtype=object)
    if settings.intercept:
        spread[1:] = (square[1:] - mean[1:] ** 2) / (1 + mean[1:] ** 2)
    # The iterates forget their start at a rate of step * spread a row.
    statuses[(state.n * step * spread < 1) | (nonzero < 20)] = "too_few_rows"
    constant = square - mean**2 <= 1e-10 * square
    if (constant & (nonzero > 0)).sum() > 1:
        statuses[constant] = "unidentified"
    statuses[nonzero == 0] = "unidentified"
    if not settings.diagonal:
        statuses[~state.identified(recoding) & (nonzero >= 20)] = "unidentified"

    largest_y, largest_error = state.extremes()
    curvature = 0.25 if settings.loss == "logistic" else 1
    overshoots = state.n >= 100 and step * curvature * total > 2
    allowed = 1e6 * (1 + largest_y + max(map(abs, settings.start or [0])))
    if overshoots or not largest_error <= allowed:
        statuses[:] = "diverged"
    return statuses
