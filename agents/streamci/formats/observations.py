"""Our own observation messages, read from a file as the worker reads them from a topic."""

from collections.abc import Iterator
from contextlib import suppress

from streamci import limits
from streamci.block import Records, messages
from streamci.formats import dumps
from streamci.formats.dumps import Record
from streamci.formats.events import Events
from streamci.formats.skipped import Skipped
from streamci.formats.survey import ROW, Survey
from streamci.formats.tables.columns import Columns, fold, named
from streamci.mapping.syntax import Path


def are_observations(events: Events, columns: Columns) -> bool:
    """Whether most events look like observations, and any named features are those in their x."""
    if fold(columns.target) != "y":
        return False
    rows = [each for each in _messages(events) if each and "y" in each]
    shaped = [r for r in rows if isinstance(r.get("x"), dict | list) or isinstance(r["y"], list)]
    if 2 * len(shaped) <= len(rows) or not columns.features:
        return 2 * len(shaped) > len(rows)
    for message in shaped:
        with suppress(messages.Refusal):
            for row in _rows(message):
                return not set(map(fold, row["x"])).isdisjoint(map(fold, named(columns)))
    return False


def as_rows(events: Events, skipped: Skipped) -> Records:
    """One record for each row, with a weight and with its x by name."""
    found, keys = Records(), events.records.keys()
    _, lines, times = events.records.places().tolist()
    for index, message in zip(events.places()[0].tolist(), _messages(events), strict=True):
        if message is None:
            skipped.add("not a JSON object", lines[index])
        elif "command" in message or "iterate" in message:
            skipped.add("a command or an iterate, which a file cannot give", lines[index])
        else:
            try:
                for row in _rows(message):
                    found.add(lines[index], times[index], keys[index], dumps.dump(row), b"")
            except messages.Refusal as refusal:
                skipped.add(f"not an observation ({refusal.cause})", lines[index])
    return found


def fields_of(survey: Survey) -> dict[str, Path]:
    names = dict.fromkeys(str(path[1]) for path in survey.paths if path[0] == "x" and path[1:])
    fields: dict[str, Path] = {"x.y" if name == "y" else name: ("x", name) for name in names}
    return fields | {"y": ("y",)}


def _messages(events: Events) -> list[Record | None]:
    return [text and dumps.load(text) for text in events.column(ROW)[2].tolist()]


def _rows(message: Record) -> Iterator[Record]:
    for row in _split_batch(message) if type(message.get("y")) is list else [message]:
        yield {"weight": 1} | message | row | {"x": messages.named(row.get("x", {}))}


def _split_batch(message: Record) -> list[Record]:
    x, y, weight = message.get("x", {}), message["y"], message.get("weight", 1)
    if len(y) > limits.BATCH_ROWS:
        raise messages.Refusal("too_large", "the batch has too many rows")
    weights = weight if isinstance(weight, list) else [weight] * len(y)
    for values in (*(x.values() if isinstance(x, dict) else [x]), weights):
        if not isinstance(values, list) or len(values) != len(y):
            raise messages.Refusal("bad_message", "the batch's lists differ in length")
    if isinstance(x, dict):
        x = [dict(zip(x, row, strict=True)) for row in zip(*x.values(), strict=True)]
    lists = {name: v for name, v in message.items() if isinstance(v, list) and len(v) == len(y)}
    lists |= {"x": x or [{}] * len(y), "weight": weights}
    return [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]
