"""Events on their way to a model's rows, with no Kafka."""

import asyncio
from types import SimpleNamespace

import numpy as np
import orjson

from streamci.block import OUTCOMES, Events, Records
from streamci.config import read_model
from streamci.events import batches, columns
from streamci.events.formats import Formats, SchemaNeeded
from streamci.events.mapper import Mapper
from streamci.events.registry import Registry
from tests.observations import as_bytes


def as_records(events):
    if isinstance(events, Records):
        return events
    return Records((offset, None, as_bytes(each)) for offset, each in enumerate(events))


def read(events, nodes, formats=None):
    formats = formats or Formats(Registry())
    found = Events(as_records(events), columns.paths_of(f for n in nodes for f in n.fields))
    while True:
        try:
            found.read(formats)
            return found
        except SchemaNeeded as needed:
            asyncio.run(formats.learn(needed.number))


def mapped(events, formats=None, kinds=None, **table):
    """Each event's outcome, and its row as an observation or its refusal."""
    mapper = Mapper(read_model({"name": "m", "topic": "t"} | table), {} if kinds is None else kinds)
    block = read(events, mapper.expressions, formats)
    found = mapper.map(columns.evaluator(block), block.outcomes == 0)
    refusals = block.refusals | found.refusals
    outcomes = [OUTCOMES[each].replace("row", "filtered") for each in block.outcomes]
    for row in np.flatnonzero(found.passed):
        outcomes[row] = "used" if found.used[row] else "refused"
    messages = {
        key: [orjson.loads(message) for _, message in batches.cut(batch)]
        for key, batch in batches.by_key([(found.keys, found.columns)])
    }
    lists = batches._each(np.ndarray.tolist, found.columns)
    return SimpleNamespace(
        outcomes=outcomes, refusals=refusals, keys=found.keys, messages=messages, **lists
    )
