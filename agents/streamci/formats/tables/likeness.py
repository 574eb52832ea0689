"""Whether the cells below a break in a sheet could be more of the column above it."""

from collections.abc import Sequence
from statistics import median

from streamci.formats.tables.numbers import Cell, is_missing, is_number, parse

FEW = 5  # Fewer cells than this do not show a column's range.


def numbers_go_on(above: Sequence[Cell], below: Sequence[Cell]) -> bool:
    old = _numbers(above)
    # Take so few new numbers that a steady trend stays within the margin.
    new = _numbers(below)[: len(old) // 2]
    if len(old) < FEW or not new or min(old) == max(old):
        return True
    low, high = min(old), max(old)
    margin = (high - low) / 2
    least = max(low - margin, low / 3) if low > 0 else low - margin
    return least <= median(new) <= high + margin


def labels_go_on(above: Sequence[Cell], below: Sequence[Cell]) -> bool:
    """Whether the labels below may continue those above. Only labels that repeat can deny it."""
    old = [cell for cell in above if not is_missing(cell) and not is_number(cell)]
    return len(old) < FEW or 2 * len(set(old)) > len(old) or not set(old).isdisjoint(below)


def _numbers(cells: Sequence[Cell]) -> list[float]:
    values = (parse(cell, ".") or parse(cell, ",") for cell in cells)
    return [value for value in values if value is not None]
