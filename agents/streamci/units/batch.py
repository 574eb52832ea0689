"""The rows that the stage takes at once, from the chunks that the topics' readers have written."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamci.block.coded import Coded
from streamci.block.texts import Texts
from streamci.config import Stream, model_defined_by
from streamci.repartition import messages
from streamci.repartition.messages import Watermarks

Columns = dict[str, NDArray[Any]]
_RANGES = {"time": (-1e12, 1e12), "y": (-1e51, 1e51), "exposure": (-1e51, 1e51)}


class Batch:
    def __init__(self) -> None:
        self.texts = Texts()  # Keys, users and variants all have their codes in it.
        self.rows = 0
        self._parts: defaultdict[Stream, list[Columns]] = defaultdict(list)

    def add(self, message: bytes) -> None:
        """Raises ValueError unless a reader of an experiment's topic could have written it."""
        if isinstance(found := messages.read(message), Watermarks):
            raise ValueError("it has no rows")
        header, chunk = found
        if not isinstance(stream := model_defined_by(header.model), Stream):
            raise ValueError("its rows are of no experiment")
        columns = chunk.columns(self.texts)
        if not _are_possible(columns, stream):
            raise ValueError("its columns are impossible")
        self._append(stream, columns)

    def add_rows(self, stream: Stream, columns: Mapping[str, Any]) -> None:
        """Add rows straight from the mapper. Each column has numbers, or is `Coded`."""
        found = {
            name: self.texts.encode(each.table.decode())[each.codes]
            if isinstance(each, Coded)
            else each
            for name, each in columns.items()
        }
        self._append(stream, found)

    def _append(self, stream: Stream, columns: Columns) -> None:
        self._parts[stream].append(columns)
        self.rows += len(columns["key"])

    @property
    def experiments(self) -> list[str]:
        return sorted({stream.experiment for stream in self._parts})

    def streams(self, experiment: str) -> Iterator[tuple[Stream, Columns]]:
        """The rows of each of the experiment's streams. The join needs the assignments first."""
        for stream in sorted(self._parts, key=lambda each: each.name):
            if stream.experiment == experiment:
                parts = self._parts[stream]
                yield stream, {name: np.concatenate([e[name] for e in parts]) for name in parts[0]}


def _are_possible(columns: Columns, stream: Stream) -> bool:
    """Whether they are the stream's columns, with no value missing or out of range."""
    texts = {"key", "cluster", *["variant"] * bool(stream.variant)}
    numbers = {"y", "time", *["exposure"] * bool(stream.exposure), *["id"] * bool(stream.id)}
    kinds = {name: column.dtype == float for name, column in columns.items()}
    if kinds != {name: name in numbers for name in texts | numbers}:
        return False
    table = np.array(list(columns.values()))
    ranges = np.array([_RANGES.get(name, (0, 1e51)) for name in columns])
    return bool(((ranges[:, :1] <= table) & (table < ranges[:, 1:])).all())
