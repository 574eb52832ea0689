"""Lengths of time, written as 90s, 15m, 12h, 30d or 2w."""

import re

_DURATION = re.compile(r"(\d+(?:\.\d+)?) ?([smhdw])")
_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 7 * 86_400}


def seconds_in(text: object) -> float | None:
    """The length in seconds, or None if the text is not a length of time."""
    found = _DURATION.fullmatch(text) if isinstance(text, str) else None
    return float(found[1]) * _SECONDS[found[2]] if found else None
