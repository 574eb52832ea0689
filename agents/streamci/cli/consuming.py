"""Reading one of the worker's topics from its start."""

from collections.abc import Iterator
from contextlib import closing, suppress
from typing import Any

import orjson
from confluent_kafka import OFFSET_BEGINNING, OFFSET_END, KafkaException, Message
from rich.console import Console
from rich.progress import Progress

from streamci.errors import StreamciError
from streamci.kafka.connection import Connection
from streamci.kafka.reader import Reader

_BATCH = 1000  # messages


def follow(
    connection: Connection, topic: str, partitions: int, shows_progress: bool = False
) -> Iterator[tuple[list[bytes], bool]]:
    for records, caught_up in follow_records(connection, topic, partitions, shows_progress):
        yield [each.value() or b"" for each in records], caught_up


def follow_records(
    connection: Connection, topic: str, partitions: int, shows_progress: bool = False
) -> Iterator[tuple[list[Message], bool]]:
    """A few times a second: new records, and whether every partition's end has been reached."""
    with closing(Reader(connection, topic, partitions, skips_gaps=True)) as reader:
        reader.start({})
        if shows_progress:
            yield from ((records, False) for records in _catch_up(reader, topic))
        while True:
            yield reader.take(_BATCH)[0], reader.has_caught_up


def _catch_up(reader: Reader, topic: str) -> Iterator[list[Message]]:
    """Read to the topic's end, with a bar on standard error that is gone afterwards."""
    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task, reached = bar.add_task(f"Reading {topic}", total=None), {}
        with suppress(KafkaException):  # Reading waits for a leader that is down, and so must this.
            reached = reader.offsets_at(OFFSET_BEGINNING)
            length = sum(reader.offsets_at(OFFSET_END).values()) - sum(reached.values())
            bar.update(task, total=length)
        first = sum(reached.values())
        while not reader.has_caught_up:
            records, moved = reader.take(_BATCH)
            reached |= moved
            bar.update(task, completed=sum(reached.values()) - first)
            yield records


def parse(value: bytes, topic: str, field: str) -> dict[str, Any]:
    try:
        message: dict[str, Any] = orjson.loads(value)
        if message.keys() >= {"schema", "key", field}:
            return message
    except (orjson.JSONDecodeError, AttributeError):
        pass
    raise StreamciError(f"{topic} holds a message that no worker wrote. Is it the right topic?")
