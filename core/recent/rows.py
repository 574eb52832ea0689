"""Rows as one matrix, so that they can wait, be chosen and be stored."""

from collections.abc import Iterator

import numpy as np

from core.arrays import Floats

Y, WEIGHT, EXPOSURE, BUCKET, TIME, X = range(6)  # The features come last.


def stacked(
    features: Floats,
    y: Floats,
    weight: Floats | None,
    exposure: Floats | None,
    bucket: Floats | None,
    time: Floats | None,
) -> Floats:
    rows = np.empty((len(y), X + features.shape[1]))
    rows[:, Y], rows[:, TIME], rows[:, X:] = y, time, features
    for place, column, otherwise in (
        (WEIGHT, weight, 1),
        (EXPOSURE, exposure, 1),
        (BUCKET, bucket, 0),
    ):
        rows[:, place] = otherwise if column is None else column
    return rows


def columns(rows: Floats) -> tuple[Floats, Floats, Floats, Floats, Floats, Floats]:
    """The rows' columns, in the order in which a fit's `add` takes them."""
    y, weight, exposure, bucket, time = rows[:, :X].T
    return rows[:, X:], y, weight, exposure, bucket, time


def padded(table: Floats, width: int) -> Floats:
    return np.pad(table, ((0, 0), (0, width - table.shape[1])))


def runs(values: Floats) -> Iterator[tuple[float, slice]]:
    """Each stretch of equal values."""
    starts = [0, *(np.flatnonzero(values[1:] != values[:-1]) + 1).tolist()] if len(values) else []
    for start, end in zip(starts, [*starts[1:], len(values)], strict=False):
        yield float(values[start]), slice(start, end)
