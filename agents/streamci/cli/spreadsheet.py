"""Updates as CSV, in which no cell is one that a spreadsheet would run."""

import csv
import io
import math
import re
import sys
from typing import Any

from streamci.cli.show import Warned
from streamci.keys.updates import Update
from streamci.view.updates import baseline, rank

_NUMBERS = "estimate", "std_error", "lower", "upper", "p_value"
_HEADER = (
    *("key", "model", "n", "kind", "coefficient", "status"),
    *(*_NUMBERS, "level", "always_valid", "reference"),
)
_KINDS = {"coefficients": "coefficient", "contrasts": "contrast", "lift": "lift"}
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")
_NEGATIVE = re.compile(r"-[0-9]+(\.[0-9]+)?")
# Where the decimal mark is a comma, a spreadsheet starts a new cell at each semicolon. Some take
# the full-width signs for the plain ones.
_FORMULA = re.compile(r"""(?:^|(?<=;))(?=[\s"]*[-=+@\uff1d\uff0b\uff0d\uff20])""")


class Csv:
    """Like `Table`, it shows each key's last update, in the order of their first."""

    def __init__(self) -> None:
        self._rows: dict[str, bytes] = {}
        self._warned = Warned()

    def put(self, update: Update) -> None:
        self._warned.put(update)
        first = as_text(update["key"]), as_text(update["model"]), update["n"]
        last = update["level"], str(update["always_valid"]).lower()
        entries = [(kind, each) for field, kind in _KINDS.items() for each in update.get(field, [])]
        lines, reference = io.StringIO(), update.get("reference", {})
        writer = csv.writer(lines, lineterminator="\n")
        for kind, entry in entries or [("", {"name": "", "status": update["status"]})]:
            named = kind, as_text(entry["name"]), entry["status"]
            against = [] if kind == "contrast" else baseline(entry["name"], reference)
            writer.writerow((*first, *named, *_numbers(entry), *last, as_text(", ".join(against))))
        self._rows[update["key"]] = lines.getvalue().encode() * (update["status"] != "deleted")

    def print(self, *, by_key: bool = False) -> None:
        sys.stdout.buffer.write(",".join(_HEADER).encode() + b"\n")
        keys = sorted(self._rows, key=rank) if by_key else self._rows
        sys.stdout.buffer.writelines(map(self._rows.__getitem__, keys))
        sys.stderr.writelines(f"{line}\n" for line in self._warned.lines())


def as_text(text: str) -> str:
    """Control characters are spelt out, and a quote goes before what would start a formula."""
    text = _CONTROL.sub(lambda found: found[0].encode("unicode_escape").decode(), text)
    return text if _NEGATIVE.fullmatch(text) else _FORMULA.sub("'", text)


def _numbers(entry: dict[str, Any]) -> list[float | None]:
    values = map(entry.get, _NUMBERS)
    return [None if value is None or not math.isfinite(value) else float(value) for value in values]
