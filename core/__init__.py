"""Online confidence intervals for regression: all the maths, and no I/O.

The names below are the public interface. The modules behind them may change.
"""

from core.encoding import StateError
from core.estimator import RowError
from core.intervals import Interval
from core.iterates import Iterates
from core.model import Model
from core.result import Region, Result
from core.settings import Settings

__all__ = [
    "Interval",
    "Iterates",
    "Model",
    "Region",
    "Result",
    "RowError",
    "Settings",
    "StateError",
]
