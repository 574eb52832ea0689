"""Our own observation messages, read from a file as the worker reads them from a topic."""

from collections.abc import Iterable, Iterator

from agents.files.columns import Columns, fold, named
from agents.files.formats.dumps import Record
from agents.files.skipped import Skipped
from agents.keys import messages


def are_observations(records: list[Record], columns: Columns) -> bool:
    """Not if the features are named as other fields, or as paths like x.price."""
    rows = [record for record in records if "y" in record]
    shaped = [r for r in rows if isinstance(r.get("x"), dict | list) or isinstance(r["y"], list)]
    if fold(columns.target) != "y" or 2 * len(shaped) <= len(rows):
        return False
    if not columns.features:
        return True
    first = next(as_rows(enumerate(shaped), Skipped()), None)
    return first is not None and not set(map(fold, first[1]["x"])).isdisjoint(
        map(fold, named(columns))
    )


def as_rows(
    records: Iterable[tuple[int, Record]], skipped: Skipped
) -> Iterator[tuple[int, Record]]:
    """One record for each row, with a weight and with its x by name."""
    for line, message in records:
        if "command" in message or "iterate" in message:
            skipped.add("a command or an iterate, which a file cannot give", line)
            continue
        try:
            rows = messages.split_batch(message) if type(message.get("y")) is list else [message]
            for row in rows:
                yield line, {"weight": 1} | message | row | {"x": messages.named(row.get("x", {}))}
        except messages.Refusal as refusal:
            skipped.add(f"not an observation ({refusal.cause})", line)
