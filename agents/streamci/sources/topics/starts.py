"""Where a model is in its topic when a partition opens: at its stored offsets, or at its start."""

import time
import zlib

import orjson

from streamci.config import ModelConfig
from streamci.errors import StreamciError
from streamci.kafka.fetcher import EARLIEST, LATEST
from streamci.keys.holders import Marked
from streamci.mapping.schema import Schema
from streamci.notices import is_new, log
from streamci.repartition.messages import Share
from streamci.sources.topics.offsets import LOST, SourceOffsets, check_mapping
from streamci.sources.topics.topic import SourceTopic


def share_of(topic: str, number: int, partitions: int) -> Share:
    """What our partition reads of a topic. That with the first share is the topic's home."""
    return Share((number - zlib.crc32(topic.encode())) % partitions, partitions)


class Starts:
    """It serves one moment, so that models with the same start share their questions to Kafka."""

    def __init__(self, topic: SourceTopic, share: Share, marked: Marked, accept_loss: bool):
        self._topic, self._share = topic, share
        self._marked, self._accept_loss = marked, accept_loss
        self._found: dict[int, list[int]] = {}

    async def offsets_of(self, model: ModelConfig, stored: object) -> SourceOffsets | None:
        """None if its start lies in the future, or if its home has not yet handed it over."""
        setup = [model.start, self._topic.decoder.registry.schema_registry]
        fresh, is_home = SourceOffsets(model.mapped, setup), not self._share.first
        is_due = model.start_ms <= 1000 * time.time()
        if isinstance(stored, dict) and stored != LOST:
            offsets = SourceOffsets.load(stored)
            if offsets.has_rows:
                check_mapping(model, offsets.mapping)
                return offsets
            if is_due and (offsets.mapping, offsets.setup) == (fresh.mapping, fresh.setup):
                return offsets
        elif stored == LOST or (is_home and model.name in self._marked.mappings):
            return await self._after_a_loss(model, fresh)
        if is_home and is_due:
            return await self._starting_at(int(model.start_ms), fresh)
        if is_home and is_new(("start", model.name)):
            log.info("Model %r waits for its start, at %s.", model.name, model.start)
        return None

    async def _after_a_loss(self, model: ModelConfig, fresh: SourceOffsets) -> SourceOffsets:
        loss = f"The changelog has lost how far model {model.name!r} has read {self._topic.name}"
        if not self._accept_loss:
            raise StreamciError(
                f"{loss}. Give the model a new name, which reads the topic afresh; or, to go on "
                "from its end, start once with --accept-loss."
            )
        log.warning(f"{loss}. Going on from its end, as --accept-loss is set.")
        offsets = await self._starting_at(LATEST, fresh)
        offsets.has_rows = True
        if schema := self._marked.schemas.get(model.name):
            offsets.schema = Schema(**orjson.loads(schema))
            offsets.keep_only(self._share)
        return offsets

    async def _starting_at(self, start: int, offsets: SourceOffsets) -> SourceOffsets:
        """A time only finds the offsets. Every event after those counts, whatever its timestamp."""
        if topic := await self._topic.fetcher.topic(self._topic.name):
            # The ends are asked for first, or events that came in between would be passed over.
            ends = await self._at(EARLIEST if start == EARLIEST else LATEST, topic.partitions)
            found = await self._at(start, topic.partitions)
            offsets.topic_id = topic.id
            offsets.positions = [e if at < 0 else at for at, e in zip(found, ends, strict=False)]
        return offsets

    async def _at(self, when: int, partitions: int) -> list[int]:
        if when not in self._found:
            name, fetcher = self._topic.name, self._topic.fetcher
            self._found[when] = await fetcher.offsets_at(name, range(partitions), when)
        return self._found[when]
