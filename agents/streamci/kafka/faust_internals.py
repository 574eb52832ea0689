"""Every use of a private name of Faust and mode, and of aiokafka's consumer. All are pinned.

Faust keeps the group, the assignment of partitions and standbys, the agent and the table's RocksDB
store. Two of its parts are replaced. Its fetch loop costs 100 us a message; ours, in fetcher.py,
hands over whole fetches. Its recovery cannot see the end of a changelog that is written in
transactions, and goes on after errors; ours is in streamci.checkpoint.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import aiokafka
import faust
from aiokafka.consumer import fetcher
from aiokafka.errors import KafkaError
from aiokafka.util import commit_structure_validate
from faust.tables import TableManager
from faust.transport.drivers import aiokafka as driver
from faust.types import TP, Message
from rocksdict import Rdict

from streamci.kafka import client_settings
from streamci.kafka.brokers import Brokers
from streamci.kafka.client import Client
from streamci.kafka.fetcher import Fetcher
from streamci.kafka.metadata import View
from streamci.kafka.records import Fetch, TopicPartition

T = TypeVar("T")
# Faust has no settings for these, which take a third off the time to read a record.
_QUICK_READS = {
    "compression": "kLZ4Compression",
    "memtable_prefix_bloom_size_ratio": "0.02",
    "memtable_whole_key_filtering": "true",
}


class Silence(NamedTuple):
    """What the consumer has waited for longest."""

    since: float
    partition: TP | None  # None for a place in the group

    def __str__(self) -> str:
        if not self.partition:
            return "The group's coordinator has given this worker no assignment"
        return "The leader of partition {1} of {0} has answered no fetch".format(*self.partition)


class App(faust.App):  # type: ignore[misc]
    """An app whose partitions are read by whichever Reader its `fetcher` has for them."""

    def __init__(
        self,
        brokers: Brokers,
        fetcher: Fetcher,
        on_assigned: Callable[[set[int], set[int]], Awaitable[None]],
        own_topics: list[str],
        **settings: Any,
    ):
        super().__init__(brokers.connection.app_id, TableManager=_Tables, **settings)
        self.brokers, self.connection, self.on_assigned = brokers, brokers.connection, on_assigned
        self.fetcher, self.own_topics = fetcher, own_topics
        self.by_user = self.channel()  # It takes the units topic's fetches to their agent.
        self.unassigned_since: float | None = time.monotonic()

    class BootStrategy(faust.App.BootStrategy):  # type: ignore[misc]
        enable_kafka_producer = enable_web = enable_sensors = False

    def _new_transport(self) -> "_Transport":
        return _Transport(self.conf.broker_consumer, self)

    async def crashed(self) -> BaseException | None:
        await self._crashed.wait()
        return self._crash_reason  # type: ignore[no-any-return]

    async def leave_group(self) -> None:
        if consumer := self.consumer._thread._consumer:
            await _in_thread(self.consumer, consumer.stop())

    def on_rebalance_start(self) -> None:
        self.unassigned_since = self.unassigned_since or time.monotonic()
        super().on_rebalance_start()

    def silence(self) -> Silence:
        if self.unassigned_since:
            return Silence(self.unassigned_since, None)
        own, unanswered = self.own_topics, self.fetcher.unanswered().items()
        waits = [Silence(since, TP(*place)) for place, since in unanswered if place[0] in own]
        return min(waits, default=Silence(time.monotonic(), None))

    async def look(self) -> View | None:
        while not self.consumer._thread._consumer:
            await asyncio.sleep(0.05)
        view: View | None = await _in_thread(self.consumer, self.consumer._thread.look())
        return view

    async def deliver(self, place: TopicPartition, fetch: Fetch) -> bool:
        """Observations and users' rows go through their agents, and all else to its reader."""
        if fetch.records and place[0] == self.connection.topics.observations:
            message = Message(*place, fetch.start, 0, 0, None, None, fetch, None, tp=TP(*place))
            message.generation_id = self.consumer_generation_id
            await self.consumer.callback(message)
        elif fetch.records and place[0] == self.connection.stage_topics.units:
            await self.by_user.put(fetch)
        else:
            fetch.reader.take(fetch)
            return True
        return False

    async def reported(self, tp: TP) -> int | None:
        """The group's offset, if it has one. It waits until the consumer has started."""
        while not getattr(self.consumer._thread._consumer, "_coordinator", None):
            await asyncio.sleep(0.05)
        asked = self.consumer._thread._consumer.committed(aiokafka.TopicPartition(*tp))
        offset: int | None = await _in_thread(self.consumer, asked)
        return offset

    async def report(self, positions: dict[tuple[str, int], int], note: str = "") -> bool:
        """Commit the group's offsets, if that can be done now. They are for tools that show lag.

        They are not in the checkpoint's transaction, where librdkafka hangs if a broker restarts.
        """
        consumer = self.consumer._thread._consumer
        offsets = {aiokafka.TopicPartition(*tp): (at, note) for tp, at in positions.items()}
        offsets = commit_structure_validate(offsets)
        with suppress(KafkaError, TimeoutError):
            async with asyncio.timeout(1):
                # The consumer's own method would refuse a topic that the group does not share out.
                assignment = consumer._subscription.subscription.assignment
                if not assignment:
                    return False
                commit = consumer._coordinator.commit_offsets(assignment, offsets)
                await _in_thread(self.consumer, commit)
            return True
        return False

    def other_owner(self, partition: int) -> str | None:
        """The URL of the worker that has the partition, if it is known and not our own."""
        url = self.assignor._tps_url.get(TP(self.connection.topics.changelog, partition))
        return None if url in (None, str(self.conf.canonical_url)) else url.partition("#")[0]

    def notes_of_owners(self) -> set[str]:
        """What each worker with a partition has after the # of its URL, as of this assignment."""
        return {url.partition("#")[2] for url in self.assignor._tps_url.values()}


