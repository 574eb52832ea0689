"""One scan of some of a topic's partitions, for the models that are at about the same place."""

import asyncio
from collections import defaultdict
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from streamci.block.messages import Refusal
from streamci.errors import StreamciError, Unreachable
from streamci.formats.batch import batch_of, paths_of
from streamci.formats.decoder import NoRegistry, SchemaNeeded
from streamci.formats.events import Events
from streamci.formats.framing import SchemaId
from streamci.formats.survey import ROW
from streamci.keys.dead_letters import event_letter
from streamci.mapping.syntax import Field, Path
from streamci.mapping.text import exact_reader
from streamci.notices import notice
from streamci.repartition.merger import Merger
from streamci.repartition.messages import Watermark
from streamci.sources.topics.following import Follower
from streamci.sources.topics.merge import Merge, Usage
from streamci.sources.topics.output import Output
from streamci.sources.topics.reading import Fetched, Reading
from streamci.sources.topics.topic import SourceTopic
from streamci.sources.topics.watermark import Clock
from streamci.tasks import together

Nudge = Callable[["Scan"], Awaitable[None]]  # It has the agent map what the scan has waiting.
_SURVEYED_EVENTS = 2000


@dataclass
class Context:
    """What the scans of one of our partitions have in common."""

    output: Output
    output_budget: int
    ahead_budget: int  # All the readers of a topic together may run ahead by so many bytes.
    merger: Merger  # It has heard how far the other readers are.
    usage: Usage
    nudge: Nudge
    stir: Callable[[], None]  # It wakes the partition, which may then checkpoint early.
    accept_loss: bool
    is_pressing: bool = False  # Some scan, here or elsewhere, waits for the next checkpoint.


