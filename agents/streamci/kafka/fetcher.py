"""The one loop that fetches all of a worker's input, from any number of places in any topics."""

import asyncio
import random
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from aiokafka.errors import KafkaError, OffsetOutOfRangeError, UnknownTopicOrPartitionError
from aiokafka.protocol.fetch import FetchRequest
from aiokafka.protocol.offset import OffsetRequest

from streamci.block import Records
from streamci.kafka import client_settings, frames, rights
from streamci.kafka.batches import is_cut_short, read_batches
from streamci.kafka.brokers import Brokers
from streamci.kafka.client import Client
from streamci.kafka.cluster import Topic
from streamci.kafka.metadata import Ends, View
from streamci.kafka.records import FETCH_BYTES, Fetch, Reader, TopicPartition

EARLIEST, LATEST = -2, -1  # These stand in place of a time.
_REPLICA_SECONDS = 300  # After this long, the leader is asked again which replica is nearest.
_FEWEST_BYTES = 16 << 10

# It says whether the reader has the fetch. If not, an agent will pass it on.
Deliver = Callable[[TopicPartition, Fetch], Awaitable[bool]]


@dataclass(eq=False)
class _Cursor:
    """What the fetcher remembers of one reader."""

    reader: Reader
    place: TopicPartition
    is_committed: bool
    end: int = 0  # The partition had records up to here at its last answer.
    size: int = 1 << 30  # It asks for so many compressed bytes, if its settings allow that.
    replica: tuple[int, float] = -1, 0  # The leader has named this broker, until that time.
    is_asked: bool = False
    is_removed: bool = False
    asked_since: float | None = None  # It has wanted an answer since then.


Wanted = dict[TopicPartition, tuple[_Cursor, int]]  # Each is to be read from that offset.


class _Lane(NamedTuple):
    """Each has a connection and one request at a time, so that no lane waits for another."""

    broker: int
    is_committed: bool
    is_behind: bool


class _Once:
    fetch_bytes = FETCH_BYTES

    def __init__(self, start: int):
        self.wants, self.fetches = start, list[Fetch]()

    def take(self, fetch: Fetch) -> None:
        self.fetches.append(fetch)


async def _take(_: TopicPartition, fetch: Fetch) -> bool:
    fetch.reader.take(fetch)
    return True


async def _let_agents_take(fetches: list[Fetch]) -> None:
    """If Faust drops one instead, it is fetched again."""
    for _ in range(100):
        if all(each.reader.wants != each.start for each in fetches):
            return
        await asyncio.sleep(0)


