"""Keeps a scan's queues on its topic, as that gains partitions, loses events or is made anew."""

import asyncio
from collections.abc import Callable

from streamci.errors import StreamciError
from streamci.kafka.cluster import Topic
from streamci.kafka.topics import same_topic
from streamci.kafka.watch import RETRIES
from streamci.notices import log, notice
from streamci.sources.topics.merge import Merge, Queue
from streamci.sources.topics.reading import Reading
from streamci.sources.topics.topic import SourceTopic


class Follower:
    def __init__(self, topic: SourceTopic, readings: list[Reading], merge: Merge, may_lose: bool):
        self._name, self._fetcher, self._merge = topic.name, topic.fetcher, merge
        self._readings, self._share, self._accept_loss = readings, readings[0].share, may_lose
        self.has_topic = False

    async def run(self, forget: Callable[[], None]) -> None:
        """Stop only on a loss that lasts, as brokers lag. Call `forget` if the topic is new."""
        retries = 0
        while True:
            self.has_topic = bool(topic := await self._fetcher.topic(self._name))
            loss = await self._follow(topic, forget) if topic else None
            if (retries := retries + 1 if loss else 0) == RETRIES:
                raise StreamciError(f"{loss}. To go on from there, start once with --accept-loss.")
            await asyncio.sleep(1)

    def close(self) -> None:
        for number in list(self._merge.queues):
            self._fetcher.remove(self._merge.remove(number))

    def go_back(self, ends: list[int]) -> bool:
        """Fetch again from where the models need events, and say if that is before `ends`."""
        places = zip(list(self._merge.queues), self._starts(len(ends)), ends, strict=False)
        earlier = {number: start for number, start, end in places if start < end}
        for number, start in earlier.items():
            self._fetcher.remove(self._merge.remove(number))
            self._add(number, start)
        return bool(earlier)

    def _starts(self, count: int) -> list[int]:
        wanted = (each.wants(count)[:count] for each in self._readings)
        return list(map(min, zip(*wanted, strict=True)))

    def _add(self, number: int, start: int) -> None:
        self._fetcher.add(self._merge.add(number, start), (self._name, number))

    async def _follow(self, topic: Topic, forget: Callable[[], None]) -> str | None:
        """Say what was lost, if we may not go on without it."""
        stored, numbers = [e.offsets for e in self._readings], self._share.of(topic.partitions)
        if not all(same_topic(Topic(each.topic_id or topic.id, 0), topic) for each in stored):
            loss = f"{self._name} was made anew, so the stored offsets mean nothing"
            may_skip = self._accept_loss and not self._merge.queues
            self.close()
            forget()
            if any(each.has_rows for each in stored) and not may_skip:
                return loss
            log.warning(f"{loss}. Reading it from its start.")
            for reading in self._readings:
                reading.start_anew()
        for each in stored:
            each.topic_id = topic.id
        if len(numbers) > len(self._merge.queues):
            for number, start in zip(numbers, self._starts(len(numbers)), strict=True):
                if number not in self._merge.queues:
                    self._add(number, start)
        for number, queue in list(self._merge.queues.items()):
            if queue.fault and (lost := await self._mend(number, queue)):
                return lost
        return None

    async def _mend(self, number: int, queue: Queue) -> str | None:
        """Move a partition that cannot be read to where it can be, or else say what was lost."""
        first, end = await self._fetcher.offsets((self._name, number))
        where, slot = f"partition {number} of {self._name}", number // self._share.step
        if queue.position > end:
            loss = f"The models have read {where} to offset {queue.position}, past its end"
        elif queue.position < first:
            loss = f"Kafka deleted offsets {queue.position} to {first - 1} of {where}, unread"
        else:
            notice(where, f"Cannot read {where}: {queue.fault}")
            return None
        outside = [e for e in self._readings if not first <= e.wants(slot + 1)[slot] <= end]
        is_harmless = all(each.needs_no_more_than(slot, first, end) for each in outside)
        if not (is_harmless or (self._accept_loss and not queue.has_answered)):
            return loss
        log.warning(f"{loss}. Going on from there.")
        for reading in outside:
            reading.skip(slot, first, end)
        queue.position, queue.fault = min(max(queue.position, first), end), None
        return None
