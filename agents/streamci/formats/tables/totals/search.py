"""Finds the rows of a window that are sums of others."""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from math import log10

import numpy as np

from core.arrays import Floats
from streamci.formats.tables.numbers import Cell
from streamci.formats.tables.totals.chain import (
    FOOTER_ROWS,
    Finding,
    best_chain,
    free_runs,
    running_tallies,
)
from streamci.formats.tables.totals.window import ENOUGH, SAMPLE_ROWS, Rows, Window, tallies

SUMMARY_ROWS = 8
STATISTICS = (np.nanmin, np.nanmax, np.nanmedian, np.nanstd, partial(np.nanstd, ddof=1))


def find_totals(window: Window, past: Floats | None = None) -> tuple[list[int], list[int]]:
    """The totals of a table, and rows that add up like totals but may be data.

    Some totals show only once others are gone. For a long table, the window is its last part, and
    `past` has the tallies of the rows before it.
    """
    rows, totals = np.arange(len(window.values)), list[int]()
    while len(rows) > 1:
        best = _best(window, rows, past)
        if best.evidence < ENOUGH or not best.is_sure:
            # A grand total among subtotals is a half or a third of the rest, and hides them.
            grands = _grand_totals(window, rows, past, (2, 3))
            grand = max(grands, key=lambda each: each.evidence, default=None)
            if grand and grand.evidence >= ENOUGH - 1:
                inner = _best(window, np.setdiff1d(rows, grand.rows), past)
                if inner.rows and inner.evidence >= ENOUGH - 2:
                    best = Finding(grand.rows + inner.rows, grand.evidence + inner.evidence)
                elif grand.evidence >= ENOUGH:
                    return totals, grand.rows
        if best.evidence < ENOUGH or not best.is_sure:
            return totals, best.rows if best.evidence >= ENOUGH else []
        totals += best.rows
        rows = np.setdiff1d(rows, best.rows)
    return totals, []


def _best(window: Window, rows: Rows, past: Floats | None) -> Finding:
    findings = [best_chain(window, rows, ends=True, runs=None if past is None else past[None])]
    if past is None:
        findings.append(best_chain(window, rows[::-1], ends=True))
    findings += [*_grand_totals(window, rows, past, (1,)), *_summaries(window, rows, past)]
    findings += [*_closing_rows(window, rows, past), *_lone_totals(window, rows)]
    return max(findings, key=lambda each: (each.is_sure and each.evidence >= ENOUGH, each.evidence))


def _whole(window: Window, rows: Rows, past: Floats | None) -> Floats:
    whole: Floats = tallies(window.values[rows]).sum(axis=0)
    return whole if past is None else whole + past


def _grand_totals(
    window: Window, rows: Rows, past: Floats | None, layers: tuple[int, ...]
) -> Iterator[Finding]:
    """A row anywhere that the others add up to, as many times over as they have layers."""
    whole = _whole(window, rows, past)
    largest = rows[np.nan_to_num(abs(window.values[rows])).argmax(axis=0)]
    for row in sorted({*largest.tolist(), int(rows[0]), int(rows[-1])}):
        values = window.values[row]
        # It may be there twice, above and below.
        is_same = (np.nan_to_num(window.values[rows]) == np.nan_to_num(values)).all(axis=1)
        same = rows[is_same].tolist() if is_same.sum() == 2 else [row]
        others = np.setdiff1d(rows, same)
        for count in layers:
            run = (whole - len(same) * tallies(values)) / count
            if run[2].max() > 2 and window.adds_up(values, run[0], run[2]).any():
                evidence = window.weigh_group(np.array([row]), run, others)
                yield Finding(same, evidence + (row in (rows[0], rows[-1])))


