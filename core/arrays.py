"""Array types, and the one place where a caller's data becomes an array."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
_FLOAT = np.dtype(np.float64)


def as_table(X: ArrayLike, known: list[str] | None) -> tuple[Floats, list[str] | None]:
    """X as a matrix, and its columns' names. A frame with the `known` names gets their order."""
    rows, names = as_floats(X, "X"), [str(name) for name in getattr(X, "columns", ())]
    if rows.ndim != 2:
        raise ValueError(f"X must have the shape (rows, columns), not {rows.shape}")
    if len(set(names)) != rows.shape[1] or not names:
        return rows, known
    if known and names != known and sorted(names) == sorted(known):
        return rows[:, [names.index(name) for name in known]], known
    return rows, names


def as_floats(values: ArrayLike, name: str) -> Floats:
    if type(values) is np.ndarray and values.dtype == _FLOAT:
        return values
    try:
        array = np.asarray(values)
        if array.dtype.kind in "cmM" or np.ma.is_masked(values):
            raise TypeError("complex, date and masked values have no meaning here")
        return array.astype(np.float64, copy=False)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} must hold real numbers: {error}") from None
