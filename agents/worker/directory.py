"""Which partitions hold each key, among all workers.

It finds a key's owner whatever partitioner the producers use, and shows when two disagree.
"""

import asyncio
from collections.abc import Callable

from confluent_kafka import KafkaError

from agents.cluster import read_from_start
from agents.connection import Connection
from agents.worker.faults import explain

HELD = b"1"


def entry(key: bytes, partition: int) -> bytes:
    """The key of the record that says so. Its value is HELD, or null after a delete."""
    return b"%d %b" % (partition, key)


class Directory:
    def __init__(self, connection: Connection, on_split: Callable[[bytes], None]):
        self._on_split = on_split
        self._holders: dict[bytes, int] = {}  # a bit for each partition
        self.loaded = asyncio.Event()
        # An aborted entry is written again by the replay, and must not hold up the others.
        self._consumer = read_from_start(connection, connection.topics.keys, 1, "read_uncommitted")

    async def follow(self) -> None:
        while True:
            messages = self._consumer.consume(2000, timeout=0)
            for message in messages:
                if (error := message.error()) is None:
                    partition, _, key = (message.key() or b"").partition(b" ")
                    if partition.isdigit() and len(partition) < 6:
                        self.note(key, int(partition), message.value() is not None)
                elif error.code() == KafkaError._PARTITION_EOF:
                    self.loaded.set()
                else:
                    explain(error)
            await asyncio.sleep(0 if messages else 0.1)

    def note(self, key: bytes, partition: int, held: bool) -> None:
        was_split, others = self.is_split(key), self._holders.pop(key, 0) & ~(1 << partition)
        if held or others:
            self._holders[key] = others | held << partition
        if self.is_split(key) != was_split:
            self._on_split(key)

    def holds(self, key: bytes, partition: int) -> bool:
        return bool(self._holders.get(key, 0) >> partition & 1)

    def is_split(self, key: bytes) -> bool:
        return self._holders.get(key, 0).bit_count() > 1

    def partitions(self, key: bytes) -> list[int]:
        bits = self._holders.get(key, 0)
        return [partition for partition in range(bits.bit_length()) if bits >> partition & 1]
