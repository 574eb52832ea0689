"""What is written about a message that could not be used."""

from base64 import b64encode
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import orjson

from streamci import limits
from streamci.block.messages import UNREAD, Refusal, Refused, RefusedRow
from streamci.config import ORIGINS, Config, ModelConfig, model_defined_by
from streamci.keys.updates import SCHEMA

Letter = dict[str, Any]
_DETAILS = 10


def dead_letters(
    key: bytes | None, partition: int, refused: Refused | RefusedRow, config: Config
) -> list[Letter]:
    """One letter for the message; or, if it was mapped from a topic, one for each refused event."""
    if isinstance(refused, RefusedRow):
        return [_row_letter(key, model_defined_by(refused.model), refused)]
    model = config.model_for((key or b"").decode(errors="replace"))
    if model.topic and refused.value:
        with suppress(ValueError, TypeError, LookupError):  # Then someone else wrote it.
            return [_row_letter(key, model, each) for each in _rows_of_batch(refused)]
    return [dead_letter(key, partition, refused)]


def _row_letter(key: bytes | None, model: ModelConfig, refused: RefusedRow) -> Letter:
    record = key, orjson.dumps(refused.row)
    place = model.mapping.topic, refused.partition, refused.offset
    letter = event_letter(record, place, {refused.element: refused.refusal}, [model.name])
    return letter | {"mapped": True}


def _rows_of_batch(refused: Refused) -> Iterator[RefusedRow]:
    """Release 1.1.0 wrote mapped rows as batch observations, with the places of their events."""
    batch, first = orjson.loads(refused.value or b""), refused.refusals[0]
    origins, by_row = batch.pop(ORIGINS), {each.row or 0: each for each in refused.refusals}
    if first.row is None:
        by_row = dict.fromkeys(range(len(batch["y"])), first)
    for row, refusal in by_row.items():
        place = int(origins["partition"][row]), int(origins["offset"][row])
        yield RefusedRow("", *place, -1, _row_of(batch, row), refusal)


def event_letter(
    record: tuple[bytes | None, bytes | None],
    place: tuple[str, int, int],
    refusals: dict[int, Refusal],
    models: list[str],
) -> Letter:
    """The refusals are by their events' places in the message, or -1 if it is a single event."""
    (key, value), (topic, partition, offset) = record, place
    rows = [Refusal(e.cause, e.detail, None if at < 0 else at) for at, e in refusals.items()]
    letter = dead_letter(key, partition, Refused(offset, value, rows))
    letter["source"]["topic"] = topic
    return letter | {"field": next(iter(refusals.values())).field, "models": models}


def place_of(letter: Letter) -> str:
    source = letter["source"]
    topic = f"{source['topic']}, " if "topic" in source else ""
    return f"{topic}partition {source['partition']}, offset {source['offset']}"


def _row_of(columns: Any, row: int) -> Any:
    if isinstance(columns, dict):
        return {name: _row_of(column, row) for name, column in columns.items()}
    return columns[row]


def dead_letter(key: bytes | None, partition: int, refused: Refused) -> Letter:
    """One letter for each message, whether all of it was refused or some of its rows."""
    offset, value, refusals = refused
    first = refusals[0]
    return {
        "schema": SCHEMA,
        "cause": first.cause,
        "detail": first.detail if first.row is None else _details(refusals),
        "rows": None if first.row is None else [each.row for each in refusals],
        "source": {"partition": partition, "offset": offset},
    } | content(key, value)


def _details(refusals: list[Refusal]) -> str:
    details = [f"row {each.row}: {each.detail}" for each in refusals[:_DETAILS]]
    if len(refusals) > _DETAILS:
        details.append(f"and {len(refusals) - _DETAILS:,} more")
    return "; ".join(details)


def content(key: bytes | None, value: bytes | None) -> Letter:
    if value == UNREAD:
        return {"key": None, "value_base64": None, "truncated": True}
    kept = None if value is None else b64encode(value[: limits.MESSAGE_BYTES]).decode()
    return {
        "key": None if key is None else key[: limits.KEY_BYTES].decode(errors="replace"),
        "value_base64": kept,
        "truncated": len(value or b"") > limits.MESSAGE_BYTES,
    }
