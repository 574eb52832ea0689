"""One model's way through its topic, and through the sample that decides its schema.

With a backlog, the model looks ahead until the sample is full, and then maps from where it was. If
the topic runs out first, the rows so far decide for now, and the tally goes on. Should that change
a feature's kind, the model deletes its keys and reads those few rows again.
"""

import time
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from core.arrays import Flags, Floats
from streamci.block.messages import Refusal
from streamci.config import ModelConfig
from streamci.formats.batch import Batch, Integers
from streamci.formats.events import OUTCOMES
from streamci.mapping.mapper import Mapped, Mapper
from streamci.mapping.plan import Plan
from streamci.mapping.schema import NUMERIC, SAMPLE_ROWS, SETTLED_ROWS, Sampler
from streamci.mapping.selection import Selection
from streamci.mapping.text import Read
from streamci.mapping.warnings import Warnings
from streamci.notices import log
from streamci.repartition.messages import Rows, Share, write_chunks
from streamci.sources.topics.offsets import SourceOffsets
from streamci.sources.topics.output import Output

PATIENCE = 1.0  # A model waits so many seconds for more rows before its first few decide.


class Fetched(NamedTuple):
    """A block of events, as all the models with the same `each` get it."""

    batch: Batch
    read: Read
    owners: Integers  # This is the index of each event's record.
    order: Floats  # Each event is merged with the other readers' by this time.


