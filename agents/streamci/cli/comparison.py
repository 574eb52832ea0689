"""`--compare`: one row for each key, which says whether it differs from zero or from the fleet."""

import csv
import math
import sys
from collections import Counter
from typing import Any

import msgspec
import orjson
from rich.cells import cell_len

from core.comparison import Against
from streamci.cli.references import some
from streamci.cli.show import Warned, print_json, printable
from streamci.cli.spreadsheet import as_text
from streamci.errors import StreamciError
from streamci.keys.updates import Update
from streamci.view import across, updates
from streamci.view.updates import Kind

_LIFT = "lift of "
_HEADER = (
    *("key", "model", "n", "status", "estimate", "lower", "upper"),
    *("difference", "p_value", "q_value", "differs"),
)
_DOUBTS = {
    "references": "These keys have different reference levels, so their numbers do not compare. "
    "Name one in reference, or in an experiment's control.",
    "fits": "These keys differ in their loss, quantile, window or half-life, so their numbers may "
    "not compare.",
}


class Comparison:
    """Like `Table`, it takes each key's last update."""

    def __init__(self, name: str, against: Against, form: str):
        self._asked, self._against, self._form = name.removesuffix(", %"), against, form
        self._name = self._asked.removeprefix(_LIFT)
        self._keys: dict[str, bytes] = {}  # Each update has only that name's intervals left.
        self._others: dict[str, None] = {}  # These are some of the names that the keys do have.
        self._warned = Warned()

    @classmethod
    def of(
        cls, name: str | None, against: Against | None, *, json: bool, csv: bool
    ) -> "Comparison | None":
        if json and csv:
            raise StreamciError("Give --json or --csv, not both.")
        if against and name is None:
            raise StreamciError("--against needs --compare, which names a coefficient.")
        form = "json" if json else "csv" if csv else "table"
        return None if name is None else cls(name, against or "zero", form)

    def put(self, update: Update) -> None:
        self._warned.put(update)
        if len(self._others) < 100:
            self._others |= dict.fromkeys(_LIFT + e["name"] for e in update.get("lift", ()))
            self._others |= dict.fromkeys(each["name"] for each in update["coefficients"])
        own = {k: [e for e in update.get(k, ()) if e["name"] == self._name] for k in updates.KINDS}
        self._keys[update["key"]] = bytes(memoryview(orjson.dumps(update | own)))
        if update["status"] == "deleted":
            del self._keys[update["key"]]

    def print(self, *, by_key: bool = False) -> None:
        keys = sorted(self._keys, key=updates.rank) if by_key else self._keys
        found = [updates.decode(self._keys[key]) for key in keys]
        kinds: list[Kind] = ["lift"] if self._name != self._asked else ["coefficients", "contrasts"]
        if not (kind := next((k for k in kinds if any(getattr(e, k) for e in found)), None)):
            raise StreamciError(f"No key has {self._asked!r}. They have {some(self._others)}.")
        models = dict.fromkeys(each.model for each in found if getattr(each, kind))
        rows, notes = list[dict[str, Any]](), list[str]()
        for model in models:  # A name in another model may be about another target.
            own, column = [e for e in found if e.model == model], across.Column(kind, self._name)
            for update in own:
                column.add(update, update.status)
            outcome = column.compare(self._against)
            judged = [self._row(update, kind, outcome, place) for place, update in enumerate(own)]
            texts = self._summary(judged, outcome), *map(_DOUBTS.__getitem__, column.doubts())
            rows += judged
            notes += [printable(f"{model}: " * (len(models) > 1) + each) for each in texts]
        {"json": _print_json, "csv": _print_csv, "table": _print_table}[self._form](rows)
        notes += ["A lift of 0.031 is 3.1%."] * (kind == "lift" and self._form == "table")
        file = sys.stdout if self._form == "table" else sys.stderr
        print("", *notes, *self._warned.lines(), sep="\n", file=file)

    def _row(
        self, update: updates.Update, kind: Kind, outcome: across.Outcome, place: int
    ) -> dict[str, Any]:
        interval = msgspec.structs.asdict(across.pick(update, kind, self._name))
        row = interval | {"key": update.key, "model": update.model, "n": update.n, "p_value": None}
        if interval["status"] == "ok":
            row["difference"] = interval["estimate"] - outcome.value
            row["p_value"], row["q_value"] = map(
                float, (outcome.p_values[place], outcome.q_values[place])
            )
            row["differs"] = bool(outcome.signs[place])
        return {name: row.get(name) for name in _HEADER}

    def _summary(self, rows: list[dict[str, Any]], outcome: across.Outcome) -> str:
        counts = Counter(each["differs"] for each in rows)
        if counts.keys() == {None}:
            return f"No key has an interval for {self._asked}."
        value = "zero" if self._against == "zero" else f"the fleet's median, {outcome.value:.4g},"
        rate = max((1 - each for each in outcome.keys.level if each == each), default=0.05)
        text = (
            f"{counts[True]:,} of {counts[True] + counts[False]:,} keys differ from {value} in "
            f"{self._asked}, at a false discovery rate of {100 * rate:g}%."
        )
        return text + f" It has no interval in {counts[None]:,} more." * bool(counts[None])


def _print_json(rows: list[dict[str, Any]]) -> None:
    for row in rows:
        print_json(orjson.dumps(row))


def _print_csv(rows: list[dict[str, Any]]) -> None:
    writer = csv.DictWriter(sys.stdout, _HEADER, lineterminator="\n")
    writer.writeheader()
    for row in rows:
        texts = {name: as_text(row[name]) for name in ("key", "model", "status")}
        writer.writerow(
            row | texts | {"differs": {True: "true", False: "false"}.get(row["differs"])}
        )


def _print_table(rows: list[dict[str, Any]]) -> None:
    lines: list[tuple[str, ...]] = [
        ("key", "n", "estimate", "lower", "upper", "difference", "p", "q", "differs")
    ]
    for row in rows:
        numbers = [math.nan if row[name] is None else row[name] for name in _HEADER[4:10]]
        cells = [f"{each:.4g}" for each in numbers[:4]] + [f"{each:.2g}" for each in numbers[4:]]
        answer = {True: "yes", False: "no"}.get(row["differs"], row["status"])
        cells = ["-"] * len(cells) if row["differs"] is None else cells
        lines.append((printable(row["key"]), f"{row['n']:,}", *cells, printable(answer)))
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    for key, *cells, answer in lines:
        padded = map(str.rjust, cells, widths[1:])
        print(key + " " * (widths[0] - cell_len(key)), *padded, answer, sep="  ")
