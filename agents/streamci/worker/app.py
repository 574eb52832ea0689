"""The Faust app, from start to stop."""

import asyncio
import fcntl
import signal
from collections.abc import AsyncIterable, Coroutine, Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

from aiokafka.errors import InvalidSessionTimeoutError, KafkaError
from confluent_kafka import KafkaException

from streamci.checkpoint.replica import WRITE_BUFFER
from streamci.config import Config
from streamci.errors import StreamciError, Unreachable
from streamci.formats.registry import Registry
from streamci.kafka import rights, topics
from streamci.kafka.brokers import Brokers
from streamci.kafka.cluster import Cluster
from streamci.kafka.connection import Connection
from streamci.kafka.faust_internals import App, WholeFetches, beside
from streamci.kafka.fetcher import Fetcher
from streamci.kafka.records import Fetch
from streamci.kafka.watch import Watch
from streamci.monitoring.metrics import Metrics
from streamci.monitoring.watchdog import Watchdog
from streamci.notices import log, notice
from streamci.sources.topics.scan import Scan
from streamci.worker import agreement, memory, web
from streamci.worker.assignment import Assignment
from streamci.worker.directory import Directory
from streamci.worker.holdings import Holdings
from streamci.worker.options import Options

# These sizes are for each partition. The operating system's cache does the rest.
_ROCKSDB = {
    "block_cache_size": 2 << 20,
    "write_buffer_size": WRITE_BUFFER,
    "max_write_buffer_number": 2,
}


class Worker:
    def __init__(
        self, connection: Connection, options: Options, config: Config, registry: Registry
    ):
        self._registry = registry
        self._connection, self._options, self._config = connection, options, config
        self._app: App | None = None
        self._assignment: Assignment | None = None
        self._tasks: set[asyncio.Task[None]] = set()
        self._stopping = asyncio.Event()
        self._failure: BaseException | None = None
        self._brokers, self._holdings = Brokers(connection), Holdings()
        self._metrics = Metrics(config, options.max_series, connection.topics.observations)
        self._directory = Directory(config, self._holdings.announce)

    async def run(self) -> None:
        """Run until a signal comes, or a fault after which it would not be safe to go on."""
        for each in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(each, self._stopping.set)
        self._lock = self._lock_data_dir()
        routes = web.routes(
            self._config, self._holdings, self._directory, self._metrics, self._other_owner
        )
        await web.serve(routes, self._options.host, self._options.port)
        self._spawn(self._start())
        await self._stopping.wait()
        if self._app and self._assignment:
            await self._assignment.release()
            with suppress(Exception, asyncio.CancelledError):  # The session then times out.
                await asyncio.wait_for(self._app.leave_group(), 2)
        self._metrics.refusals.tell()
        if isinstance(self._failure, InvalidSessionTimeoutError):
            raise StreamciError(
                "Kafka allows no session as long or as short as ours. Set a session.timeout.ms in "
                "[kafka] between its group.min.session.timeout.ms and group.max.session.timeout.ms."
            )
        if isinstance(error := self._failure, KafkaError):  # from the consumer, in any task
            code, topic = getattr(error, "errno", 0), " ".join(map(str, error.args))
            rights.check(code, self._connection.app_id, "Read", topic)
            raise StreamciError(f"Cannot read from Kafka: {error}")
        if error:
            raise error
        log.info("Stopped.")

    async def _start(self) -> None:
        connection, names = self._connection, self._connection.topics
        layout = await self._connect()
        app = self._app = self._make_app(layout)
        watch = Watch(connection, layout, app.look)
        table = app.Table(
            "models",
            changelog_topic=app.topic(names.changelog, acks=False),
            key_type=bytes,
            value_type=bytes,
            options=dict(_ROCKSDB),
        )
        users = None
        if layout.units:
            options = _ROCKSDB | {"bloom_filter_size": 10}  # Many users that are looked up are new.
            users = beside(table, "users", key_type=bytes, value_type=bytes, options=options)
        events = app.channel()
        assignment = self._assignment = Assignment(
            table,
            users,
            watch,
            self._config,
            self._directory,
            self._metrics,
            self._holdings,
            self._spawn,
            self._options.accept_loss,
            self._registry,
            events.put,
        )

        async def observe(fetches: AsyncIterable[Fetch]) -> None:
            with self._stopping_on_error():
                async for fetch in fetches:
                    fetch.reader.take(fetch)

        async def map_events(scans: AsyncIterable[Scan]) -> None:
            with self._stopping_on_error():
                async for each in scans:
                    while each.map_a_block():
                        await asyncio.sleep(0)

        async def gather_by_user(fetches: AsyncIterable[Fetch]) -> None:
            await observe(fetches)

        async def on_revoked(*_: Any, **__: Any) -> None:
            await assignment.release()

        observations = app.topic(names.observations, schema=WholeFetches(), acks=False)
        app.agent(observations)(observe)
        app.agent(events)(map_events)
        if layout.units:
            app.agent(app.by_user)(gather_by_user)
        app.on_partitions_revoked.connect(on_revoked)
        memory.tune_collector()
        watchdog = Watchdog(connection, watch, self._metrics.progress, app.silence, app.fetcher)
        for work in (watch.run, watchdog.run, self._metrics.refusals.run):
            self._spawn(work())
        self._spawn(memory.collect_garbage())
        self._spawn(memory.trim_heap())
        self._spawn(app.fetcher.run(app.deliver))
        self._spawn(self._directory.follow(app.fetcher, names.keys))
        await app.start()
        raise await app.crashed() or StreamciError("Faust stopped.")

    async def _connect(self) -> topics.Layout:
        while True:
            try:
                cluster = await asyncio.to_thread(Cluster, self._connection)
                await asyncio.to_thread(topics.check_sources, cluster, {*self._config.topics})
                writes_input = any(m.topic or m.expire_after for m in self._config.models)
                return await asyncio.to_thread(
                    topics.prepare, cluster, writes_input, bool(self._config.experiments)
                )
            except Unreachable as error:
                notice("connect", f"{error} Still trying.")
            except KafkaException as error:
                notice("connect", f"Kafka is not ready: {error.args[0].str()}. Still trying.")
            await asyncio.sleep(1)

    def _make_app(self, layout: topics.Layout) -> App:
        own = list(layout.by_name(self._connection))
        return App(
            self._brokers,
            Fetcher(self._brokers, [*own, *self._config.topics]),
            self._on_assigned,
            own,
            broker=[f"kafka://{address}" for address in self._connection.addresses],
            store="rocksdb://",
            datadir=self._options.data_dir.absolute(),
            tabledir=self._options.data_dir.absolute() / self._connection.app_id,
            canonical_url=f"{self._options.url}#{agreement.note_of(self._config)}",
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

    def _other_owner(self, partition: int) -> str | None:
        return self._app.other_owner(partition) if self._app else None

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

    @contextmanager
    def _stopping_on_error(self) -> Iterator[None]:
        """Faust would go on after an agent's error, and a checkpoint might hold half a block."""
        try:
            yield
        except Exception as error:
            for task in self._tasks:
                task.cancel()
            self._fail(error)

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
