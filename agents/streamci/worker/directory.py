"""Which partitions hold each key, among all workers.

It finds a key's owner whatever partitioner the producers use, and shows when two disagree.
"""

import asyncio
from collections.abc import Callable

from streamci.config import Config, ModelConfig
from streamci.kafka.fetcher import Fetcher
from streamci.kafka.records import FETCH_BYTES, Fetch
from streamci.keys import holders
from streamci.notices import notice


class Directory:
    fetch_bytes = FETCH_BYTES // 8

    def __init__(self, config: Config, on_split: Callable[[bytes, list[int]], None]):
        self._config, self._on_split = config, on_split
        self._holders: dict[bytes, int] = {}  # Each key has a bit for each partition that holds it.
        # These are the keys of the models that have `max_keys`.
        self._limited = {e: set[bytes]() for e in (*config.models, config.fallback) if e.max_keys}
        self.marked, self.loaded = holders.Marked(), asyncio.Event()
        self.wants: int | None = None
        self._fault: str | None = None

    async def follow(self, fetcher: Fetcher, topic: str) -> None:
        # An aborted entry is written again by the replay, and must not hold up the others.
        fetcher.add(self, (topic, 0), is_committed=False)
        while True:
            if self.wants is None or self._fault:
                first, end = await fetcher.offsets((topic, 0))
                if self.wants is None or not first <= self.wants <= end:
                    self.wants = first
                else:
                    notice(topic, f"Cannot read {topic}: {self._fault}")
            await asyncio.sleep(1)

    def take(self, fetch: Fetch) -> None:
        for _, key, value in fetch.records:
            if found := holders.read_entry(key or b""):
                self.note(*found, value is not None)
            elif key and value:
                self.marked.read(key, value)
        self.wants, self._fault = fetch.end, fetch.fault
        if fetch.ends and fetch.end >= fetch.ends.latest:
            self.loaded.set()

    def note(self, key: bytes, partition: int, held: bool) -> None:
        before = self._holders.get(key, 0)
        if now := before & ~(1 << partition) | held << partition:
            self._holders[key] = now
        elif before:
            del self._holders[key]
        if self._limited:
            keys = self._limited.get(self._config.model_for(key.decode(errors="replace")), set())
            (keys.add if now else keys.discard)(key)
        if (now.bit_count() > 1) != (before.bit_count() > 1):
            self._on_split(key, self.partitions(key))

    def has_room(self, model: ModelConfig, key: bytes) -> bool:
        keys = self._limited.get(model)
        return keys is None or key in keys or len(keys) < (model.max_keys or 0)

    def reserve(self, model: ModelConfig, key: bytes) -> None:
        """Count a new key at once, though its entry is written only with its state."""
        if model in self._limited:
            self._limited[model].add(key)

    def holds(self, key: bytes, partition: int) -> bool:
        return bool(self._holders.get(key, 0) >> partition & 1)

    def is_split(self, key: bytes) -> bool:
        return self._holders.get(key, 0).bit_count() > 1

    def partitions(self, key: bytes) -> list[int]:
        bits = self._holders.get(key, 0)
        return [partition for partition in range(bits.bit_length()) if bits >> partition & 1]
