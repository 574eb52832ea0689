"""Updates on a terminal."""

import math
import sys
from collections.abc import Iterator
from itertools import chain
from typing import Any

import orjson
from rich.cells import cell_len

from core import table
from streamci.keys.advice import advice_for
from streamci.keys.updates import Update

_HEADER = "key", "n", "coefficient", "estimate", "std error", "lower", "upper", "p", "status"
_LINE = "%-{}s  %{}s  %-{}s  %{}s  %{}s  %{}s  %{}s  %{}s  %s\n"
_NUMBERS = "estimate", "std_error", "lower", "upper", "p_value"
_NO_NUMBERS = "\t".join(table.cells(*[math.nan] * len(_NUMBERS)))
_PLAIN = bytes(range(32, 127))


def printable(text: str) -> str:
    """With control characters spelt out, so that they cannot act on a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def print_json(line: bytes) -> None:
    """JSON escapes only the first 32 control characters, and terminals obey some others."""
    if line.translate(None, _PLAIN):
        text = line.decode(errors="replace")
        shown = (c if c.isprintable() or c > "\uffff" else f"\\u{ord(c):04x}" for c in text)
        line = (text if text.isprintable() else "".join(shown)).encode()
    sys.stdout.buffer.write(line + b"\n")


class JsonLines:
    """Like `Table`, it shows each key's last update, in the order of their first."""

    def __init__(self) -> None:
        self._lines: dict[str, bytes] = {}

    def put(self, update: Update) -> None:
        # A copy, as orjson's bytes can hold on to a much larger buffer.
        self._lines[update["key"]] = bytes(memoryview(orjson.dumps(update)))

    def print(self) -> None:
        for line in self._lines.values():
            print_json(line)


class Table:
    """Rich's table would take minutes over many keys."""

    def __init__(self) -> None:
        self._cells: dict[str, str] = {}  # by key, with tabs between them
        self._notes: dict[str, tuple[str, ...]] = {}

    def put(self, update: Update) -> None:
        cells = list[str]()
        key, n = printable(update["key"]), f"{update['n']:,}"
        entries = update["coefficients"] + update.get("contrasts", [])
        entries += map(_as_percent, update.get("lift", ()))
        entries = entries or [{"name": "", "status": update["status"]}]
        for entry in entries:
            cells += (key, n, printable(entry["name"]), _numbers(entry), entry["status"])
            key = n = ""
        statuses = dict.fromkeys(entry["status"] for entry in entries)
        notes = [f"{each}: {text}" for each in statuses if (text := advice_for(each, update))]
        self._cells[update["key"]] = "\t".join(cells)
        self._notes[update["key"]] = tuple(map(sys.intern, (*notes, *_notes(update))))

    def print(self, *, by_key: bool = False) -> None:
        """The keys are in the order of their first updates, unless they are to be sorted."""
        keys = sorted(self._cells) if by_key else list(self._cells)
        widths = [max(each) for each in zip(*map(_widths, self._pages(keys)), strict=True)]
        for page in self._pages(keys):
            sys.stdout.write(_lines(page, widths))
        print()
        for note in dict.fromkeys(chain.from_iterable(map(self._notes.__getitem__, keys))):
            print(printable(note))

    def _pages(self, keys: list[str]) -> Iterator[str]:
        yield "\t".join(_HEADER)
        for start in range(0, len(keys), 1000):
            yield "\t".join(map(self._cells.__getitem__, keys[start : start + 1000]))


def _widths(page: str) -> list[int]:
    cells, measure = page.split("\t"), len if page.isascii() else cell_len
    return [max(map(measure, cells[j :: len(_HEADER)])) for j in range(len(_HEADER))]