def _summaries(window: Window, rows: Rows, past: Floats | None) -> Iterator[Finding]:
    """Rows that sum to as much as all others: those at an end, the largest, or of one label."""
    whole, most = _whole(window, rows, past), len(rows) // 3
    groups: list[tuple[Rows, bool]] = []
    by_size = rows[np.argsort(-np.nan_to_num(abs(window.values[rows])), axis=0)[:most]]
    for order in (rows[::-1][:most], rows[: most * (past is None)], *by_size.T):
        sums = np.nancumsum(window.values[order], axis=0)
        ends = np.flatnonzero(window.adds_up(sums, whole[0] - sums, whole[2]).any(axis=1))
        groups += [(order[: end + 1], False) for end in ends[:FOOTER_ROWS]]
    for cells in window.labels:
        by_label: defaultdict[Cell, list[int]] = defaultdict(list)
        for row in rows.tolist():
            by_label[cells[row]].append(row)
        # Of only two labels, each may have shares that add up to 100.
        groups += [
            (np.array(g), len(by_label) > 2) for g in by_label.values() if 1 < len(g) <= most
        ]
    for group, is_sure in groups:
        sums = np.nansum(window.values[group], axis=0)
        if len(group) > 1 and window.adds_up(sums, whole[0] - sums, whole[2]).any():
            run = whole - tallies(window.values[group]).sum(axis=0)
            others = np.setdiff1d(rows, group)
            is_traced = _each_has_its_rows(window, np.sort(group)[:SAMPLE_ROWS], others)
            # The more rows a sum has, the finer the steps in which it can come near another.
            evidence = window.weigh_group(group, run, others) - log10(len(group) / 2)
            evidence += is_traced * np.clip(evidence, 0, 2)
            is_known = is_sure or is_traced or window.are_odd(group)
            yield Finding(group.tolist(), evidence, is_sure=is_known)


def _each_has_its_rows(window: Window, group: Rows, others: Rows) -> bool:
    """Whether each sums up the next run of the others, or those that have its label."""
    totals, values = window.values[group], np.nan_to_num(window.values[others])
    for own, sums, unit in zip(
        totals.cumsum(axis=0).T, values.cumsum(axis=0).T, window.units, strict=True
    ):
        meets = abs(own[:, None] - sums) < unit / 2
        # Small counts reach every sum on their way.
        is_coarse = abs(own[-1]) > 20 * unit * len(others)
        if is_coarse and meets.any(axis=1).all() and len(others) > 2 * len(group):
            return True
    for cells in window.labels:
        labels = np.array(cells, object)
        namesakes = labels[group, None] == labels[others]
        terms = namesakes.sum(axis=1, keepdims=True)
        agrees = window.adds_up(totals, namesakes @ values, terms) & (terms > 1) & (totals != 0)
        if agrees.all(axis=0).any():
            return True
    return False


def _closing_rows(window: Window, rows: Rows, past: Floats | None) -> Iterator[Finding]:
    """A total among the last rows, and beside it those of averages, counts and the like."""
    if len(rows) < SUMMARY_ROWS:
        return
    footer = rows[max(3, len(rows) - SUMMARY_ROWS) :]
    values, start = window.values[footer], len(rows) - len(footer)
    runs = _whole(window, rows[:start], past) + running_tallies(values)
    for here in range(len(footer)):
        errors = np.nansum(abs(values[here] - runs[here::-1, 0]) / window.units, axis=1)
        agreeing = window.adds_up(values[here], runs[here::-1, 0], runs[here::-1, 2]).sum(axis=1)
        end = here - int(np.lexsort((errors, -agreeing))[0])  # of the rows that it sums up
        run, body = runs[end], rows[: start + end]
        exact, again = (window.adds_up(values[here], r[0], r[2]) for r in (run, runs[here] - run))
        if not exact.any():
            continue
        evidence = window.weigh(int(footer[here]), run, body, closes=True)
        if (exact & again & (values[here] != 0)).any():  # the rows in between are subtotals
            yield Finding(footer[end : here + 1].tolist(), evidence)
            continue
        with warnings.catch_warnings(action="ignore"):  # of columns with no values
            known = [run[0] / run[3], run[3], *(f(window.values[body], axis=0) for f in STATISTICS)]
        misses = abs(values[end:, None] - np.array(known)) > 0.51 * window.units
        found = {int(footer[here]), *footer[end:][~misses.any(axis=2).all(axis=1)].tolist()}
        # It was one try of several, but wins over a finding of the total alone.
        yield Finding(
            sorted(found), evidence - 1 + 1.5 * (evidence > ENOUGH + 1) * (len(found) > 1)
        )


def _lone_totals(window: Window, order: Rows) -> Iterator[Finding]:
    """A subtotal of some rows right above it, which is part of no chain."""
    before = running_tallies(window.values[order])
    for here, start in free_runs(window, order, before).items():
        if window.towers(row := int(order[here]), members := order[start:here]):
            evidence = window.weigh(row, before[here] - before[start], members, closes=False)
            # The evidence is capped, so that a chain that includes this row wins.
            yield Finding([row], min(ENOUGH, evidence - log10(len(order))))
