"""Takes totals out of a table as it streams by."""

from collections.abc import Iterable, Iterator
from itertools import chain, islice

import numpy as np

from core.arrays import Floats
from streamci.errors import StreamciError
from streamci.formats.skipped import Skipped
from streamci.formats.tables.table import BLOCK_ROWS, CHUNK_ROWS, Chunk, Table
from streamci.formats.tables.totals.chain import Finding, best_chain, follow_chain
from streamci.formats.tables.totals.search import find_totals
from streamci.formats.tables.totals.window import (
    ENOUGH,
    WORD_ALONE,
    Scale,
    Window,
    find_scales,
    tallies,
)

# A total above its rows is proved only at their end, so up to this many cells are held for it.
HELD_CELLS = 2**21
MANY_TERMS = 20


def without_totals(table: Table, given_mark: str | None, skipped: Skipped) -> Iterator[Chunk]:
    held = list(islice(table.chunks, 3))
    scales = find_scales(table, _joined(held), given_mark)
    if not scales:
        yield from chain(held, table.chunks)
        return
    watch = _Watch(table.binding.keys, skipped)
    if len(held) == 3 and _opens_with_total(Window(_joined(held), scales)):
        most = HELD_CELLS // (len(held[0].lines) * len(held[0].cells))
        held += islice(table.chunks, most)
        if len(held) < 3 + most:
            held = [_joined(held)]
        else:
            watch.warn(held[0].lines[0], "looks like a total of rows below it")
    windows = (Window(chunk, scales) for chunk in chain(_drained(held), table.chunks))
    for window, totals in _found(_ends(windows, scales), watch):
        kept = np.ones(len(window.values), bool)
        kept[totals] = False
        for row in sorted(totals):
            skipped.add("a row of totals", window.chunk.lines[row])
        step = len(kept) if len(kept) < CHUNK_ROWS + BLOCK_ROWS else CHUNK_ROWS
        for start in range(0, len(kept), step):
            part = slice(start, start + step)
            if kept[part].any():
                chunk = window.chunk.pick(kept[part], part)
                watch.see(chunk, window.values[part][kept[part]])
                yield chunk
    watch.conclude()


def _drained(chunks: list[Chunk]) -> Iterator[Chunk]:
    while chunks:
        yield chunks.pop(0)


def _joined(chunks: list[Chunk]) -> Chunk:
    cells = {n: list(chain(*(chunk.cells[n] for chunk in chunks))) for n in chunks[0].cells}
    return Chunk([line for chunk in chunks for line in chunk.lines], cells)


def _ends(windows: Iterator[Window], scales: dict[str, Scale]) -> Iterator[tuple[Window, bool]]:
    """Each window, and whether it is the last. A short last one takes in the one before."""
    window = next(windows)
    for following in windows:
        if len(following.values) < CHUNK_ROWS and len(window.values) < 2 * CHUNK_ROWS:
            window = Window(_joined([window.chunk, following.chunk]), scales)
        else:
            yield window, False
            window = following
    yield window, True


def _found(
    windows: Iterable[tuple[Window, bool]], watch: "_Watch"
) -> Iterator[tuple[Window, list[int]]]:
    """Each window with its totals.

    Before the last window only totals below their rows are found, as running sums can prove those.
    """
    chosen: Finding | None = None
    past: Floats | None = None
    for window, ends in windows:
        order, totals = np.arange(len(window.values)), list[int]()
        if chosen:
            chosen = follow_chain(window, order, chosen.look, ends=ends, runs=chosen.runs)
        elif ends:
            totals, doubtful = find_totals(window, past)
            if doubtful:
                watch.warn(window.chunk.lines[min(doubtful)], "adds up as if there were subtotals")
        else:
            if past is None or _has_running_sum(window, past):
                best = best_chain(
                    window, order, ends=False, runs=None if past is None else past[None]
                )
                chosen = best if best.evidence >= ENOUGH else None
            past = tallies(window.values).sum(axis=0) + (0 if past is None else past)
        yield window, chosen.rows if chosen else totals


def _has_running_sum(window: Window, past: Floats) -> bool:
    """Whether some row may be the sum of all before it, as the first of a chain is."""
    values = np.where(np.isnan(window.values), 0, window.values)
    before = past[0] + values.cumsum(axis=0) - values
    return bool((window.adds_up(values, before, past[2] + len(values)) & (values != 0)).any())


def _opens_with_total(window: Window) -> bool:
    first, below = window.values[0], np.cumsum(tallies(window.values[1:]), axis=0)
    if ((abs(first) >= below[-1, 1]) & (below[-1, 2] > MANY_TERMS)).any():
        return True
    ends = np.flatnonzero(window.adds_up(first, below[:, 0], below[:, 2]).any(axis=1))
    return any(
        window.weigh(0, below[end], np.arange(end + 1, 0, -1), closes=False) >= ENOUGH
        for end in ends[:MANY_TERMS]
    )


class _Watch:
    """Tells of a kept row that may yet be a total: one that nearly adds up, or did so too late."""

    def __init__(self, keys: list[str], skipped: Skipped) -> None:
        self._keys, self._skipped = keys, skipped
        self._largest: list[tuple[float, int]] = []  # for each column, a value and its line
        self._sums = self._terms = np.zeros(1)
        self._last: Chunk | None = None

    def see(self, chunk: Chunk, values: Floats) -> None:
        if self._last is None:
            self._look_for_word(chunk)
        sizes = np.fmax(abs(values), 0)
        largest = [(sizes[row, j], chunk.lines[row]) for j, row in enumerate(sizes.argmax(axis=0))]
        self._largest = [max(pair) for pair in zip(self._largest or largest, largest, strict=True)]
        self._sums = self._sums + np.nansum(values, axis=0)
        self._terms = self._terms + (sizes > 0).sum(axis=0)
        self._last = chunk

    def conclude(self) -> None:
        if self._last is None:
            return
        self._look_for_word(self._last)
        for (size, line), total, terms in zip(self._largest, self._sums, self._terms, strict=True):
            error = abs(abs(total) - 2 * size)
            if terms > CHUNK_ROWS and error < 1e-6 * size:
                raise StreamciError(
                    f"Line {line} is the total of all other rows. Remove it, or add --keep-totals."
                )
            if terms > MANY_TERMS and error < size / 50:
                self.warn(line, "is about as large as all other rows together")

    def _look_for_word(self, chunk: Chunk) -> None:
        for name, cells in chunk.cells.items():
            for cell in dict.fromkeys(cells) if name not in self._keys else ():
                if isinstance(cell, str) and WORD_ALONE.fullmatch(cell.strip().lower()):
                    self.warn(chunk.lines[cells.index(cell)], f"is labelled {cell.strip()!r}")

    def warn(self, line: int, why: str) -> None:
        text = f"Line {line} {why}, but is read as data. Remove any totals."
        self._skipped.warn("totals", text)
