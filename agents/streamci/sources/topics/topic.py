"""What all of a worker's scans of one topic have in common."""

import asyncio
import math
import time
from collections import Counter

from streamci.config import ModelConfig
from streamci.formats.decoder import Decoder
from streamci.formats.registry import Registry
from streamci.formats.survey import Survey
from streamci.kafka.fetcher import LATEST, Fetcher
from streamci.mapping.plan import Plan
from streamci.mapping.warnings import MappingWarning, Warnings
from streamci.notices import log


class SourceTopic:
    def __init__(self, name: str, models: list[ModelConfig], fetcher: Fetcher, registry: Registry):
        self.name, self.fetcher = name, fetcher
        self.decoder, self.survey = Decoder(registry, self.name), Survey()
        self.warnings = {each.name: Warnings(Plan.of(each)) for each in models}
        self.doubts: dict[tuple[str, str, str], MappingWarning] = {}  # by model, kind and field
        self.partitions = 0  # It had so many when it was last seen.
        self._told_lacking: Counter[str] = Counter()
        self._told = -math.inf
        self._ends, self._asking = (list[int](), -math.inf), asyncio.Lock()

    async def look(self) -> None:
        if found := await self.fetcher.topic(self.name):
            self.partitions = found.partitions

    async def ends(self, since: float) -> tuple[list[int], float]:
        """Each partition's end, and when that was asked, which is no earlier than `since`."""
        async with self._asking:
            if self._ends[1] < since:
                now, found = time.time(), await self.fetcher.topic(self.name)
                numbers = range(found.partitions if found else 0)
                self._ends = await self.fetcher.offsets_at(self.name, numbers, LATEST), now
        return self._ends

    def tell_doubts(self) -> None:
        """Log each sign of a wrong mapping when it first shows."""
        if time.monotonic() < self._told + 0.9:
            return
        before, self.doubts, self._told = self.doubts, {}, time.monotonic()
        for name, warnings in self.warnings.items():
            for warning in warnings.of_the_topic(self.name, self.survey):
                self.doubts[labels := (name, warning.kind, warning.field)] = warning
                if labels not in before:
                    log.warning("Model %r: %s", name, warning.text)
            if warnings.lacking > 10 * self._told_lacking[name]:
                self._told_lacking[name] = warnings.lacking
                log.warning("Model %r: %s", name, warnings.of_where())
