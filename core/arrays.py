"""Array types, and the one place where a caller's data becomes an array."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
_FLOAT = np.dtype(np.float64)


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