class Reading:
    """Its positions are those of the partitions in its share, in order."""

    def __init__(self, config: ModelConfig, offsets: SourceOffsets, share: Share, told: Warnings):
        self.config, self.offsets, self.share, self.plan = config, offsets, share, Plan.of(config)
        self._mapper, self.warnings = Mapper(self.plan, offsets.schema), told
        self.warnings.has_matched |= offsets.has_rows
        self.watermark = 0  # Its next scan starts with this one.
        self._told = dict(offsets.schema.references)
        self._start_sampler()

    def _start_sampler(self) -> None:
        offsets = self.offsets
        self._sampler = Sampler(self.plan, offsets.schema)
        self._sampled = list(offsets.sample_start or [])  # The sampler has seen all before these.
        self._keys: set[str] = set()  # These have had rows of the sample.
        self._waits_since = None if offsets.sample_start is None else time.monotonic()

    @property
    def is_looking_ahead(self) -> bool:
        return self._waits_since is not None

    def can_be_shared(self, readers: int) -> bool:
        """Whether nothing is left that all readers would have to decide together."""
        offsets, schema = self.offsets, self.offsets.schema
        if offsets.is_shared or readers < 2 or not offsets.has_rows or offsets.counted:
            return False
        is_open = offsets.sample_start is not None or (self.plan.factors and not schema.kinds)
        decided = (
            kind == NUMERIC or name in schema.references for name, kind in schema.kinds.items()
        )
        return not (is_open or schema.provisional) and all(decided)

    def wants(self, partitions: int) -> list[int]:
        """The positions from which it needs the events."""
        return _padded(
            self._sampled if self.is_looking_ahead else self.offsets.positions, partitions
        )

    def read(
        self, fetched: Fetched | None, ends: list[int], is_caught_up: bool, output: Output
    ) -> dict[int, Refusal]:
        """Take all that the scan has up to `ends`, and give the refusals that need a letter."""
        offsets, selection, refusals = self.offsets, None, {}
        starts = self.wants(len(ends))
        if fetched:
            is_new = self._from(batch := fetched.batch, starts)
            selection = self._mapper.select(batch, is_new, fetched.read)
            if not offsets.is_shared:
                self._sample(selection, is_new & self._from(batch, self._sampled))
        self._sampled = _furthest(self._sampled, ends)
        self._decide(is_caught_up, output)
        if self._waits_since is None and starts == _padded(offsets.positions, len(ends)):
            if fetched and selection:
                refusals = self._write(selection, fetched.order, is_new, output)
            offsets.positions = _furthest(offsets.positions, ends)
            if _furthest(offsets.counted, offsets.positions) == offsets.positions:
                offsets.counted, offsets.revised = [], []
        return refusals

    def needs_no_more_than(self, partition: int, first: int, end: int) -> bool:
        """Whether no key would miss a row if Kafka had only these offsets of the partition."""
        position = _padded(self.offsets.positions, partition + 1)[partition]
        return not self.offsets.has_rows or first <= position <= end

    def skip(self, partition: int, first: int, end: int) -> None:
        """Go on within what Kafka has of the partition. A lost sample's schema is final."""
        offsets = self.offsets
        offsets.positions = _padded(offsets.positions, partition + 1)
        offsets.positions[partition] = min(max(offsets.positions[partition], first), end)
        self._forget_sample()

    def start_anew(self) -> None:
        """The topic is another one now."""
        self.offsets.positions = []
        self._forget_sample()

    def _forget_sample(self) -> None:
        offsets = self.offsets
        offsets.sample_start, offsets.counted = None, []
        if offsets.has_rows:
            offsets.schema.provisional = []
        self._start_sampler()

    def _from(self, batch: Batch, positions: list[int]) -> Flags:
        slots = batch.partitions // self.share.step
        starts = np.array(_padded(positions, int(slots.max()) + 1))
        return np.asarray(batch.offsets >= starts[slots])

    def _sample(self, selection: Selection, unseen: Flags) -> None:
        offsets, sampler = self.offsets, self._sampler
        is_new = offsets.sample_start is None
        sampler.keeps_kinds = offsets.has_rows if is_new else not offsets.may_restart
        sampler.see(selection, unseen)
        if is_new and sampler.is_open:
            offsets.sample_start = list(offsets.positions)
            offsets.may_restart = not offsets.has_rows
            self._waits_since = time.monotonic()
        elif self._waits_since is not None:  # Another worker may have mapped some of the sample.
            is_mapped = selection.used & ~self._from(selection.batch, offsets.positions)
            self._keys.update(selection.keys[is_mapped].distinct())

    def _decide(self, is_caught_up: bool, output: Output) -> None:
        offsets, sampler, name = self.offsets, self._sampler, self.config.name
        if self._waits_since is not None:
            has_enough = (
                sampler.rows >= SETTLED_ROWS or time.monotonic() > self._waits_since + PATIENCE
            )
            is_done = (
                not sampler.is_open and _furthest(offsets.positions, self._sampled) == self._sampled
            )
            if not (is_done or (is_caught_up and has_enough)):
                return
            self._waits_since = None
        sampler.decide()
        if sampler.revised and offsets.may_restart and offsets.sample_start is not None:
            self._restart(offsets.sample_start, output)
        elif offsets.schema.references != self._told and self._keys:
            output.announce(self._keys, offsets.schema.references)
            log.info("Model %r has other reference levels.%s", name, self._described())
        sampler.revised, self._told = set(), dict(offsets.schema.references)
        if not sampler.is_open:
            offsets.sample_start, offsets.may_restart, self._keys = None, False, set()

    def _restart(self, start: list[int], output: Output) -> None:
        offsets, name = self.offsets, self.config.name
        output.delete(self.config, self._keys)
        offsets.counted = _furthest(offsets.counted, offsets.positions)
        offsets.revised = sorted({*offsets.revised, *self._sampler.revised})
        offsets.positions, offsets.has_rows, self._keys = list(start), False, set()
        offsets.used, offsets.refused = 0, {}
        log.info("Model %r starts again, as most of its rows are unlike its first ones.", name)

    def _write(
        self, selection: Selection, order: Floats, is_new: Flags, output: Output
    ) -> dict[int, Refusal]:
        offsets, name, batch = self.offsets, self.config.name, selection.batch
        mapped = self._mapper.map(selection)
        self.warnings.see(selection, mapped)
        is_uncounted = is_new & self._from(batch, offsets.counted) if offsets.counted else is_new
        tally = np.bincount(mapped.outcomes[is_uncounted], minlength=len(OUTCOMES)).tolist()
        outcomes = zip(("used", *OUTCOMES[1:]), tally, strict=True)
        output.events.update({(name, outcome): count for outcome, count in outcomes})
        self._count(mapped, is_new)
        if mapped.keys:
            self._add_rows(batch, order, mapped, output)
        return {
            row: refusal
            for row, refusal in mapped.refusals.items()
            if is_uncounted[row]
            or (refusal.cause == "bad_value" and selection.blamed.get(row) in offsets.revised)
        }

    def _count(self, mapped: Mapped, is_new: Flags) -> None:
        refused = self.offsets.refused
        self.offsets.used += len(mapped.keys)
        for row, refusal in mapped.refusals.items():
            if is_new[row]:
                cause = f"{refusal.cause} in {refusal.field}" if refusal.field else refusal.cause
                refused[cause] = refused.get(cause, 0) + 1

    def _add_rows(self, batch: Batch, order: Floats, mapped: Mapped, output: Output) -> None:
        offsets, name = self.offsets, self.config.name
        times = np.full(len(batch), -1) if self.config.row_time else batch.times
        used = slice(None) if mapped.used.all() else np.flatnonzero(mapped.used)
        origins = order, times, batch.partitions, batch.offsets, batch.elements
        rows = Rows([each[used] for each in origins], mapped.keys, mapped.columns)
        has_levels = any(kind != NUMERIC for kind in offsets.schema.kinds.values())
        references = offsets.schema.references if has_levels else None
        place = self.share, offsets.positions
        chunks = write_chunks(rows, self.config.definition, references, place, output.partitions)
        output.add_chunks(self.config, chunks)
        if self._sampler.is_open and (offsets.may_restart or len(self._keys) < SAMPLE_ROWS):
            self._keys.update(mapped.keys.distinct())
        if not offsets.has_rows:
            offsets.has_rows = True
            log.info("Model %r has its first rows.%s", name, self._described())

    def _described(self) -> str:
        return self.offsets.schema.described(self.config.reference)


def _padded(positions: list[int], partitions: int) -> list[int]:
    return positions + [0] * (partitions - len(positions))


def _furthest(these: list[int], others: list[int]) -> list[int]:
    return list(map(max, zip_longest(these, others, fillvalue=0)))