class Scan:
    def __init__(self, topic: SourceTopic, readings: list[Reading], context: Context):
        self.topic, self.readings, self._context = topic, readings, context
        self._paths: defaultdict[Field | None, list[Path]] = defaultdict(list)  # by `each`
        for each in readings:
            self._paths[each.config.mapping.each] += paths_of(each.plan.fields)
        self._stirred = asyncio.Event()
        self.merge = Merge(context.usage, self._stirred.set)
        self._follower = Follower(topic, readings, self.merge, context.accept_loss)
        self._clock = Clock(min(each.watermark for each in readings))
        self._block: dict[Field | None, Events] = {}  # It is held while a schema is fetched.
        self._times = np.empty(0, np.int64)  # The block's records are merged by these.
        # A row has a double for each of its model's fields, and six for its key and its origin.
        row_bytes = sum(8 * (6 + len(each.plan.expressions)) for each in readings)
        self._most_rows = self._most_records = max(64, context.output_budget // row_bytes)
        self._ends: list[int] = []  # These are the partitions' positions after the block.
        self._needed: SchemaId | None = None
        self._passed = 0.0  # This was the other readers' watermark when it last had to wait.
        self._wait: str | None = None

    @property
    def waits_for(self) -> str:
        if not self._follower.has_topic:
            return "the topic"
        return self._wait or "its leader, or a checkpoint"

    async def run(self) -> None:
        await together(self._follower.run(self._forget), self._learn())

    def close(self) -> None:
        self._follower.close()
        self._forget()
        for each in self.readings:
            each.watermark = self._clock.watermark

    def watermark(self) -> Watermark:
        stored = {each.config.name: each.offsets for each in self.readings}
        positions = list(map(min, zip(*(e.positions for e in stored.values()), strict=False)))
        events = {name: (each.used, dict(each.refused)) for name, each in stored.items()}
        times = self._clock.watermark, self._clock.reached
        return Watermark(self.readings[0].share, self.topic.partitions, positions, *times, events)

    def map_a_block(self, is_due: bool = False) -> bool:
        """Map a block, and say if there was one. A trickle of events waits for a checkpoint."""
        if not self.merge.queues or self._needed or self._must_wait():
            return False
        is_sampling = any(each.is_looking_ahead for each in self.readings)
        if not (self._block or is_due or is_sampling) and self.merge.is_filling:
            self._rest()
            return False
        before = self._ends
        if not self._block:
            self._release()
        if not self._decode():
            return False
        block, self._block = self._block, {}
        # With no records, it may still move past the markers of transactions.
        if block or is_sampling or self._ends != before:
            self._map(block)
            if self._follower.go_back(self._ends):
                self._clock.go_back()
                self._ends = []  # Markers alone may bring it to the same ends again.
        self._rest()
        return bool(block)

    def _release(self) -> None:
        records, self._times = self.merge.release(self._most_records)
        self._ends = [queue.released for queue in self.merge.queues.values()]
        if records:
            self._block = {e: Events(records, paths, e) for e, paths in self._paths.items()}
            self.topic.fetcher.stir()

    def _decode(self) -> bool:
        """Whether the block is ready. If its lists hold too many events, it is fetched again."""
        limit = 2 * self._most_rows
        try:
            done = [events.read(self.topic.decoder, limit) for events in self._block.values()]
        except SchemaNeeded as needed:
            self._needed = needed.schema
            self._stirred.set()
            return False
        if done and min(done) < len(self._times):
            self._block, self._most_records = {}, max(1, min(done) // 2)
            self._follower.go_back(self._ends)
            return False
        return True

    def _fit_next_block(self, rows: int, size: int) -> None:
        """Size the next block by the last, as lists and long texts take more than columns show."""
        room = min(self._most_rows / max(1, rows), self._context.output_budget / max(1, size))
        self._most_records = max(1, min(int(room * len(self._times)), self._most_rows))

    def _must_wait(self) -> bool:
        """Whether its rows would take too much memory, here or where they are held."""
        context, share = self._context, self.readings[0].share
        if context.output.size > context.output_budget:
            return True
        others = min(context.merger.watermark(e.config.name, share.first) for e in self.readings)
        readers = min(share.step, self.topic.partitions) or 1
        is_ahead = self._clock.bytes_ahead(others) > context.ahead_budget // readers
        self._wait = "the readers of other partitions, which are behind it" if is_ahead else None
        if is_ahead and context.output.size:
            self._press()
        if is_ahead and others != self._passed:
            self._passed = others
            for queue in self.merge.queues.values():
                queue.progress.excuse()
        return is_ahead

    def _rest(self) -> None:
        if self.merge.is_caught_up:
            reached = max(self._context.merger.reached(e.config.name) for e in self.readings)
            if self._clock.rest(reached):
                self._press()

    def _press(self) -> None:
        self._context.is_pressing = True
        self._context.stir()

    def _forget(self) -> None:
        self._block, self._needed = {}, None

    def _map(self, block: dict[Field | None, Events]) -> None:
        output, size = self._context.output, self._context.output.size
        is_caught_up, fetched, merged_size = self.merge.is_caught_up, {}, output.merged_size
        order = self._clock.order(self._times) if block else np.empty(0)
        for each, events in block.items():
            self._check_format(events)
            batch, owners = batch_of(events), events.places()[0]
            fetched[each] = Fetched(batch, exact_reader(batch), owners, order[owners])
        models: defaultdict[int, dict[str, None]] = defaultdict(dict)  # by record, like the next
        refused: defaultdict[int, dict[int, Refusal]] = defaultdict(dict)
        for reading in self.readings:
            own = fetched.get(reading.config.mapping.each)
            refusals = reading.read(own, self._ends, is_caught_up, output)
            for row in sorted(refusals):
                assert own
                record, element = int(own.owners[row]), int(own.batch.elements[row])
                models[record][reading.config.name] = None
                refused[record].setdefault(element, refusals[row])
        if block:
            self._clock.count(output.merged_size - merged_size)
            self._fit_next_block(max(len(e.batch) for e in fetched.values()), output.size - size)
            events = next(iter(block.values()))
            self._add_letters(events, refused, models)
            self._add_to_survey(events)
        is_ripe = any(each.can_be_shared(output.partitions) for each in self.readings)
        if is_ripe or 2 * output.size > self._context.output_budget:
            self._press()

    def _add_letters(
        self,
        events: Events,
        refused: dict[int, dict[int, Refusal]],
        models: dict[int, dict[str, None]],
    ) -> None:
        partitions = events.records.places()[0] if refused else []
        for index in sorted(refused):
            offset, key, value = events.records[index]
            place = self.topic.name, int(partitions[index]), offset
            letter = event_letter((key, value), place, refused[index], list(models[index]))
            self._context.output.add_letter(key, letter)

    def _add_to_survey(self, events: Events) -> None:
        is_wanted = any(each.warnings.needs_a_survey for each in self.readings)
        if is_wanted and self.topic.survey.events < _SURVEYED_EVENTS:
            owners, outcomes = events.places()
            some = np.unique(owners[outcomes == 0][:_SURVEYED_EVENTS])
            sample = Events(events.records.pick(some), [ROW], self.readings[0].config.mapping.each)
            sample.read(self.topic.decoder)
            self.topic.survey.add(sample)

    def _check_format(self, events: Events) -> None:
        """Stop if the topic needs a registry and none is set, or all would be dead letters."""
        if sum(isinstance(each, NoRegistry) for each in events.refusals.values()) > 1:
            had_rows = any(each.offsets.has_rows for each in self.readings)
            if not (had_rows or (events.places()[1] == 0).any()):
                raise StreamciError(
                    f"{self.topic.name} has Avro or Protobuf, framed for a schema registry. Give "
                    "its URL as --schema-registry."
                )

    async def _learn(self) -> None:
        """Fetch the schemas that it needs, and have the agent map what has come."""
        while True:
            self._stirred.clear()
            if self._needed is not None:
                try:
                    await self.topic.decoder.learn(self._needed)
                    self._needed = self._wait = None
                except Unreachable as error:
                    self._wait = "the schema registry"
                    notice("registry", f"{error} {self.topic.name} waits for it.")
                    await asyncio.sleep(1)
            await self._context.nudge(self)
            # Faust drops nudges in a rebalance, and nothing tells of the end of a wait.
            with suppress(TimeoutError):
                async with asyncio.timeout(0.25 if self.merge.is_filling else 0.02):
                    await self._stirred.wait()
