"""A result as a table of text."""

import math
from collections.abc import Sequence

from core.intervals import Interval

HEADINGS = ("estimate", "std error", "lower", "upper", "p")


def table(names: Sequence[str], intervals: Sequence[Interval]) -> str:
    rows = [["coefficient", *HEADINGS, "status"]]
    for name, each in zip(names, intervals, strict=True):
        shown = name if name.isprintable() else repr(name)
        rows.append([shown, *cells(*each[1:], each.p_value), each.status])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([name.ljust(widths[0]), *map(str.rjust, numbers, widths[1:]), status])
        for name, *numbers, status in rows
    )


def cells(estimate: float, error: float, lower: float, upper: float, p_value: float) -> list[str]:
    """The numbers as text, with enough digits to tell the bounds apart however large they are."""
    digits = 6
    if 0 < abs(estimate) < math.inf and 0 < error < math.inf:
        digits = min(16, max(4, 3 + int(math.log10(abs(estimate)) - math.log10(error))))
    places = (estimate, digits), (error, 3), (lower, digits), (upper, digits), (p_value, 2)
    return ["-" if math.isnan(value) else f"{value:.{count}g}" for value, count in places]
