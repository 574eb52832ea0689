"""The partitions that the group has given this worker, each served by a task of its own."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import faust
from confluent_kafka import KafkaException
from faust.types import TP

from streamci.checkpoint.checkpointer import Checkpointer, Participant
from streamci.checkpoint.ledger import Ledger
from streamci.checkpoint.recovery import recover
from streamci.checkpoint.replica import Replica
from streamci.checkpoint.turn import Turn
from streamci.checkpoint.writer import Writer
from streamci.config import STAGE, Config
from streamci.errors import Interrupted, Unreachable
from streamci.formats.registry import Registry
from streamci.kafka.watch import Watch
from streamci.keys.cache import Cache
from streamci.monitoring.metrics import Metrics
from streamci.monitoring.progress import Progress
from streamci.notices import log, notice
from streamci.sources.topics import offsets
from streamci.sources.topics.arrivals import Arrivals
from streamci.sources.topics.merge import Usage
from streamci.sources.topics.output import Output
from streamci.sources.topics.scan import Context, Nudge
from streamci.sources.topics.source import Sources
from streamci.sources.topics.starts import share_of
from streamci.sources.topics.topic import SourceTopic
from streamci.tasks import together
from streamci.units.intake import Intake
from streamci.units.stage import Stage
from streamci.worker import agreement
from streamci.worker.applier import Applier
from streamci.worker.directory import Directory
from streamci.worker.expiry import Expiry
from streamci.worker.holdings import Holdings
from streamci.worker.inbox import Inbox, Place
from streamci.worker.models import Models
from streamci.worker.outbox import Outbox
from streamci.worker.partition import Partition

# Bytes, over all partitions: for rows that wait, for those next in turn, and for decoded models.
_WAITING_ROOM, _TOPPED_UP_ROOM, _CACHE_ROOM = 160 << 20, 128 << 20, 128 << 20
# These are for mapped rows that await a checkpoint, and for those that await slower readers.
_OUTPUT_ROOM, _AHEAD_ROOM = 96 << 20, 64 << 20
_UNITS_ROOM = 64 << 20  # This is for rows that await their users.
_SWEEP_SECONDS = 0.05  # A round of all checkpoints spends about so long on sweeping the users.
_CROWD = 650_000  # keys, for which the metrics and the directory take as much as those rows
_LAST_CHECKPOINT_SECONDS = 6
# Time for a worker that lost its place to hear of it, before it would fence the new owner.
_RETRY_SECONDS = 2

Work = Coroutine[Any, Any, None]
Spawn = Callable[[Work], "asyncio.Task[None]"]


@dataclass
class Assignment:
    table: faust.Table
    users: faust.Table | None  # This is the per-user stage's, if the config has an experiment.
    watch: Watch
    config: Config
    directory: Directory
    metrics: Metrics
    holdings: Holdings
    spawn: Spawn
    accept_loss: bool
    registry: Registry
    nudge: Nudge

    def __post_init__(self) -> None:
        self._recovered: set[int] = set()
        self._tasks: dict[int, asyncio.Task[None]] = {}
        self._turns, self._usage = asyncio.Lock(), Usage()
        models, fetcher = self.config.on_topics.values(), self.table.app.fetcher
        self._topics = {
            name: SourceTopic(name, [e for e in models if e.topic == name], fetcher, self.registry)
            for name in self.config.topics
        }
        units = SourceTopic(self.watch.connection.stage_topics.units, [], fetcher, self.registry)
        self._read_by = {e.name: self._topics[e.mapping.topic] for e in models} | {STAGE: units}

    async def take(self, actives: set[int], standbys: set[int]) -> None:
        await self.release()
        self.holdings.assigned = actives
        self.metrics.expect(actives)
        log.info(f"Taking partitions {sorted(actives)}, with standbys for {sorted(standbys)}.")
        unshared = agreement.not_in_all(self.config, self.table.app.notes_of_owners())
        self.metrics.unshared = {each.name for each in unshared}
        for each in unshared:
            result = "Its topic waits" if each.topic else "Its new keys may be fitted differently"
            log.warning(
                f"Another worker lacks model {each.name!r}, has other settings for it, or is of an "
                f"earlier release. {result} until all agree."
            )
        for number in actives | standbys:
            serve = self._own if number in actives else self._follow
            self._tasks[number] = self.spawn(self._keep_trying(serve, number))

    async def release(self) -> None:
        """Checkpoint if there is time. If not, the next owner replays from the last checkpoint."""
        tasks, self.holdings.assigned = dict(self._tasks), None
        for number, task in tasks.items():
            if number in self.holdings.open:
                self.holdings.open[number].close()
            else:
                task.cancel()
        if tasks:
            await asyncio.wait(tasks.values(), timeout=_LAST_CHECKPOINT_SECONDS)
            for task in tasks.values():
                task.cancel()
            await asyncio.wait(tasks.values())
        self._tasks.clear()

    async def _keep_trying(
        self, serve: Callable[[list[Replica], int], Awaitable[None]], number: int
    ) -> None:
        # A standby's is not shown anywhere.
        progress = self.metrics.progress.get(number) or Progress()
        while self.holdings.assigned is not None:
            try:
                progress.doing = "waiting for a broker to confirm the topics"
                await self.watch.confirm()
                with ExitStack() as stack:
                    replicas = self._replicas(number, progress)
                    await serve([stack.enter_context(closing(each)) for each in replicas], number)
                return
            except KafkaException as error:
                why = error.args[0].str()
            except (Interrupted, Unreachable) as error:
                why = str(error)
            progress.doing = f"about to try again, as {why.rstrip('.')}"
            notice(number, f"Partition {number} goes back to its last checkpoint: {why}")
            if self.holdings.assigned is not None:
                await asyncio.sleep(_RETRY_SECONDS)

    def _replicas(self, number: int, progress: Progress) -> Iterator[Replica]:
        """The keys' store, and then the users' if there is one."""
        layout, names = self.watch.layout, self.watch.connection
        yield Replica(self.table, layout.changelog, (names.topics.changelog, number), progress)
        if self.users is not None and layout.units_changelog:
            place = names.stage_topics.units_changelog, number
            yield Replica(self.users, layout.units_changelog, place, progress)

    async def _follow(self, replicas: list[Replica], _: int) -> None:
        await together(*(each.catch_up(forever=True) for each in replicas))

    async def _own(self, replicas: list[Replica], number: int) -> None:
        app, holdings, started = self.table.app, self.holdings, time.monotonic()
        place = app.connection.topics.observations, number
        with (
            closing(Writer(app.brokers, number, app.own_topics)) as writer,
            Turn(self._turns) as turn,
        ):
            partition, works = await self._open(number, replicas, writer, turn)
            tasks = list(map(self.spawn, works))
            holdings.open[number] = partition
            app.fetcher.add(partition.inbox, place)
            self.metrics.sources.update(partition.feeders)
            self.metrics.recoveries.observe(time.monotonic() - started)
            if holdings.is_ready:
                log.info("Ready.")
            try:
                await partition.run(lambda position, note: app.report({place: position}, note))
            finally:
                for task in tasks:
                    task.cancel()
                del holdings.open[number]
                app.fetcher.remove(partition.inbox)
                self.metrics.sources.difference_update(partition.feeders)

    async def _open(
        self, number: int, replicas: list[Replica], writer: Writer, turn: Turn
    ) -> tuple[Partition, list[Work]]:
        """The partition, and the work that goes on beside it."""
        app, config, known, metrics = self.table.app, self.config, self.directory, self.metrics
        progress, sharing = metrics.progress[number], len(self.holdings.assigned or [number])
        accept_loss = self.accept_loss and number not in self._recovered
        ledger = await self._recover(number, replica := replicas[0], writer, accept_loss)
        keeper = metrics.gatekeepers[number]
        models = Models(number, replica, ledger, config, known, progress, keeper)
        share, keys = _WAITING_ROOM // sharing, models.board.keys

        def room() -> tuple[int, int]:
            left = max(0.25, 1 - sharing * len(keys) / _CROWD)
            return int(left * share), int(left * max(share, _TOPPED_UP_ROOM))

        inbox = Inbox(Place(ledger.position, ledger.merge), room, progress, config.paths)
        context = Context(
            Output(ledger.partitions),
            output_budget=_OUTPUT_ROOM // sharing,
            ahead_budget=_AHEAD_ROOM // max(1, len(self._topics)),
            merger=inbox.merger,
            usage=self._usage,
            nudge=self.nudge,
            stir=inbox.stirred.set,
            accept_loss=accept_loss,
        )
        ready = [each for each in config.on_topics.values() if each.name not in metrics.unshared]
        sources = Sources(number, ready, self._topics, ledger, known.marked, context)
        progress.doing = "asking where its models start in their topics"
        await sources.open()
        progress.doing, progress.position = "storing where it starts", ledger.position
        checkpointer = Checkpointer(number, self.watch, writer, replica, ledger, metrics, turn)
        await checkpointer.open(known.marked)
        arrivals, others = Arrivals(inbox.merger, self._read_by, config), list[Participant]()
        works, stage = [sources.run], await self._open_stage(number, replicas, inbox, accept_loss)
        if stage:
            await checkpointer.commit([stage], time.monotonic())
            works.append(partial(stage.run, app.fetcher, arrivals.wait_for, app.report))
        self._recovered.add(number)

        gated = {reader for each in ready if each.gate for reader in config.readers_for(each)}
        works += [partial(arrivals.follow, e, metrics.arrivals[number][e]) for e in sorted(gated)]
        for topic in self._topics:
            if not share_of(topic, number, ledger.partitions).first:
                names = [each.name for each in config.models if each.topic == topic]
                works.append(partial(arrivals.report, topic, names, app.report))
        if any(model.expire_after for model in config.models):
            expiry = Expiry(
                number, config, replica, ledger, progress, known.marked, arrivals.wait_for
            )
            others, works = [expiry], [*works, expiry.run]
        outbox = Outbox(number, checkpointer, models, known, app.fetcher, metrics)
        applier = Applier(inbox, models, Cache(_CACHE_ROOM // sharing), outbox, turn)
        parts = inbox, models, applier, sources, stage, others, checkpointer
        return Partition(*parts, progress, metrics), [work() for work in works]

    async def _open_stage(
        self, number: int, replicas: list[Replica], inbox: Inbox, accept_loss: bool
    ) -> Stage | None:
        if not (units := self.watch.layout.units):
            return None
        app, unshared = self.table.app, self.metrics.unshared
        place = TP(app.connection.stage_topics.units, number)
        ledger, _ = await recover(replicas[1], app, units, place, accept_loss)
        sharing = len(self.holdings.assigned or [number])
        intake = Intake(place, ledger.position, _UNITS_ROOM // sharing, inbox.stirred.set)
        streams = {
            name: [each for each in own if each.name not in unshared]
            for name, own in self.config.experiments.items()
            if name not in unshared
        }
        return Stage(intake, replicas[1], ledger, streams, inbox.merger, _SWEEP_SECONDS / sharing)

    async def _recover(
        self, number: int, replica: Replica, writer: Writer, accept_loss: bool
    ) -> Ledger:
        app, progress, marked = self.table.app, self.metrics.progress[number], self.directory.marked
        progress.doing = "claiming its transactional ID"
        await writer.fence()
        topic, place = (
            self.watch.layout.observations,
            TP(app.connection.topics.observations, number),
        )
        ledger, is_lost = await recover(replica, app, topic, place, accept_loss)
        progress.doing = f"reading {app.connection.topics.keys}"
        await self.directory.loaded.wait()
        offsets.check_mappings(self.config, marked.mappings)
        if is_lost:  # Their handovers may be replayed, and would have events read a second time.
            ledger.bookmarks = dict.fromkeys(marked.schemas, offsets.LOST)
        return ledger
