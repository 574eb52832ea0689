"""A model's reading of a topic of one partition, with no Kafka."""

import asyncio
from collections import defaultdict

import numpy as np

from streamci.block import Block, Records, by_key
from streamci.config import read_model
from streamci.mapping.plan import Plan
from streamci.mapping.text import exact_reader
from streamci.mapping.warnings import Warnings
from streamci.monitoring.metrics import Tally
from streamci.repartition.merger import Merger
from streamci.repartition.messages import KEY, Share, Watermark, Watermarks, write_watermarks
from streamci.sources.topics.offsets import SourceOffsets
from streamci.sources.topics.output import Output
from streamci.sources.topics.reading import Fetched, Reading
from tests.events import as_records, read
from tests.observations import mapped_rows

ORIGINS = "order", "timestamp", "partition", "offset", "element"


class Topic:
    def __init__(self, **table):
        self.config = read_model({"name": "m", "topic": "t"} | table)
        self.offsets = SourceOffsets(self.config.mapped, [None, None])
        self.events, self.refusals, self.tally = [], [], Tally()
        self.messages = []  # Each is a key and a value on the observation topic.
        self.restart()

    def restart(self):
        self.offsets = SourceOffsets.load(self.offsets.as_dict())
        self.reading = Reading(self.config, self.offsets, Share(), Warnings(Plan.of(self.config)))

    def send(self, events, cuts=()):
        """They are read at once, in blocks that end at the cuts."""
        self.events += events
        while (start := self.reading.wants(1)[0]) < len(self.events):
            end = min(each for each in (*cuts, len(self.events)) if each > start)
            records, output = as_records(self.events[start:end], start), Output(1)
            batch = read(records, self.reading.plan.fields, each=self.config.mapping.each)
            fetched = Fetched(batch, exact_reader(batch), batch.offsets, np.zeros(len(batch)))
            found = self.reading.read(fetched, [end], end == len(self.events), output)
            self.refusals += [(int(batch.offsets[row]), found[row]) for row in sorted(found)]
            asyncio.run(output.write(self))
            counts = {"m": (self.offsets.used, self.offsets.refused)}
            mark = Watermark(Share(), 1, [end], 0, 0, counts)
            self.messages.append((KEY, write_watermarks(Watermarks(0, [mark]))))
        return self

    async def send_observation(self, key, value, partition=0):
        self.messages.append((key, value))

    def apply(self, name, key):
        """Give a key of the tests all that is for this one, and return its refusals."""
        records = Records((at, *each) for at, each in enumerate(self.messages, key.offset))
        key.offset += len(records)
        Merger({}, 0).take(records, block := Block())
        (group,) = [each for each in by_key(block) if each.key == name.encode()]
        for run in group.runs():
            key.state.apply(run)
        return group.pop_refused()

    @property
    def rows(self):
        """Those that the keys hold, each as its offset, its key and its fields."""
        found = defaultdict(list)
        for message in self.messages:
            if message[1].startswith(b'{"command"'):
                found.pop(message[0].decode(), None)
            for key, row in mapped_rows(*message):
                fields = {name: value for name, value in row.items() if name not in ORIGINS}
                found[key].append((row["offset"], key, fields))
        return sorted((each for own in found.values() for each in own), key=lambda each: each[:2])
