"""All that one of our partitions reads of the models' topics, exactly once by its checkpoints.

A topic's home partition reads all of it for a new model, until the model's schema is final. Then it
hands the model over, and each of our partitions reads its share of the topic's.
"""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import orjson

from streamci.checkpoint.checkpointer import Checkpointer
from streamci.checkpoint.ledger import Ledger
from streamci.config import ModelConfig
from streamci.keys import holders
from streamci.keys.holders import Marked
from streamci.monitoring.progress import Progress
from streamci.notices import notice
from streamci.repartition import messages
from streamci.repartition.messages import Share, Watermark, Watermarks
from streamci.sources.topics.offsets import LOST, SourceOffsets
from streamci.sources.topics.output import Output
from streamci.sources.topics.reading import Reading
from streamci.sources.topics.scan import Context, Scan
from streamci.sources.topics.starts import Starts, share_of
from streamci.sources.topics.topic import SourceTopic

_NEAR = 100_000  # Models that differ by so many events still share a scan.
_STALL_SECONDS = 30


class Sources:
    def __init__(
        self,
        number: int,
        models: list[ModelConfig],
        topics: dict[str, SourceTopic],
        ledger: Ledger,
        marked: Marked,
        context: Context,
    ):
        self._number, self._ledger = number, ledger
        self._topics, self._marked, self._context = topics, marked, context
        self._unopened = {each.name: each for each in models}
        self._readings: dict[str, Reading] = {}
        self._scans: dict[Scan, asyncio.Task[None]] = {}
        self._written: tuple[bytes, bytes] | None = None  # These are the offsets and watermarks.
        self._absent: defaultdict[str, Progress] = defaultdict(Progress)

    async def open(self) -> None:
        """Put in the ledger where each model is, or starts, as far as that is known by now."""
        starts = {
            name: Starts(topic, self._share(name), self._marked, self._context.accept_loss)
            for name, topic in self._topics.items()
        }
        for topic in self._topics.values():
            await topic.look()
        self._take_handovers()
        for name, model in list(self._unopened.items()):
            topic = self._topics[model.mapping.topic]
            stored = self._ledger.bookmarks.get(name)
            if offsets := await starts[topic.name].offsets_of(model, stored):
                share = self._share(topic.name) if offsets.is_shared else Share()
                reading = self._readings[name] = Reading(
                    model, offsets, share, topic.warnings[name]
                )
                if mark := self._context.merger.mark_of(name, share.first):
                    reading.watermark = mark.time
                self._ledger.bookmarks[name] = offsets.as_dict()
                del self._unopened[name]

    async def run(self) -> None:
        try:
            while True:
                await self.open()
                self._regroup()
                for _ in range(10):
                    await asyncio.sleep(0.1)
                    for task in [each for each in self._scans.values() if each.done()]:
                        task.result()
                    if self._context.merger.handovers:
                        break
                self._tell_troubles()
        finally:
            for scan, task in self._scans.items():
                scan.close()
                task.cancel()
            self._scans = {}

    @property
    def is_pressing(self) -> bool:
        return self._context.is_pressing

    def map_the_rest(self) -> None:
        """A checkpoint is due, for which the events that have trickled in were waiting."""
        for scan in self._scans:
            scan.map_a_block(is_due=True)

    def has_news(self) -> bool:
        has_news = self._may_write and self._state() != self._written
        self._context.is_pressing &= has_news
        return has_news

    async def write(self, checkpointer: Checkpointer) -> None:
        """Gather all that is to be written before any await, as the scans go on during one."""
        checkpointer.turn.end()  # Its rows are ready, and it may have to wait for the producer.
        self._take_handovers()
        if not self._may_write:
            return
        context, marked, count = self._context, self._marked, self._ledger.partitions
        output, context.output, context.is_pressing = context.output, Output(count), False
        handovers = self._hand_over()
        state, before = self._state(), self._written
        self._written, stored = state, orjson.loads(state[0])
        self._ledger.bookmarks |= stored
        marks = [scan.watermark() for scan in self._scans]
        message = messages.write_watermarks(
            Watermarks(self._number, [*marks, *self._unscanned()], handovers)
        )
        for name, offsets in stored.items():
            if offsets["has_rows"] and name not in marked.mappings:
                entry = holders.model_entry(name), orjson.dumps(offsets["mapping"])
                await checkpointer.send_directory_entry(*entry)
        for name, offsets in handovers.items():
            entry = holders.schema_entry(name), orjson.dumps(offsets["schema"])
            await checkpointer.send_directory_entry(*entry)
        await output.write(checkpointer)
        if output.size or handovers or not before or before[1] != state[1]:
            for partition in range(count):
                await checkpointer.send_observation(messages.KEY, message, partition)
        checkpointer.tally.afterwards += map(_noting, self._scans, marks)

    def progress(self) -> Iterator[tuple[tuple[str, str], Progress]]:
        """The progress of each partition that a scan reads, with its topic and number."""
        for scan in self._scans:
            for number, each in self._progress_of(scan).items():
                yield (scan.topic.name, str(number)), each

    def warnings(self) -> list[tuple[str, str, str]]:
        return [labels for scan in self._scans for labels in scan.topic.doubts]

    @property
    def _may_write(self) -> bool:
        """Readers write only once every partition has a format that earlier releases refuse."""
        is_upgraded = len(self._marked.upgraded) >= self._ledger.partitions
        return is_upgraded and bool(self._ledger.bookmarks)

    def _progress_of(self, scan: Scan) -> dict[int, Progress]:
        found = {number: queue.progress for number, queue in scan.merge.queues.items()}
        return found or {0: self._absent[scan.topic.name]}

    def _share(self, topic: str) -> Share:
        return share_of(topic, self._number, self._ledger.partitions)

    def _state(self) -> tuple[bytes, bytes]:
        stored = orjson.dumps({name: each.offsets for name, each in self._readings.items()})
        marks = [*(scan.watermark() for scan in self._scans), *self._unscanned()]
        return stored, messages.write_watermarks(Watermarks(self._number, marks))

    def _unscanned(self) -> Iterator[Watermark]:
        """No row must wait for a model that is paused, or for partitions that a topic has lost."""
        scanned = {each.config.name for scan in self._scans for each in scan.readings}
        for name, stored in self._ledger.bookmarks.items():
            if name not in scanned and stored != LOST:
                topic = stored["mapping"]["topic"]
                share = self._share(topic) if stored.get("is_shared") else Share()
                is_paused = name not in self._readings and name not in self._unopened
                last = self._context.merger.mark_of(name, share.first)
                if is_paused or (last and name in self._readings):
                    count = (last.partitions if last else 0) if is_paused else self._count(topic)
                    events = {name: (stored.get("used", 0), stored.get("refused", {}))}
                    yield Watermark(share, count, stored["positions"], 0, 0, events, is_paused)

    def _count(self, topic: str) -> int:
        return self._topics[topic].partitions

    def _take_handovers(self) -> None:
        handovers, self._context.merger.handovers = self._context.merger.handovers, {}
        for name in handovers.keys() - self._ledger.bookmarks.keys():
            if offsets := SourceOffsets.handed_over(handovers[name]):
                offsets.keep_only(self._share(offsets.mapping["topic"]))
                self._ledger.bookmarks[name] = offsets.as_dict()

    def _hand_over(self) -> dict[str, dict[str, Any]]:
        handovers = {}
        for name, reading in self._readings.items():
            if reading.can_be_shared(self._ledger.partitions):
                handovers[name] = reading.offsets.as_dict()
                reading.share = self._share(reading.config.mapping.topic)
                reading.offsets.keep_only(reading.share)
        if handovers:
            self._regroup(changed=set(handovers))
        return handovers

    def _regroup(self, changed: set[str] | None = None) -> None:
        """A model that starts afresh has a scan of its own, until it has caught up with another."""
        groups = self._groups() if self._may_write else []
        for scan in list(self._scans):
            if scan.readings in groups and not any(
                each.config.name in (changed or ()) for each in scan.readings
            ):
                groups.remove(scan.readings)
            else:
                scan.close()
                self._scans.pop(scan).cancel()
        for readings in groups:
            scan = Scan(self._topics[readings[0].config.mapping.topic], readings, self._context)
            self._scans[scan] = asyncio.create_task(scan.run())

    def _groups(self) -> list[list[Reading]]:
        groups: list[list[Reading]] = []
        places = {
            each: (each.config.mapping.topic, each.share.step, sum(each.offsets.positions))
            for each in self._readings.values()
            if not each.share.first or each.share.of(self._count(each.config.mapping.topic))
        }
        for each in sorted(places, key=places.__getitem__):
            first = places[groups[-1][0]] if groups else None
            if not first or first[:2] != places[each][:2] or places[each][2] > first[2] + _NEAR:
                groups.append([])
            groups[-1].append(each)
        return [sorted(group, key=lambda each: each.config.name) for group in groups]

    def _tell_troubles(self) -> None:
        for scan in self._scans:
            name = scan.topic.name
            scan.topic.tell_doubts()
            for number, progress in self._progress_of(scan).items():
                if progress.stalled_seconds > _STALL_SECONDS:
                    stall = f"has made no progress for {progress.stalled_seconds:.0f} s"
                    notice(
                        name,
                        f"Partition {number} of {name} {stall}. It waits for {scan.waits_for}.",
                    )
                if progress.held_seconds > _STALL_SECONDS:
                    notice(("held", name), progress.why_held(name, number))


def _noting(scan: Scan, mark: Watermark) -> Callable[[], None]:
    """A callback that moves the scan's progress to this watermark, once that is committed."""

    def note() -> None:
        for queue, position in zip(scan.merge.queues.values(), mark.positions, strict=False):
            queue.progress.commit(position)

    return note
