"""Finds a table's header among the titles and legends at the top of a sheet."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from streamci.formats.tables.columns import Columns, fold, named, names_within
from streamci.formats.tables.numbers import is_outcome
from streamci.formats.tables.table import Row

LEGEND_ROWS = 5  # A legend has at most this many rows of numbers, such as each column's range.


class Header(NamedTuple):
    position: int
    matches: int  # how many of the user's names it has
    legend: int | None = None  # a row above that has them too, and numbers below it


def find_header(top: Sequence[Row], columns: Columns) -> Header:
    """The first row with the most of the user's names, but for titles and legends."""
    wanted, target = set(map(fold, named(columns))), fold(columns.target)
    names = [[fold(str(cell)) for cell in row] for row in top]
    filled = [len(row) - row.count("") for row in names]
    usual = max(Counter(filter(None, filled)).most_common(1), default=(0, 0))[0]
    ranks = [(len(wanted & set(row)), 2 * n > usual) for row, n in zip(names, filled, strict=True)]
    best = max(ranks)
    if not any(target in row for row in names):
        target = fold([*names_within(columns.target), target][0])
    candidates = [position for position, rank in enumerate(ranks) if rank == best]
    legend = None
    for position, following in pairwise([*candidates, len(top)]):
        if target not in names[position]:
            break
        column = names[position].index(target)
        below = top[position + 1 : following + 1]
        values = sum(len(row) > column and is_outcome(row[column]) for row in below)
        if (
            following < len(top)
            and 0 < values <= LEGEND_ROWS
            and filled[following - 1] < 2 <= filled[following]
            and set(names[position]) != set(names[following])
            and (best[0] > 1 or not is_outcome(target))  # y can also be an answer
        ):
            legend = position
        elif values:
            return Header(position, best[0], legend)
    return Header(candidates[0], best[0])
