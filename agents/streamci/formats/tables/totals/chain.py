"""Follows a chain of subtotals, each of which sums up the rows since the last."""

from dataclasses import dataclass, field
from math import log10

import numpy as np

from core.arrays import Floats
from streamci.formats.tables.totals.window import ENOUGH, SAMPLE_ROWS, Look, Rows, Window, tallies

FOOTER_ROWS = 5
MOST_LEVELS = 6  # Subtotals may be nested this deep.
# One total needs this much evidence, and more if it is picked from rows that look ordinary.
LEAST = {Look.ODD: 1.0, Look.ALONE: 1.0, Look.ORDINARY: 1.5}


@dataclass
class Finding:
    rows: list[int] = field(default_factory=list)
    evidence: float = 0
    runs: Floats | None = None  # The chain goes on from these tallies in the next window.
    look: Look = Look.ODD
    is_sure: bool = True  # It is false if the rows add up, and yet look like any other.


def best_chain(window: Window, order: Rows, *, ends: bool, runs: Floats | None = None) -> Finding:
    chains = (follow_chain(window, order, look, ends=ends, runs=runs) for look in reversed(Look))
    return max(chains, key=lambda chain: chain.evidence)


def follow_chain(
    window: Window, order: Rows, look: Look, *, ends: bool, runs: Floats | None = None
) -> Finding:
    """Totals of the rows since the last total of their level, among rows with at least this look.

    `runs` has the `tallies` of earlier rows for each level, up to that of the grand total.
    """
    values = window.values[order]
    before = running_tallies(values)
    # A run's tallies at a row are `before` that row, less the run's base.
    bases = before[:1].copy() if runs is None else -runs
    footer = _footer(window, order) if ends else len(order)
    restarts = free_runs(window, order, before) if look != Look.ALONE else {}
    finding, done, longest = Finding(look=look, evidence=LEAST[look]), 0, 0
    members, is_resumed = np.ones(len(order), bool), len(bases) > 1
    position, step = 0, 64
    while position < len(order):
        part = slice(position, min(position + step, len(order)))
        open_runs = before[part, None] - bases
        agrees = window.adds_up(values[part, None], open_runs[:, :, 0], open_runs[:, :, 2])
        suspects = agrees.any(axis=(1, 2))
        if look == Look.ODD and (finding.rows or len(bases) > 1):  # zeros, and their total
            suspects |= ~open_runs[:, 0, 1].any(axis=1) & ~(abs(values[part]) > 0).any(axis=1)
        extra = (p for p in range(part.start, part.stop) if p >= footer or p in restarts)
        position, step = part.stop, 4 * step
        for here in sorted({*(np.flatnonzero(suspects) + part.start).tolist(), *extra}):
            row = int(order[here])
            if window.look(row) < look:
                continue
            earlier = slice(max(0, here - 2 * SAMPLE_ROWS), here)
            near = order[earlier][members[earlier]]
            claims = [
                _claim(window, row, before[here] - base, near, here >= footer) for base in bases
            ]
            level = int(np.argmax(claims))
            evidence = claims[level] - log10(level + 1)
            if evidence < LEAST[look] and here == done + 1:
                # The total of one row proves nothing, but must not break the chain.
                is_copy = window.adds_up(values[here], values[done], np.ones(1)).any()
                if is_copy and (look == Look.ODD or window.is_rare_copy(row, order[done])):
                    level, evidence = 0, LEAST[look]
            is_proved = is_resumed or (len(finding.rows) > 1 and finding.evidence >= ENOUGH)
            if evidence < LEAST[look] and here in restarts and (is_proved or look == Look.ODD):
                run = before[here] - before[restarts[here]]
                free = _claim(window, row, run, near, False) - log10(len(order))
                level, evidence = 0, free - 1 if free > 3 else 0
                # A row that this total counts in was data, and added up by chance.
                for data in range(restarts[here] + 1, done) if evidence else ():
                    if not members[data]:
                        finding.rows.remove(int(order[data]))
                        bases -= before[data + 1] - before[data]
                        members[data] = True
            if evidence >= LEAST[look]:
                if level == len(bases) - 1 < MOST_LEVELS:
                    bases = np.concatenate([bases, bases[-1:]])
                bases += before[here + 1] - before[here]
                # The grand total's run stays open, for a row of averages below it.
                bases[: min(level + 1, len(bases) - 1)] = before[here + 1]
                finding.rows.append(row)
                finding.evidence += evidence - LEAST[look]
                members[here], longest, done = False, max(longest, here - done), here + 1
                position, step = done, 64
                break
    if len(order) - done > 2 * longest + FOOTER_ROWS:
        finding.evidence -= 2  # real subtotals go on to the end
    finding.runs = before[-1] - bases
    return finding


def running_tallies(values: Floats) -> Floats:
    """For each row the summed `tallies` of all rows before it, and then those of all rows."""
    return np.cumsum(tallies(np.vstack([np.full(values.shape[1], np.nan), values])), axis=0)


def _claim(window: Window, row: int, run: Floats, near: Rows, closes: bool) -> float:
    count = round(run[3].max())
    if count and not (run[2].any() or (abs(window.values[row]) > 0).any()):
        return LEAST[Look.ODD] if window.look(row) == Look.ODD else 0
    return window.weigh(row, run, near[-count:], closes=closes) if count else 0


def _footer(window: Window, order: Rows) -> int:
    """The position of the last row, or of the first that has only notes and summaries below it."""
    last = len(order) - 1
    while last > max(0, len(order) - FOOTER_ROWS) and window.look(int(order[last])) == Look.ODD:
        last -= 1
    return last


def free_runs(window: Window, order: Rows, before: Floats) -> dict[int, int]:
    """For rows that sum up some run right above them, its start. These mend a broken chain."""
    starts: dict[int, int] = {}
    for column, unit in enumerate(window.units):
        values, sums = window.values[order, column], before[:, 0, column]
        ranked = np.argsort(sums, kind="stable")
        places = np.searchsorted(sums[ranked], sums[:-1] - values - unit / 2)
        found = ranked[places.clip(max=len(values))]
        agrees = (abs(sums[:-1] - sums[found] - values) < unit / 2) & (abs(values) > 1000 * unit)
        rows = np.flatnonzero(agrees & (found < np.arange(len(values)) - 1))
        starts |= zip(rows.tolist(), found[rows].tolist(), strict=True)
    return starts
