"""A Kafka cluster in memory, under a clock that jumps ahead whenever nothing is left to do.

It stands in for the network client and the transactional producer alone. The fetcher, RocksDB and
all the worker's logic are the real ones.
"""

import asyncio
import selectors
import time
from bisect import bisect_right
from collections import Counter
from types import SimpleNamespace

from aiokafka.protocol.fetch import FetchRequest
from aiokafka.record.default_records import DefaultRecordBatchBuilder

from streamci.block.coded import Coded
from streamci.errors import Interrupted
from streamci.kafka.cluster import Topic
from streamci.kafka.fetcher import EARLIEST, LATEST
from streamci.kafka.metadata import View
from streamci.repartition.chunks import partitions_of

NOW = 1_800_000_000  # The clock starts so many seconds after 1970.


def run(monkeypatch, work):
    """Gives what the coroutine returns."""
    clock = SimpleNamespace(now=0.0)

    class Selector(selectors.DefaultSelector):
        def select(self, timeout=None):
            clock.now += max(timeout, 1e-5)
            return []

    with monkeypatch.context() as patch:
        patch.setattr(time, "monotonic", lambda: 1000 + clock.now)
        patch.setattr(time, "time", lambda: NOW + clock.now)
        with asyncio.Runner(loop_factory=lambda: asyncio.SelectorEventLoop(Selector())) as runner:
            return runner.run(work)


class Partition:
    def __init__(self):
        self.records = []  # Each is an offset, a key, a value and a timestamp.
        self.starts, self.batches, self.end = [], [], 0

    def append(self, records, codec=0):
        """Each is a key, a value and a timestamp."""
        builder = DefaultRecordBatchBuilder(2, codec, False, -1, 0, 0, 1 << 30)
        for step, (key, value, timestamp) in enumerate(records):
            builder.append(step, timestamp, key, value, [])
            self.records.append((self.end + step, key, value, timestamp))
        self.starts.append(self.end)
        self.batches.append(self.end.to_bytes(8) + bytes(builder.build())[8:])
        self.end += len(records)

    def read(self, offset, size, is_first):
        """As a broker does, it goes past the size only for the first batch of its answer."""
        data, at = b"", bisect_right(self.starts, offset) - 1
        while offset < self.end and at < len(self.batches) and len(data) < size:
            size = max(size, len(self.batches[at])) if is_first and not data else size
            data, at = data + self.batches[at], at + 1
        return data[:size]


class Log:
    def __init__(self):
        self.topics, self.epochs, self.group_offsets = {}, Counter(), {}
        self.events = Counter()  # Committed checkpoints have counted these outcomes.
        self.joined = Counter()
        self.silent = set()  # The leaders of these partitions do not answer.
        self.remote_seconds = 0  # Reading records takes so long, as from tiered storage.
        self.requests = []

    def create(self, topic, partitions):
        self.topics[topic] = [Partition() for _ in range(partitions)]

    def append(self, topic, partition, key, value):
        if partition < 0:
            (partition,) = partitions_of(Coded.of([key.decode()]).table, len(self.topics[topic]))
        self.topics[topic][partition].append([(key, value, int(1000 * time.time()))])

    def values(self, topic):
        return [record[1:3] for each in self.topics[topic] for record in each.records]

    # These stand in for the methods of `streamci.kafka.client.Client`.
    async def look(self):
        await asyncio.sleep(0.001)
        return View(
            {}, {name: Topic(name, len(each)) for name, each in self.topics.items()}, {}, {}
        )

    def watch(self, topic):
        pass

    def leader(self, topic, partition):
        is_there = partition < len(self.topics.get(topic, ()))
        return 0 if is_there and (topic, partition) not in self.silent else -1

    async def send(self, broker, request, group=None):
        await asyncio.sleep(0.001)
        self.requests.append(request)
        if not isinstance(request, FetchRequest):
            ((topic, asked),) = request._topics
            found = [(number, 0, 0, self._offset_at(topic, number, at)) for number, at in asked]
            return SimpleNamespace(topics=[(topic, found)])
        asked = [(topic, *each) for topic, partitions in request.topics for each in partitions]
        if all(offset >= self.topics[topic][number].end for topic, number, offset, _ in asked):
            await asyncio.sleep(request._max_wait_ms / 1000)
        elif self.remote_seconds and any(topic == "t" for topic, *_ in asked):
            await asyncio.sleep(min(self.remote_seconds, request._max_wait_ms / 1000))
        # Before KAFKA-15776 a broker gave up a remote read at the end of the request's wait.
        has_given_up = self.remote_seconds > request._max_wait_ms / 1000
        answers, size = [], 0
        for topic, number, offset, most in asked:
            partition = self.topics[topic][number]
            data = partition.read(offset, min(most, max(0, request._max_bytes - size)), not size)
            data = b"" if has_given_up and topic == "t" else data
            answers.append((topic, [(number, 0, partition.end, partition.end, 0, [], -1, data)]))
            size += len(data)
        return SimpleNamespace(topics=answers)

    def _offset_at(self, topic, number, when):
        partition = self.topics[topic][number]
        if when < 0:
            return {EARLIEST: 0, LATEST: partition.end}[when]
        return next((record[0] for record in partition.records if record[3] >= when), -1)


class Writer:
    """A transaction shows once it has committed, which only its last claimant can make it do."""

    def __init__(self, log, number):
        self._log, self._number = log, number
        self.checkpointer = None

    async def fence(self):
        await asyncio.sleep(0.01)
        self._log.epochs[self._number] += 1
        self._epoch = self._log.epochs[self._number]

    def begin(self):
        self._sent = []

    async def send(self, *record):
        self._sent.append(record)

    async def commit(self, key, values):
        await asyncio.sleep(0.02)
        if self._epoch != self._log.epochs[self._number]:
            raise Interrupted("another worker has claimed it")
        for record in *self._sent, *((topic, self._number, key, e) for topic, e in values.items()):
            self._log.append(*record)
        self._log.events += self.checkpointer.tally.events
        self._log.joined += self.checkpointer.tally.joined
        ends = {topic: self._log.topics[topic][self._number].end for topic in values}
        await asyncio.sleep(0.02)
        return ends

    def close(self):
        pass