class Fetcher:
    def __init__(self, brokers: Brokers, topics: Iterable[str]):
        frames.install()
        self._client, self._app_id = Client(brokers, tuple(topics)), brokers.connection.app_id
        self._tuning = client_settings.for_aiokafka(brokers.connection.client_settings)
        self._cursors: dict[Reader, _Cursor] = {}
        self._view: View | None = None
        self._looked = 0.0
        self._looking, self._stirred = asyncio.Lock(), asyncio.Event()

    async def aclose(self) -> None:
        await self._client.close()

    def add(self, reader: Reader, place: TopicPartition, is_committed: bool = True) -> None:
        self._cursors[reader] = _Cursor(reader, place, is_committed)
        self.stir()

    def remove(self, reader: Reader) -> None:
        self._cursors.pop(reader).is_removed = True

    def stir(self) -> None:
        """Tell it that a reader which was full wants records again."""
        self._stirred.set()

    def unanswered(self) -> dict[TopicPartition, float]:
        """Since when each partition that is wanted has given no answer."""
        return {each.place: each.asked_since for each in self._cursors.values() if each.asked_since}

    async def topic(self, name: str) -> Topic | None:
        """As of the last half second, once a broker says whether there is such a topic."""
        while True:
            if view := await self._look():
                error = view.errors.get(name, 0)
                rights.check(error, self._app_id, "Read", name)
                if error in (0, UnknownTopicOrPartitionError.errno):
                    return view.topics.get(name)
            await asyncio.sleep(0.5)

    async def offsets(self, place: TopicPartition) -> tuple[int, int]:
        """The partition's first offset, and the one after its last."""
        topic, number = place
        first, end = [await self.offsets_at(topic, [number], each) for each in (EARLIEST, LATEST)]
        return first[0], end[0]

    async def offsets_at(self, topic: str, partitions: Iterable[int], when: int) -> list[int]:
        """Each partition's first offset from that time on, or -1. It waits for all leaders."""
        found: dict[int, int | None] = dict.fromkeys(partitions)

        async def ask(leader: int, numbers: list[int]) -> None:
            request = OffsetRequest(-1, 0, [(topic, [(each, when) for each in numbers])])
            with suppress(KafkaError):
                ((_, parts),) = (await self._client.send(leader, request)).topics
                found.update((number, offset) for number, code, _, offset in parts if not code)

        while True:
            await self._look()
            leaders = defaultdict(list)
            for number in (number for number, offset in found.items() if offset is None):
                leaders[self._client.leader(topic, number)].append(number)
            await asyncio.gather(*(ask(*each) for each in leaders.items() if each[0] >= 0))
            if None not in found.values():
                return [offset or 0 for offset in found.values()]
            await asyncio.sleep(0.1)

    async def read(self, place: TopicPartition, start: int, is_committed: bool = True) -> Fetch:
        """One fetch, once the partition answers. It needs no `run`."""
        cursor = _Cursor(once := _Once(start), place, is_committed)
        self._client.watch(place[0])
        while not once.fetches:
            await self._look()
            if (broker := self._broker_of(cursor)) >= 0:
                request = self._request({place: (cursor, start)}, is_committed, wait_ms=2000)
                await self._ask(broker, "once", request, {place: (cursor, start)}, _take)
            else:
                await asyncio.sleep(0.1)
        return once.fetches.pop()

    async def run(self, deliver: Deliver = _take) -> None:
        """Serve all readers for ever."""
        asked: dict[object, asyncio.Task[None]] = {"leaders": asyncio.create_task(self._follow())}
        try:
            while True:
                for done in [each for each, task in asked.items() if task.done()]:
                    asked.pop(done).result()
                self._stirred.clear()
                for lane, wanted in self._wanted().items():
                    if lane not in asked:
                        for cursor, _ in wanted.values():
                            cursor.is_asked = True
                        asked[lane] = asyncio.create_task(self._fetch(lane, wanted, deliver))
                        asked[lane].add_done_callback(lambda _: self.stir())
                timer = asyncio.get_running_loop().call_later(0.05, self.stir)
                await self._stirred.wait()
                timer.cancel()
        finally:
            for task in asked.values():
                task.cancel()

    async def _follow(self) -> None:
        while True:
            await self._look()
            await asyncio.sleep(0.5)

    async def _look(self) -> View | None:
        async with self._looking:
            if time.monotonic() > self._looked + 0.5:
                self._view = await self._client.look()
                self._looked = time.monotonic()
        return self._view

    def _wanted(self) -> dict[_Lane, Wanted]:
        lanes: defaultdict[_Lane, Wanted] = defaultdict(dict)
        idle = [each for each in self._cursors.values() if not each.is_asked]
        # A full answer leaves out the last partitions, and a request can name each only once.
        random.shuffle(idle)
        for cursor in idle:
            if (start := cursor.reader.wants) is None:
                cursor.asked_since = None
                continue
            cursor.asked_since = cursor.asked_since or time.monotonic()
            if (broker := self._broker_of(cursor)) >= 0:
                lane = _Lane(broker, cursor.is_committed, start < cursor.end)
                lanes[lane].setdefault(cursor.place, (cursor, start))
        return lanes

    def _broker_of(self, cursor: _Cursor) -> int:
        replica, until = cursor.replica
        return replica if time.monotonic() < until else self._client.leader(*cursor.place)

    async def _fetch(self, lane: _Lane, wanted: Wanted, deliver: Deliver) -> None:
        # Records that are known to be there come at once, or else as soon as the broker has them
        # from tiered storage. Before KAFKA-15776 it gave that up at the end of the request's wait.
        wait_ms = self._tuning["request_timeout_ms"] // 3 if lane.is_behind else None
        request = self._request(wanted, lane.is_committed, wait_ms)
        try:
            await self._ask(lane.broker, lane, request, wanted, deliver)
        finally:
            for cursor, _ in wanted.values():
                cursor.is_asked = False

    def _request(self, wanted: Wanted, is_committed: bool, wait_ms: int | None) -> FetchRequest:
        """If `wait_ms` is given, the broker answers as soon as it has any records."""
        tuning, topics = self._tuning, defaultdict(list)
        for (topic, number), (cursor, start) in wanted.items():
            cursor.size = min(cursor.size, tuning["max_partition_fetch_bytes"])
            topics[topic].append((number, start, cursor.size))
        wait = (wait_ms, 1) if wait_ms else (tuning["fetch_max_wait_ms"], tuning["fetch_min_bytes"])
        rack = tuning["client_rack"] or ""
        return FetchRequest(*wait, tuning["fetch_max_bytes"], is_committed, [*topics.items()], rack)

    async def _ask(
        self, broker: int, group: Any, request: FetchRequest, wanted: Wanted, deliver: Deliver
    ) -> None:
        try:
            topics = (await self._client.send(broker, request, group=group)).topics
        except KafkaError:
            topics = []
        answers = {(topic, number): part for topic, parts in topics for number, *part in parts}
        is_well, is_first, under_way = True, True, []
        for place in answers | wanted:
            part, (cursor, start) = answers.get(place), wanted[place]
            if not part or part[0]:
                is_well, cursor.end = False, 0
                is_leader, cursor.replica = broker == self._client.leader(*place), (-1, 0)
                if not (part and is_leader):  # A replica may be behind, so its word is not final.
                    continue
            # Only an answer's first batch is sure to be whole. Before any other, ask for more.
            if not is_first and is_cut_short(part[-1] or b""):
                part[-1] = b""
            is_first &= not part[-1]
            is_wanted = not cursor.is_removed and cursor.reader.wants == start
            if is_wanted and (fetch := self._unpack(part, cursor, start)):
                is_well &= not fetch.fault
                cursor.asked_since = None
                if not await deliver(place, fetch):
                    under_way.append(fetch)
        await _let_agents_take(under_way)
        if not is_well:
            await asyncio.sleep(0.1)

    def _unpack(self, part: list[Any], cursor: _Cursor, start: int) -> Fetch | None:
        code, latest, stable, *more, data = part
        reader, topic = cursor.reader, cursor.place[0]
        rights.check(code, self._app_id, "Read", topic)
        if code == OffsetOutOfRangeError.errno:
            loss = f"Kafka no longer has offset {start} of {topic}"
            return Fetch(reader, start, start, Records(), None, loss)
        if code:
            return None
        # Later versions put the log's start before the aborted transactions, and a replica after.
        aborted = next((each for each in more if isinstance(each, list)), [])
        if len(more) == 3 and more[2] >= 0:
            cursor.replica = more[2], time.monotonic() + _REPLICA_SECONDS
            return None
        found = read_batches(data or b"", start, aborted, reader.fetch_bytes)
        ends = Ends(stable if stable >= 0 and cursor.is_committed else latest, latest)
        cursor.end = ends.stable
        # What the reader has no room for is fetched again, so less is asked for next time.
        is_cut = found.records.size >= reader.fetch_bytes
        cursor.size = max(_FEWEST_BYTES, found.used * 5 // 4 if is_cut else 2 * cursor.size)
        fault = found.damage and found.damage.at(f"offset {found.end} of {topic}")
        return Fetch(reader, start, found.end, found.records, ends, fault)
