"""A table with a row for each user, whose totals go on changing after the user has been counted.

Such a table is held as sums, by arm and by time of entry. A changed total is the old row taken out
and the new one put in, so the order of changes affects only rounding. The sums are read as cells.
"""

from core.units.reading import result_of, stages_of
from core.units.sums import ACTED, SEVERAL, USERS, Sums, Variables

__all__ = ["ACTED", "SEVERAL", "USERS", "Sums", "Variables", "result_of", "stages_of"]
