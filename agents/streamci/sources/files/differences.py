"""Says where a file's defaults give other rows than a worker's would, as its first rows show."""

from collections.abc import Container, Iterator

import numpy as np

from streamci.formats.batch import Batch
from streamci.mapping.mapper import Mapped, Mapper
from streamci.mapping.plan import Plan
from streamci.mapping.schema import NUMERIC, Sampler, Schema

_CHOOSE = "Choose with --text loose or --text exact."


def differences(
    ours: Mapper, workers_plan: Plan, sample: list[Batch], compared: Container[str]
) -> Iterator[str]:
    """A warning for each difference. References are checked only for the `compared` features."""
    theirs, same = Mapper(workers_plan, Schema()), Mapper(ours.plan, ours.schema)
    sampler = Sampler(workers_plan, theirs.schema)
    everything = [np.ones(len(batch), bool) for batch in sample]
    selections = list(map(theirs.select, sample, everything))
    for selection, events in zip(selections, everything, strict=True):
        sampler.see(selection, events)
    sampler.close()
    for name, level in ours.schema.references.items():
        if name in compared and (other := theirs.schema.references.get(name, level)) != level:
            yield (
                f"{name!r} is measured against its first level, {level!r}, where a worker would "
                f"take {other!r}. Choose with --reference or --default-reference."
            )
    if workers_plan.is_loose == ours.plan.is_loose:
        return
    for name, kind in ours.schema.kinds.items():
        if kind == NUMERIC and theirs.schema.kinds.get(name) not in (kind, None):
            yield f"{name!r} has text that is read as numbers, and by a worker as levels. {_CHOOSE}"
            return
    for batch, selection, events in zip(sample, selections, everything, strict=True):
        found = _by_row(same.map(same.select(batch, events))), _by_row(theirs.map(selection))
        for line, our_row, their_row in zip(batch.offsets.tolist(), *found, strict=True):
            if our_row != their_row:
                what = "such as NA, yes or a space at its end"
                yield f"Line {line} has text that a worker takes as it stands, {what}. {_CHOOSE}"
                return


def _by_row(mapped: Mapped) -> list[object]:
    """Each event's row as text, or else its outcome."""
    columns = dict(mapped.columns)
    lists = [each.tolist() for each in (*columns.pop("x").values(), *columns.values())]
    rows = map(repr, zip(mapped.keys.tolist(), *lists, strict=True))
    return [outcome or next(rows) for outcome in mapped.outcomes.tolist()]
