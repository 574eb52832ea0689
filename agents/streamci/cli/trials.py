"""`peek`'s trial of a model or an experiment on the newest events of its topics."""

import asyncio
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import closing

import numpy as np

from streamci.block import Block, Records, by_key
from streamci.cli.show import Table, printable
from streamci.config import ModelConfig, Stream
from streamci.errors import StreamciError
from streamci.formats.batch import batch_of, paths_of
from streamci.formats.decoder import Decoder
from streamci.formats.events import Events
from streamci.formats.registry import Registry
from streamci.formats.survey import ROW, Survey
from streamci.kafka.brokers import Brokers
from streamci.kafka.cluster import Cluster
from streamci.keys.state import KeyState
from streamci.keys.updates import Update, report
from streamci.mapping.mapper import Mapped, Mapper
from streamci.mapping.plan import Plan
from streamci.mapping.schema import Sampler, Schema
from streamci.mapping.syntax import Field, Path
from streamci.mapping.warnings import Warnings
from streamci.repartition.merger import Merger
from streamci.repartition.messages import (
    KEY,
    Rows,
    Share,
    Watermark,
    Watermarks,
    write_chunks,
    write_watermarks,
)
from streamci.sources.topics.sample import sample
from streamci.units.local import LocalStage

_KEYS_SHOWN = 10


class Sample:
    def __init__(self, cluster: Cluster, registry: Registry, topic: str, size: int):
        if not cluster.describe(topic):
            raise StreamciError(cluster.no_such_topic(topic))
        self.decoder = Decoder(registry, topic)
        self._records = asyncio.run(sample(Brokers(cluster.connection), topic, size))
        if not self._records:
            raise StreamciError(f"{topic} has no events yet.")

    def read(self, paths: Iterable[Path], each: Field | None) -> Events:
        asyncio.run(self.decoder.read(found := Events(self._records, paths, each)))
        return found


class _Trial:
    def __init__(self, model: ModelConfig, events: Sample):
        self._model, self.schema, plan = model, Schema(), Plan.of(model)
        batch = batch_of(events.read(paths_of(plan.fields), model.mapping.each))
        mapper, sampler = Mapper(plan, self.schema), Sampler(plan, self.schema)
        self._selection = mapper.select(batch, everything := np.ones(len(batch), bool))
        sampler.see(self._selection, everything)
        sampler.close()
        self.mapped, self._warnings = mapper.map(self._selection), Warnings(plan)
        self._warnings.see(self._selection, self.mapped)
        self._survey = Survey()
        if self._warnings.needs_a_survey:
            self._survey.add(events.read([ROW], model.mapping.each))

    def tell(self, used: int, refused: Counter[str]) -> None:
        """Print what became of the events. `refused` counts the rows that its keys refused."""
        name, selection, warnings = self._model.name, self._selection, self._warnings
        refused.update(each.detail for each in selection.refusals.values())
        doubts = warnings.of_the_topic(self._model.mapping.topic, self._survey)
        notes = [
            f"A trial of {name!r} on these: {used:,} used, "
            f"{selection.filtered.sum():,} rejected by where, {refused.total():,} refused.",
            *(f"Refused {count:,}: {detail}." for detail, count in refused.most_common(5)),
            *(f"Model {name!r}: {each.text}" for each in doubts),
            *[warnings.of_where()] * bool(warnings.lacking),
        ]
        print("", *map(printable, notes), sep="\n")


def try_model(model: ModelConfig, events: Sample) -> None:
    trial = _Trial(model, events)
    states, refused = _fit(model, trial.mapped, trial.schema.references)
    trial.tell(sum(state.rows for state in states), refused)
    _show(states)


def try_experiment(streams: list[Stream], sample_of: Callable[[str], Sample]) -> None:
    with closing(LocalStage(streams)) as stage:
        for stream in streams:
            trial = _Trial(stream, sample_of(stream.mapping.topic))
            trial.tell(len(trial.mapped.keys), Counter())
            stage.add(stream, trial.mapped.keys, trial.mapped.columns)
        states = stage.finish({})
    updates = _show(states)
    shares = {e["model"]: e["unassigned"] for e in updates if e["unassigned"] is not None}
    for name, share in shares.items():
        print(
            printable(f"{name}: {1 - share:.0%} of its events are of users who are assigned here.")
        )
    print("The samples may span different times, and lack most users' earlier events.")


def _show(states: list[KeyState]) -> list[Update]:
    table = Table()
    largest = sorted(states, key=lambda state: -state.rows)[:_KEYS_SHOWN]
    updates = [report(state) for state in sorted(largest, key=lambda state: state.key)]
    for update in updates:
        table.put(update)
    print()
    if states:
        table.print()
    if len(states) > _KEYS_SHOWN:
        print(f"These are the largest of {len(states):,} keys.")
    return updates


def _fit(
    model: ModelConfig, mapped: Mapped, references: dict[str, str]
) -> tuple[list[KeyState], Counter[str]]:
    """Fit the rows as the worker would, by way of the messages that a reader writes."""
    block, states, refused = Block(), [], Counter[str]()
    rows = Rows(
        [np.full(len(mapped.keys), each) for each in (0, -1, 0, 0, -1)], mapped.keys, mapped.columns
    )
    chunks = write_chunks(rows, model.definition, references, (Share(), []), 1)
    mark = Watermark(Share(), 1, [], 0, 0, {model.name: (0, {})})
    values = [*(message for _, message in chunks), write_watermarks(Watermarks(0, [mark]))]
    Merger({}, 0).take(Records((0, KEY, value) for value in values), block)
    for group in by_key(block):
        states.append(KeyState((group.key or b"").decode(), model))
        for run in group.runs():
            states[-1].apply(run)
        refused.update(each.refusal.detail for each in group.pop_refused())
    return states, refused
