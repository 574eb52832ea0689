"""Gives a file's batches to the mapper, and tells what it refuses by their lines."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamci.block import Block
from streamci.block.coded import Coded
from streamci.errors import StreamciError
from streamci.formats.batch import Batch
from streamci.formats.contents import Contents
from streamci.formats.events import OUTCOMES
from streamci.formats.skipped import Skipped
from streamci.formats.tables.columns import Binding, Columns
from streamci.mapping.mapper import Mapped, Mapper
from streamci.mapping.plan import Plan, in_seconds
from streamci.mapping.roles import ReferenceRule
from streamci.mapping.schema import Sampler, Schema
from streamci.mapping.selection import Selection
from streamci.mapping.warnings import Warnings
from streamci.sources.files.checks import Checks
from streamci.sources.files.differences import differences


class Needs(NamedTuple):
    """What the models that will get the rows ask of the reader."""

    references: frozenset[str] = frozenset()  # These features are categories, like the lifts.
    lifts: frozenset[str] = frozenset()
    keeps_missing: bool = False
    most_features: int = 256
    model: Plan | None = None  # The file stands for the topic of this model.


class Rows(NamedTuple):
    """Columns as a block takes them, and the schema's reference levels."""

    keys: Sequence[str]
    lines: Sequence[int]
    fields: dict[str, Sequence[Any]]
    x: dict[str, Sequence[Any]]
    references: Mapping[str, str] = {}
    reference_rule: ReferenceRule = "first"

    def as_block(self) -> Block:
        block = Block((name,) for name in self.fields if name not in ("y", "weight"))
        block.extend(*self[:4])
        return block


