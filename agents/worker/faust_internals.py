"""Every use of a private name of Faust or aiokafka. Both are pinned for that reason.

Faust keeps the group, the assignment of partitions and standbys, the agent and the table's RocksDB
store. Two of its parts are replaced. Its fetch loop costs 100 us a message; ours hands over whole
fetches. Its recovery cannot see the end of a changelog that is written in transactions, and goes on
after errors; ours is in replica.py.
"""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeVar

import aiokafka
import faust
from aiokafka.consumer import fetcher
from aiokafka.errors import (
    KafkaConnectionError,
    KafkaError,
    NoOffsetForPartitionError,
    OffsetOutOfRangeError,
)
from faust.tables import TableManager
from faust.transport.drivers import aiokafka as driver
from faust.types import TP, Message
from rocksdict import Rdict

from agents.connection import Connection

T = TypeVar("T")
SESSION_SECONDS = 8


class Record(Protocol):
    key: bytes | None
    value: bytes | None
    offset: int


class Fetch(NamedTuple):
    """The committed records from offset `start` up to `end`."""

    reader: "Reader"
    start: int
    end: int
    records: list[Record]
    latest: int | None  # where the partition ended at the time
    out_of_range: bool


class Reader(Protocol):
    @property
    def wants(self) -> int | None:
        """The offset to fetch from, or None to wait."""

    def take(self, fetch: Fetch) -> None: ...


class App(faust.App):  # type: ignore[misc]
    """An app whose partitions are read by whichever Reader is in `readers`."""

    def __init__(
        self,
        connection: Connection,
        on_assigned: Callable[[set[int], set[int]], Awaitable[None]],
        **settings: Any,
    ):
        super().__init__(connection.app_id, TableManager=_Tables, **settings)
        self.connection, self.on_assigned = connection, on_assigned
        self.readers: dict[TP, Reader] = {}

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

    async def report(self, partition: int, position: int) -> bool:
        """Commit the group's offset, if that can be done now. It is for tools that show lag.

        It is not in the checkpoint's transaction, where librdkafka can hang on a broker's restart.
        """
        offsets = {
            aiokafka.TopicPartition(self.connection.topics.observations, partition): position
        }
        with suppress(KafkaError, TimeoutError):
            async with asyncio.timeout(1):
                await _in_thread(self.consumer, self.consumer._thread._consumer.commit(offsets))
            return True
        return False

    def other_owner(self, partition: int) -> str | None:
        """The URL of the worker that has the partition, if it is known and not our own."""
        url = self.assignor._tps_url.get(TP(self.connection.topics.changelog, partition))
        return None if url == str(self.conf.canonical_url) else url


class WholeFetches(faust.Schema):  # type: ignore[misc]
    def loads_key(self, *_: Any, **__: Any) -> None:
        return None

    def loads_value(self, _: Any, message: Any, **__: Any) -> Any:
        return message.value


def open_store(table: faust.Table, partition: int) -> Rdict:
    return table.data._db_for_partition(partition)  # type: ignore[no-any-return]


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
        await app.on_assigned(actives, standbys - actives)
        app.flow_control.resume()
        app.consumer.resume_flow()
        await app._fetcher.maybe_start()
        app.on_rebalance_end()


class _Thread(driver.AIOKafkaConsumerThread):  # type: ignore[misc]
    async def on_start(self) -> None:
        self.thread_loop.set_exception_handler(_log_unless_a_late_commit)
        while True:
            try:
                await super().on_start()
                return
            except KafkaConnectionError:  # it went down since we checked; aiokafka has logged that
                await self._consumer.stop()
                await asyncio.sleep(1)

    def _create_worker_consumer(self, _: Any) -> aiokafka.AIOKafkaConsumer:
        return aiokafka.AIOKafkaConsumer(
            **self.app.connection.for_aiokafka(),
            client_id="streamci",
            group_id=self.app.conf.id,
            partition_assignment_strategy=[self.app.assignor],
            enable_auto_commit=False,
            auto_offset_reset="none",
            isolation_level="read_committed",
            fetch_min_bytes=1 << 20,  # or a live stream comes in many small, costly fetches
            fetch_max_wait_ms=50,
            fetch_max_bytes=8 << 20,
            session_timeout_ms=SESSION_SECONDS * 1000,
            heartbeat_interval_ms=500,
            rebalance_timeout_ms=20_000,
            request_timeout_ms=30_000,
            max_poll_interval_ms=2**31 - 1,
        )

    async def fetch(self, wanted: dict[TP, tuple[Reader, int]]) -> dict[TP, Fetch]:
        consumer = self._ensure_consumer()
        subscription = consumer._subscription
        assignment = subscription.subscription.assignment
        states = {tp: assignment.state_value(tp) for tp in wanted} if assignment else {}
        if subscription.reassignment_in_progress or not states or None in states.values():
            await asyncio.sleep(0.02)
            consumer._coordinator.check_errors()
            return {}
        for tp, (_, start) in wanted.items():
            if not states[tp].has_valid_position or states[tp].position != start:
                consumer.seek(aiokafka.TopicPartition(*tp), start)
        records, lost = {}, {}
        try:
            asked = (aiokafka.TopicPartition(*tp) for tp in wanted)
            records = await consumer.getmany(*asked, timeout_ms=100)
        except OffsetOutOfRangeError as error:
            lost = error.args[0]
        except NoOffsetForPartitionError:  # of a new assignment, made while we waited
            return {}
        if not assignment.active:
            return {}
        return {
            tp: Fetch(reader, start, state.position, records.get(tp, []), state.lso, tp in lost)
            for (tp, (reader, start)), state in zip(wanted.items(), states.values(), strict=True)
        }


class _Consumer(driver.Consumer):  # type: ignore[misc]
    def _new_consumer_thread(self) -> _Thread:
        return _Thread(self, loop=self.loop, beacon=self.beacon)

    async def _drain_messages(self, _: Any) -> None:
        app = self.app
        while not self.should_stop:
            readers = app.readers.items()
            wanted = {tp: (each, each.wants) for tp, each in readers if each.wants is not None}
            for tp, fetch in (await _in_thread(self, self._thread.fetch(wanted))).items():
                if app.readers.get(tp) is not fetch.reader:
                    continue
                if self._is_changelog_tp(tp) or not fetch.records:
                    fetch.reader.take(fetch)
                    continue
                message = Message(*tp, fetch.start, 0, 0, None, None, fetch, None, tp=tp)
                message.generation_id = app.consumer_generation_id
                await self.callback(message)
                # Let the agent take it. If Faust drops it instead, it is fetched again.
                for _ in range(100):
                    if fetch.reader.wants != fetch.start:
                        break
                    await asyncio.sleep(0)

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


class _PartitionRecords(fetcher.PartitionRecords):  # type: ignore[misc]
    def __iter__(self) -> Iterator[Record]:
        return self._records_iterator  # type: ignore[no-any-return]

    def _consumer_record(self, _: TP, record: Record) -> Record:
        """Copying each record into a ConsumerRecord would take as long as parsing it."""
        return record

    def _contains_abort_marker(self, batch: Any) -> bool:
        try:
            return bool(super()._contains_abort_marker(batch))
        except KafkaError:  # compaction can leave a transaction's marker empty
            return False


fetcher.PartitionRecords = _PartitionRecords