def _lines(page: str, widths: list[int]) -> str:
    cells, lines = tuple(page.split("\t")), []
    if page.isascii():
        return _LINE.format(*widths) * (len(cells) // len(_HEADER)) % cells
    for row in zip(*[iter(cells)] * len(_HEADER), strict=True):
        pairs = zip(widths, row, strict=True)  # a character may take two columns, or none
        line = _LINE.format(*(width + len(cell) - cell_len(cell) for width, cell in pairs))
        lines.append(line % row)
    return "".join(lines)


def _as_percent(lift: dict[str, Any]) -> dict[str, Any]:
    numbers = {name: lift[name] and 100 * lift[name] for name in _NUMBERS[:-1]}
    return lift | numbers | {"name": f"lift of {lift['name']}, %"}


def _numbers(entry: dict[str, Any]) -> str:
    """With tabs between them."""
    if (estimate := entry.get("estimate")) is None or math.isnan(estimate):
        return _NO_NUMBERS
    numbers = [math.nan if value is None else value for value in map(entry.get, _NUMBERS)]
    return "\t".join(table.cells(*numbers))


def _notes(update: Update) -> Iterator[str]:
    kind = "always-valid intervals" if update["always_valid"] else "intervals"
    if update["coefficients"]:
        loss = f"{update['loss']} loss" if update["loss"] else "iterates"
        yield f"{100 * update['level']:g}% {kind}, {loss}."
    for name, level in update.get("reference", {}).items():
        yield f"{update['key']}: {name} is measured against {level}."
    if arms := update.get("arms"):
        sizes = ", ".join(f"{each['level']} has {each['n']:,}" for each in arms)
        yield f"{update['key']}: of the {'users' if 'unassigned' in update else 'rows'}, {sizes}."
    if window := update.get("window"):
        span = " to ".join(update.get("time", {}).values())
        yield f"{update['key']}: the window of {window} has the rows from {span or 'no time'}."
    if "unassigned" in update:
        if share := update["unassigned"]:
            whose = "are of users who were never assigned"
            yield f"{update['key']}: {100 * share:.3g}% of the metric's events {whose}."
        if update["late"]:
            yield f"{update['key']}: {update['late']:,} events came too late, and were left out."
    elif update.get("late") or update.get("early"):
        counts = (
            f"{update['late']:,} came too late, and {update['early']:,} are dated too far ahead"
        )
        yield f"{update['key']}: of the rows left out, {counts}."
    if gate := update.get("gate"):
        yield f"{update['key']}: the gate says {gate['verdict']}. {gate['reason']}"
    for each in update.get("warnings", ()):
        # What is said of a whole model or file is the same for each key, and is shown once.
        is_shared = each["code"] == "rows_refused" and "of its rows" not in each["text"]
        yield f"{'' if is_shared else update['key'] + ': '}warning, {each['code']}: {each['text']}"
    widenings = [each["widening"] or 0 for each in update["coefficients"] if "widening" in each]
    if widenings := [each for each in widenings if each > 0]:
        yield f"{update['key']}: clustering widened the intervals up to {max(widenings):.1f} times."
    if (stop := update.get("stop")) and stop["met"]:
        yield f"{update['key']}: the {stop['rule']} rule was met at n = {stop['n']:,}."
    if region := update.get("region"):
        holds = "holds" if region["contains"] else "does not hold"
        found = f"{holds} the point" if region["status"] == "ok" else f"is {region['status']}"
        yield f"{update['key']}: the joint region {found}."


class Warned:
    """The keys' warnings, for a form that has no place for them. Each code is told once."""

    def __init__(self) -> None:
        self._keys: dict[str, dict[str, str]] = {}

    def put(self, update: Update) -> None:
        self._keys.pop(update["key"], None)
        if found := update.get("warnings"):
            self._keys[update["key"]] = {each["code"]: each["text"] for each in found}

    def lines(self) -> Iterator[str]:
        for code in sorted({code for own in self._keys.values() for code in own}):
            first, *others = (key for key, own in self._keys.items() if code in own)
            more = f" and {len(others):,} more" * bool(others)
            yield printable(f"{first}{more}: warning, {code}: {self._keys[first][code]}")