class RowMaker:
    """It holds batches back while a sample of them decides the schema."""

    def __init__(
        self, binding: Binding, is_json: bool, columns: Columns, needs: Needs, skipped: Skipped
    ):
        self._binding, self._skipped, self._columns = binding, skipped, columns
        self._plan = plan = _plan_of(binding, is_json, columns, needs)
        self._mapper = Mapper(plan, schema := Schema())
        self._sampler, self._warnings = Sampler(plan, schema), Warnings(plan)
        self._checks = Checks(self._mapper, skipped, is_json, columns)
        self._held: list[tuple[str, Selection]] = []
        self._causes: dict[tuple[str, str | None], str] = {}
        self._workers_plan: Plan | None = None  # It has the defaults that a topic would get.
        self._compared = (set(plan.factors) if is_json else needs.lifts) - needs.references
        if not needs.model and (is_json or self._compared):
            is_loose = columns.text == "loose" or not is_json
            rule = columns.default_reference or "commonest"
            self._workers_plan = replace(plan, is_loose=is_loose, reference_rule=rule)

    def check_is_alike(self, contents: Contents) -> None:
        if not contents.is_json and (self._columns.each or not self._plan.is_loose):
            raise StreamciError("--each and --text exact are for JSON, and this is a table.")
        if unlike := contents.binding.derived.keys() ^ self._binding.derived.keys():
            raise StreamciError(f"{min(unlike)!r} is a column in one file, and not in another.")
        if contents.binding.weight != self._binding.weight:
            raise StreamciError("Some of the files have observations, and others do not.")

    def add(self, batch: Batch) -> Iterator[Rows]:
        everything = np.ones(len(batch), bool)
        selection = self._mapper.select(batch, everything)
        self._checks.see_roles(selection)
        self._sampler.see(selection, everything)
        self._held.append((self._skipped.file, selection))
        if not self._sampler.is_open:
            yield from self._release()

    def finish(self) -> Iterator[Rows]:
        self._sampler.close()
        yield from self._release()
        if self._warnings.lacking:
            self._skipped.lacking = self._warnings.of_where()

    def _release(self) -> Iterator[Rows]:
        held, self._held, skipped, current = self._held, [], self._skipped, self._skipped.file
        for skipped.file, selection in held:
            mapped = self._mapper.map(selection)
            self._checks.see_features(selection, mapped)
            self._tell(selection, mapped)
            if mapped.keys:
                self._compare([each.batch for _, each in held])
                yield self._rows(selection.batch, mapped)
        skipped.file = current

    def _compare(self, sample: list[Batch]) -> None:
        if self._workers_plan and self._workers_plan != self._plan:
            for text in differences(self._mapper, self._workers_plan, sample, self._compared):
                self._skipped.warn(text, text)
        self._workers_plan = None

    def _tell(self, selection: Selection, mapped: Mapped) -> None:
        skipped, counts = self._skipped, np.bincount(mapped.outcomes).tolist()
        skipped.outcomes.update(dict(zip(OUTCOMES, counts, strict=False)))
        for row in sorted(mapped.refusals):
            refusal, name = mapped.refusals[row], selection.blamed.get(row)
            if name is None and refusal.cause in ("bad_json", "bad_message"):
                cause = "not a JSON object"
            elif name == "where":
                cause = "--where cannot be worked out"
            elif name and refusal.cause in ("missing_value", "bad_value"):
                cause = f"{name!r} is {'unreadable' if refusal.cause == 'bad_value' else 'missing'}"
                is_computed = name in self._binding.derived or name == self._binding.time
                if refusal.cause == "bad_value" and is_computed:
                    skipped.warn(cause, f"The first {name!r} is unreadable as {refusal.detail}.")
            else:  # Details hold values, so rows with one kind of fault are told by the first.
                first = f"refused, the first because {refusal.detail}"
                cause = self._causes.setdefault((refusal.cause, name), first)
            skipped.add(cause, int(selection.batch.offsets[row]))
        self._warnings.see(selection, mapped)
        for warning in self._warnings.found.values():
            skipped.warn(f"{warning.kind} {warning.field}", warning.text)

    def _rows(self, batch: Batch, mapped: Mapped) -> Rows:
        binding, columns = self._binding, dict(mapped.columns)
        x = {name: _listed(column) for name, column in columns.pop("x").items()}
        names = {"cluster": binding.cluster, "exposure": binding.exposure, "time": binding.time}
        fields = {names.get(role) or role: column.tolist() for role, column in columns.items()}
        lines, references = batch.offsets[mapped.used].tolist(), self._mapper.schema.references
        return Rows(mapped.keys.tolist(), lines, fields, x, references, self._plan.reference_rule)


def _listed(column: NDArray[Any] | Coded) -> Sequence[Any]:
    if not isinstance(column, Coded) and (is_missing := np.isnan(column)).any():
        column = np.where(is_missing, np.array(None), column)
    return column.tolist()


def _plan_of(binding: Binding, is_json: bool, columns: Columns, needs: Needs) -> Plan:
    numbers = {"y": binding.target, "weight": binding.weight, "exposure": binding.exposure}
    declared, model = {*binding.categories, *needs.references, *needs.lifts}, needs.model
    labels = model.labels if model else None
    if labels is not None:  # They were found among the columns as if they were features.
        labels = dict(zip(labels, map(binding.node_of, binding.features), strict=True))
        binding = binding._replace(features=[])
    return Plan(
        name=columns.name,
        where=binding.where,
        key=list(map(binding.node_of, binding.keys)),
        numbers={role: binding.node_of(name) for role, name in numbers.items() if name}
        | ({"time": in_seconds(binding.node_of(binding.time))} if binding.time else {}),
        cluster=binding.node_of(binding.cluster) if binding.cluster else None,
        features=binding.features,
        factors={name: binding.node_of(name) for name in binding.features},
        categories=frozenset(declared),
        keeps_missing=needs.keeps_missing,
        is_loose=(model.is_loose or not is_json) if model else columns.text != "exact",
        reference_rule=model.reference_rule if model else columns.default_reference or "first",
        settings=model.settings if model else None,
        labels=labels,
    )
