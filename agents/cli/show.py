"""Updates on a terminal."""

import math
import sys
from collections.abc import Iterable, Iterator
from typing import Any

from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from agents.keys.updates import ADVICE, Update


def printable(text: str) -> str:
    """With control characters spelt out, so that they cannot act on a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def print_json(line: bytes) -> None:
    """JSON escapes only the first 32 control characters, and terminals obey some others."""
    text = line.decode(errors="replace")
    if not text.isprintable():
        text = "".join(c if c.isprintable() or c > "\uffff" else f"\\u{ord(c):04x}" for c in text)
    sys.stdout.buffer.write(text.encode() + b"\n")


def print_table(updates: Iterable[Update]) -> None:
    numbers = (
        Column(name, justify="right") for name in ("estimate", "std error", "lower", "upper")
    )
    table = Table(
        "key",
        Column("n", justify="right"),
        "coefficient",
        *numbers,
        "status",
        box=None,
        pad_edge=False,
    )
    notes: dict[str, None] = {}
    for update in updates:
        first = [update["key"], f"{update['n']:,}"]
        entries = update["coefficients"] + update.get("contrasts", [])
        for entry in entries or [{"name": "", "status": update["status"]}]:
            cells = [*first, entry["name"], *_numbers(entry), entry["status"]]
            table.add_row(*(Text(printable(cell)) for cell in cells))
            first = ["", ""]
            if entry["status"] in ADVICE:
                notes[f"{entry['status']}: {ADVICE[entry['status']]}"] = None
        notes |= dict.fromkeys(_notes(update))
    console = Console(width=4000, highlight=False, markup=False, emoji=False)
    with console.capture() as drawn:
        console.print(table)
    print(*map(str.rstrip, drawn.get().splitlines()), "", *map(printable, notes), sep="\n")


def _numbers(entry: dict[str, Any]) -> list[str]:
    values = [entry.get(name) for name in ("estimate", "std_error", "lower", "upper")]
    values = [None if value is None or math.isnan(value) else value for value in values]
    # Enough digits to tell the bounds apart, however far from zero they are.
    estimate, error = values[:2]
    digits = (
        min(16, max(4, 3 + int(math.log10(abs(estimate) / error)))) if estimate and error else 6
    )
    return [
        "-" if value is None else f"{value:.{places}g}"
        for value, places in zip(values, (digits, 3, digits, digits), strict=True)
    ]


def _notes(update: Update) -> Iterator[str]:
    kind = "always-valid intervals" if update["always_valid"] else "intervals"
    if update["coefficients"]:
        loss = f"{update['loss']} loss" if update["loss"] else "iterates"
        yield f"{100 * update['level']:g}% {kind}, {loss}."
    for name, level in update.get("reference", {}).items():
        yield f"{update['key']}: {name} is measured against {level}."
    if (stop := update.get("stop")) and stop["met"]:
        yield f"{update['key']}: the {stop['rule']} rule was met at n = {stop['n']:,}."
    if region := update.get("region"):
        holds = "holds" if region["contains"] else "does not hold"
        found = f"{holds} the point" if region["status"] == "ok" else f"is {region['status']}"
        yield f"{update['key']}: the joint region {found}."