class WholeFetches(faust.Schema):  # type: ignore[misc]
    def loads_key(self, *_: Any, **__: Any) -> None:
        return None

    def loads_value(self, _: Any, message: Any, **__: Any) -> Any:
        return message.value


def beside(table: faust.Table, name: str, **settings: Any) -> faust.Table:
    """A table whose partitions go with this one's. The group does not hear of it.

    So workers with and without it can be in one group, as they are while a config is rolled out.
    """
    return type(table)(table.app, name=name, beacon=table.beacon, **settings)


def open_store(table: faust.Table, partition: int) -> Rdict:
    store: Rdict = table.data._db_for_partition(partition)
    store.set_options(_QUICK_READS)
    return store


def close_store(table: faust.Table, partition: int) -> Path:
    """Returns the store's folder."""
    if (store := table.data._dbs.pop(partition, None)) is not None:
        with suppress(Exception):  # the changelog has whatever a broken store cannot flush
            store.close()
    return Path(table.data.partition_path(partition))


class _Tables(TableManager):  # type: ignore[misc]
    async def on_start(self) -> None:
        await self._update_channels()

    async def on_rebalance(self, *_: Any) -> None:
        app = self.app
        actives, standbys = (
            {tp.partition for tp in tps if tp.topic in self.changelog_topics}
            for tps in (app.assignor.assigned_actives(), app.assignor.assigned_standbys())
        )
        app.unassigned_since = None
        await app.on_assigned(actives, standbys - actives)
        app.flow_control.resume()
        app.consumer.resume_flow()
        app.on_rebalance_end()


class _Fetcher(fetcher.Fetcher):  # type: ignore[misc]
    async def _update_fetch_positions(self, assignment: Any, _: int, tps: list[TP]) -> None:
        """The consumer is only the group's member, and must fetch nothing."""
        for state in map(assignment.state_value, tps):
            if not state.has_valid_position:
                state.seek(0)
                state.pause()


class _Thread(driver.AIOKafkaConsumerThread):  # type: ignore[misc]
    async def on_start(self) -> None:
        self.thread_loop.set_exception_handler(_log_unless_a_late_commit)
        aiokafka.consumer.consumer.Fetcher = _Fetcher
        await super().on_start()

    def _create_worker_consumer(self, _: Any) -> aiokafka.AIOKafkaConsumer:
        tuning = client_settings.for_aiokafka(self.app.connection.client_settings)
        consumer = aiokafka.AIOKafkaConsumer(
            group_id=self.app.conf.id,
            partition_assignment_strategy=[self.app.assignor],
            enable_auto_commit=False,
            auto_offset_reset="none",
            isolation_level="read_committed",
            rebalance_timeout_ms=20_000,
            max_poll_interval_ms=2**31 - 1,
            **tuning,
        )
        consumer._client = Client(self.app.brokers, tuple(self.app.own_topics))
        return consumer

    async def look(self) -> View | None:
        consumer = self._ensure_consumer()
        if consumer._coordinator:  # it keeps its errors for a fetch, and none comes before a join
            consumer._coordinator.check_errors()
        view: View | None = await consumer._client.look()
        return view


class _Consumer(driver.Consumer):  # type: ignore[misc]
    def _new_consumer_thread(self) -> _Thread:
        return _Thread(self, loop=self.loop, beacon=self.beacon)

    def verify_event_path(self, *_: Any) -> None:
        """Faust's watch on acknowledgements and commits, which we do not use."""


class _Transport(driver.Transport):  # type: ignore[misc]
    Consumer = _Consumer


async def _in_thread(consumer: _Consumer, call: Coroutine[Any, Any, T]) -> T:
    running = asyncio.run_coroutine_threadsafe(call, consumer._thread.thread_loop)
    return await asyncio.wrap_future(running)


def _log_unless_a_late_commit(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """aiokafka goes on with a commit that `report` has given up on, and it may yet fail."""
    is_commit = "._do_commit_offsets()" in repr(context.get("future"))
    if not (is_commit and isinstance(context.get("exception"), KafkaError)):
        loop.default_exception_handler(context)
