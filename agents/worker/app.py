"""The Faust app, from start to stop."""

import asyncio
import fcntl
import gc
import signal
from collections.abc import AsyncIterable, Coroutine
from contextlib import suppress
from typing import IO, Any

from aiokafka.errors import KafkaError
from confluent_kafka import KafkaException

from agents.cluster import Cluster, Unreachable
from agents.config import Config
from agents.connection import Connection
from agents.errors import StreamciError
from agents.worker import topics, web
from agents.worker.assignment import Assignment
from agents.worker.directory import Directory
from agents.worker.faults import explain
from agents.worker.faust_internals import App, Fetch, WholeFetches
from agents.worker.metrics import Metrics
from agents.worker.notices import log, notice
from agents.worker.options import Options
from agents.worker.partition import Partition, Shared

# For each partition. The operating system's cache does the rest.
_ROCKSDB = {"block_cache_size": 2 << 20, "write_buffer_size": 8 << 20, "max_write_buffer_number": 2}


class Worker:
    def __init__(self, connection: Connection, options: Options, config: Config):
        self._connection, self._options, self._config = connection, options, config
        self._app: App | None = None
        self._assignment: Assignment | None = None
        self._tasks: set[asyncio.Task[None]] = set()
        self._stopping = asyncio.Event()
        self._failure: BaseException | None = None
        self.metrics = Metrics(config, options.max_series)
        self.directory: Directory | None = None

    @property
    def is_ready(self) -> bool:
        return self._assignment is not None and self._assignment.is_ready

    @property
    def partitions(self) -> dict[int, Partition]:
        return self._assignment.open if self._assignment else {}

    def other_owner(self, partition: int) -> str | None:
        return self._app.other_owner(partition) if self._app else None

    async def run(self) -> None:
        """Until a signal, or a fault that it would not be safe to go on after."""
        for each in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(each, self._stopping.set)
        self._lock = self._lock_data_dir()
        await web.serve(self, self._options.host, self._options.port)
        self._spawn(self._start())
        await self._stopping.wait()
        if self._app and self._assignment:
            await self._assignment.release()
            with suppress(Exception, asyncio.CancelledError):  # the session then times out
                await asyncio.wait_for(self._app.leave_group(), 2)
        if self._failure:
            raise self._failure
        log.info("Stopped.")

    async def _start(self) -> None:
        cluster, layout = await self._connect()
        self.directory = Directory(self._connection, self._announce)
        self._spawn(self.directory.follow())
        app = self._app = self._make_app(layout)
        names = self._connection.topics
        table = app.Table(
            "models",
            changelog_topic=app.topic(names.changelog, acks=False),
            key_type=bytes,
            value_type=bytes,
            options=dict(_ROCKSDB),
        )
        shared = Shared(
            cluster, layout, self._config, self.directory, self.metrics, app.report, asyncio.Lock()
        )
        assignment = Assignment(shared, table, self._spawn, self._options.accept_loss)
        self._assignment = assignment

        async def observe(fetches: AsyncIterable[Fetch]) -> None:
            try:
                async for fetch in fetches:
                    fetch.reader.take(fetch)
            except Exception as error:
                # Faust would carry on, and a checkpoint might then hold half a fetch.
                for task in self._tasks:
                    task.cancel()
                self._fail(error)

        async def on_revoked(*_: Any, **__: Any) -> None:
            await assignment.release()

        observations = app.topic(names.observations, schema=WholeFetches(), acks=False)
        app.agent(observations)(observe)
        app.on_partitions_revoked.connect(on_revoked)
        # The hot path makes no cycles, and the collector would only walk the waiting records.
        gc.freeze()
        gc.set_threshold(1_000_000, 10, 10)
        try:
            await app.start()
            raise await app.crashed() or StreamciError("Faust stopped.")
        except KafkaError as error:
            raise StreamciError(f"Cannot read from Kafka: {error}") from None

    async def _connect(self) -> tuple[Cluster, topics.Layout]:
        while True:
            try:
                cluster = await asyncio.to_thread(Cluster, self._connection)
                return cluster, await asyncio.to_thread(topics.prepare, cluster)
            except Unreachable as error:
                notice("connect", f"{error} Still trying.")
            except KafkaException as error:
                notice("connect", f"Kafka is not ready: {explain(error.args[0])}. Still trying.")
            await asyncio.sleep(1)

    def _make_app(self, layout: topics.Layout) -> App:
        return App(
            self._connection,
            self._on_assigned,
            broker=[f"kafka://{address}" for address in self._connection.addresses],
            store="rocksdb://",
            datadir=self._options.data_dir.absolute(),
            tabledir=self._options.data_dir.absolute() / self._connection.app_id,
            canonical_url=self._options.url,
            topic_partitions=layout.observations.partitions,
            table_standby_replicas=self._options.standby_replicas,
            topic_allow_declare=False,
            topic_disable_leader=True,
            stream_wait_empty=False,
            web_enabled=False,
            env_prefix="STREAMCI_FAUST_",  # or Faust would obey BROKER_URL and the like
        )

    async def _on_assigned(self, actives: set[int], standbys: set[int]) -> None:
        if self._assignment and not self._stopping.is_set():
            await self._assignment.take(actives, standbys)

    def _announce(self, key: bytes) -> None:
        for number in self.directory.partitions(key) if self.directory else ():
            if number in self.partitions:
                self.partitions[number].announce(key)

    def _spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        """A task whose failure stops the worker."""

        def finished(task: asyncio.Task[None]) -> None:
            self._tasks.discard(task)
            if not task.cancelled() and (error := task.exception()):
                self._fail(error)

        task = asyncio.create_task(work)
        task.add_done_callback(finished)
        self._tasks.add(task)
        return task

    def _fail(self, error: BaseException) -> None:
        if not self._stopping.is_set():
            self._failure = error
            self._stopping.set()

    def _lock_data_dir(self) -> IO[str]:
        folder = self._options.data_dir / self._connection.app_id
        try:
            folder.mkdir(parents=True, exist_ok=True)
            lock = (folder / "lock").open("w")
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise StreamciError(f"Another worker uses {folder}. Give another --data-dir.") from None
        except OSError as error:
            raise StreamciError(f"Cannot write to {folder}: {error.strerror}.") from None
        return lock
