"""Workers on an in-memory log, among which this module shares the partitions as a group does."""

import asyncio
import json
import time
from types import SimpleNamespace

import orjson
from rocksdict import Options, Rdict

from streamci.checkpoint.checkpointer import Checkpointer
from streamci.config import config_from
from streamci.formats.registry import Registry
from streamci.kafka.brokers import Brokers
from streamci.kafka.cluster import Topic
from streamci.kafka.connection import Connection
from streamci.kafka.fetcher import Fetcher
from streamci.kafka.topics import Layout
from streamci.kafka.watch import Watch
from streamci.monitoring.metrics import Metrics
from streamci.worker import agreement, assignment
from streamci.worker.directory import Directory
from streamci.worker.holdings import Holdings
from tests.memory.log import Log, Writer
from tests.observations import as_bytes

CONNECTION = Connection(kafka=json.dumps({"fetch.wait.max.ms": 200}))
NAMES, STAGE_NAMES = CONNECTION.topics, CONNECTION.stage_topics


class Store:
    """It stands for the Faust table's, which opens a RocksDB for each partition."""

    def __init__(self, folder):
        self._dbs, self._folder = {}, folder
        folder.mkdir(parents=True, exist_ok=True)

    def partition_path(self, number):
        return self._folder / str(number)

    def _db_for_partition(self, number):
        if number not in self._dbs:
            self._dbs[number] = Rdict(str(self.partition_path(number)), Options(raw_mode=True))
        return self._dbs[number]


class Worker:
    def __init__(self, group, name, tables, accept_loss):
        log, self._group, self._tasks = group.log, group, set()
        models, experiments = (
            [e for e in tables if ("unit" in e) == kind] for kind in (False, True)
        )
        self.config = config = config_from({"model": models, "experiment": experiments})
        self.holdings, self.metrics = Holdings(), Metrics(config, 1000, NAMES.observations)
        fetcher, directory = Fetcher(Brokers(CONNECTION), []), Directory(config, lambda *_: None)
        fetcher._client = log
        own = [*NAMES, *STAGE_NAMES * bool(experiments)]
        found = {name: Topic(name, len(log.topics[name])) for name in own}
        watch = Watch(
            CONNECTION,
            Layout(*(found.get(CONNECTION.topic_for(e)) for e in Layout._fields)),
            log.look,
        )
        app = SimpleNamespace(connection=CONNECTION, brokers=None, fetcher=fetcher, own_topics=own)
        app.report, app.reported, app.notes_of_owners = group.report, group.reported, group.notes
        tables = [SimpleNamespace(app=app, data=Store(group.folder / name / e)) for e in "ku"]
        ours = self.metrics, self.holdings, self._spawn, accept_loss, Registry(), self._map
        self.assignment = assignment.Assignment(*tables, watch, config, directory, *ours)
        for work in watch.run(), fetcher.run(), directory.follow(fetcher, NAMES.keys):
            self._spawn(work)

    async def _map(self, scan):
        while scan.map_a_block():
            await asyncio.sleep(0.001)

    def _spawn(self, work):
        def finished(task):
            self._tasks.discard(task)
            if not task.cancelled() and task.exception():
                self._group.failures.append(task.exception())

        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(finished)
        return task

    async def kill(self):
        while self._tasks:
            for task in self._tasks:
                task.cancel()
            await asyncio.wait(self._tasks)

    def metric(self, name, **labels):
        boards = [each.models.board for each in self.holdings.open.values()]
        samples = (e for own in self.metrics.snapshot(boards, True).collect() for e in own.samples)
        found = (e for e in samples if e.name == f"streamci_{name}")
        return [each.value for each in found if each.labels.items() >= labels.items()]


class Group:
    def __init__(self, monkeypatch, folder, partitions=3, **topics):
        self.log, self.folder, self.partitions = Log(), folder, partitions
        self.workers, self.failures = {}, []
        folder.mkdir(exist_ok=True)
        for name, count in (
            dict.fromkeys(NAMES + STAGE_NAMES, partitions) | {NAMES.keys: 1} | topics
        ).items():
            self.log.create(name, count)

        def checkpointer(number, watch, writer, *others):
            writer.checkpointer = Checkpointer(number, watch, writer, *others)
            return writer.checkpointer

        monkeypatch.setattr(assignment, "Writer", lambda _, number, __: Writer(self.log, number))
        monkeypatch.setattr(assignment, "Checkpointer", checkpointer)

    async def start(self, tables, *names, accept_loss=False):
        for name in names or "a":
            self.workers[name] = Worker(self, name, tables, accept_loss)
        await self._rebalance()

    async def stop(self, *names, gently=True):
        for worker in [self.workers.pop(name) for name in names or list(self.workers)]:
            if gently:
                await worker.assignment.release()
            await worker.kill()
        await self._rebalance()

    async def _rebalance(self):
        workers = list(self.workers.values())
        await asyncio.gather(*(each.assignment.release() for each in workers))
        for at, worker in enumerate(workers):
            await worker.assignment.take(set(range(at, self.partitions, len(workers))), set())

    def notes(self):
        return {agreement.note_of(each.config) for each in self.workers.values()}

    async def report(self, offsets, note=""):
        self.log.group_offsets |= offsets
        return True

    async def reported(self, place):
        return self.log.group_offsets.get(tuple(place))

    def send(self, topic, partition, events, timestamps=None, codec=0):
        """As one batch. The timestamps are in seconds, and are now if not given."""
        times = [time.time()] * len(events) if timestamps is None else timestamps
        records = [(None, as_bytes(e), int(1000 * t)) for e, t in zip(events, times, strict=True)]
        self.log.topics[topic][partition].append(records, codec)

    def observe(self, key, message):
        self.log.append(NAMES.observations, -1, key.encode(), as_bytes(message))

    async def wait(self, seconds):
        await asyncio.sleep(seconds)
        if self.failures:
            raise self.failures[0]

    async def settle(self, seconds=120):
        """Wait until all the input has been read and applied."""
        topics = {NAMES.observations, *(t for e in self.workers.values() for t in e.config.topics)}
        topics |= {STAGE_NAMES.units for e in self.workers.values() if e.config.experiments}
        for _ in range(seconds):
            await self.wait(1)
            ends = {(t, n): e.end for t in topics for n, e in enumerate(self.log.topics[t])}
            is_ready = all(each.holdings.is_ready for each in self.workers.values())
            if is_ready and ends.items() <= self.log.group_offsets.items():
                return
        raise AssertionError(f"The group is at {self.log.group_offsets}, and not at {ends}.")

    def updates(self):
        return [orjson.loads(value) for _, value in self.log.values(NAMES.intervals)]

    def latest(self):
        return {each["key"]: each for each in self.updates()}

    def counts(self):
        return {key: each["n"] for key, each in self.latest().items()}

    def dead_letters(self):
        return [orjson.loads(value) for _, value in self.log.values(NAMES.dead_letters)]

    def states(self):
        last = dict(self.log.values(NAMES.changelog))
        return {key: state for key, state in last.items() if state and key < b"\xff"}
