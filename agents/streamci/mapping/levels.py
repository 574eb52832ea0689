"""Which level of a category the others are measured against, when the user has named none."""

import math
from collections.abc import Iterable, Mapping

from streamci.mapping.roles import ReferenceRule

_STRAY_ROWS, _STRAY_SHARE = 10, 0.05
_CONTROLS = (
    "control ctrl baseline holdout placebo stable primary original default old off false a 0"
)


def is_stray(rows: float, most: float) -> bool:
    """Whether a level has too few rows for any interval, beside one that has far more."""
    return rows < min(_STRAY_ROWS, _STRAY_SHARE * most)


def choose_reference(rows: Mapping[str, float], rule: ReferenceRule) -> str:
    """`rows` has the count of each level, in the order in which they came.

    Chance decides which arm of an even split is the commonest, so among levels that are within
    four standard errors of it, the one that is named like a control is taken, or else the first.
    """
    most = max(rows.values())
    levels = [level for level, count in rows.items() if not is_stray(count, most)]
    if rule == "first":
        return levels[0]
    return likeliest_control(e for e in levels if most - rows[e] <= 4 * math.sqrt(most + rows[e]))


def is_named_like_a_control(level: str) -> bool:
    return level.lower() in _CONTROLS.split()


def likeliest_control(levels: Iterable[str]) -> str:
    ranks = {name: rank for rank, name in enumerate(_CONTROLS.split())}
    return min(levels, key=lambda level: ranks.get(level.lower(), len(ranks)))
