"""The exact fit for features that are arms and categories, from sums that no order can affect.

`newton` is right for steady rows. Where the baseline moves, or an arm has all the events, a model
whose columns are all 0 or 1 is read from its cells instead.
"""

from core.cells.fits import solve
from core.cells.reading import is_needed, read, read_alone, read_mixes, skewness
from core.cells.shares import with_confounding
from core.cells.table import Table

__all__ = [
    "Table",
    "is_needed",
    "read",
    "read_alone",
    "read_mixes",
    "skewness",
    "solve",
    "with_confounding",
]
