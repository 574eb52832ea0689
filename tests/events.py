"""Events on their way to a model's rows, with no Kafka."""

import asyncio
from types import SimpleNamespace

import numpy as np
from aiokafka.record.default_records import DefaultRecordBatchBuilder

from streamci.block import Records
from streamci.config import read_model
from streamci.formats.batch import batch_of, paths_of
from streamci.formats.decoder import Decoder
from streamci.formats.events import OUTCOMES, Events
from streamci.kafka.batches import read_batches
from streamci.mapping.mapper import Mapper
from streamci.mapping.plan import Plan
from streamci.mapping.schema import Sampler, Schema
from streamci.mapping.warnings import Warnings
from tests.observations import as_bytes


def as_records(events, start=0):
    if isinstance(events, Records):
        return events
    return Records((offset, None, as_bytes(each)) for offset, each in enumerate(events, start))


def with_headers(*events):
    """Each is a value and a dict of its headers."""
    builder = DefaultRecordBatchBuilder(2, 0, False, -1, 0, 0, 1 << 20)
    for offset, (value, headers) in enumerate(events):
        builder.append(offset, 0, None, as_bytes(value), list(headers.items()))
    return read_batches(bytes(builder.build()), 0, [])[0]


def read(events, fields, decoder=None, each=None):
    found = Events(as_records(events), paths_of(fields), each)
    asyncio.run((decoder or Decoder()).read(found))
    return batch_of(found)


def mapped(events, decoder=None, schema=None, **table):
    """Each event's outcome, and its row as an observation or its refusal."""
    config, schema = read_model({"name": "m", "topic": "t"} | table), schema or Schema()
    plan = Plan.of(config)
    mapper, sampler, warnings = Mapper(plan, schema), Sampler(plan, schema), Warnings(plan)
    batch = read(events, plan.fields, decoder, config.mapping.each)
    everything = np.ones(len(batch), bool)
    sampler.see(selection := mapper.select(batch, everything), everything)
    sampler.close()
    warnings.see(selection, found := mapper.map(selection))
    columns = {name: each.tolist() for name, each in found.columns.items() if name != "x"}
    columns["x"] = {name: each.tolist() for name, each in found.columns["x"].items()}
    return SimpleNamespace(
        outcomes=[OUTCOMES[each].replace("row", "used") for each in found.outcomes],
        refusals=found.refusals,
        keys=found.keys.tolist(),
        schema=schema,
        warnings={each.kind: each.text for each in warnings.found.values()},
        lacking=warnings.lacking,
        **columns,
    )
