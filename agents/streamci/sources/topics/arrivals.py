"""How far each model's rows have come to one partition, from whichever workers read its topic."""

import asyncio
import time
from collections.abc import Awaitable, Callable

from streamci.config import Config, ModelConfig
from streamci.kafka.records import TopicPartition
from streamci.monitoring.progress import TopicProgress
from streamci.repartition.merger import Merger
from streamci.sources.topics.topic import SourceTopic

Report = Callable[[dict[TopicPartition, int]], Awaitable[bool]]


class Arrivals:
    def __init__(self, merger: Merger, topics: dict[str, SourceTopic], config: Config):
        """`topics` has the topic of each reader: of each model, and of the per-user stage."""
        self._merger, self._topics, self._config = merger, topics, config

    async def wait_for(self, model: ModelConfig) -> None:
        """Wait until every event that is now in the model's topics has reached this partition."""
        for reader in self._config.readers_for(model):
            ends, _ = await self._topics[reader].ends(time.time())
            while any(map(int.__lt__, [*self._merger.positions(reader), *[0] * len(ends)], ends)):
                await asyncio.sleep(1)

    async def follow(self, reader: str, progress: TopicProgress) -> None:
        """Keep the reader's progress, which gates go by."""
        while True:
            ends, asked = await self._topics[reader].ends(time.time() - 0.5)
            for _ in range(4):
                progress.compare(self._merger.positions(reader), ends, asked)
                await asyncio.sleep(0.25)

    async def report(self, topic: str, models: list[str], report: Report) -> None:
        """Commit the group's offsets in the topic, by the model that is furthest behind."""
        reported = None
        while True:
            await asyncio.sleep(0.5)
            least = map(min, zip(*map(self._merger.positions, models), strict=False))
            offsets = {(topic, number): position for number, position in enumerate(least)}
            if offsets and offsets != reported and await report(offsets):
                reported = offsets
