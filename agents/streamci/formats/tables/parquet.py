"""Parquet."""

from collections.abc import Callable, Iterable, Iterator
from typing import IO, Any

import numpy as np

from streamci.formats.tables.columns import Columns, bind, named, names_within
from streamci.formats.tables.numbers import Cell
from streamci.formats.tables.table import CHUNK_ROWS, Chunk, Table
from streamci.formats.tables.typed import as_cell, by_name, damaged, follow, missing_extra
from streamci.mapping.syntax import Path, path_of


def read_parquet(file: IO[bytes], columns: Columns, partition: dict[str, str]) -> Table:
    """`partition` has the columns that the file's folders give it, with their one value."""
    try:
        import pyarrow.parquet
    except ImportError:
        raise missing_extra("parquet") from None
    try:
        parquet = pyarrow.parquet.ParquetFile(file)
    except pyarrow.ArrowException as error:
        raise damaged("Parquet", error) from None
    types = dict(_leaves(parquet.schema_arrow, ()))
    fields = by_name(types)
    for name in named(columns):
        path = path_of(name)
        is_within = any(path[:depth] in types for depth in range(1, len(path) + 1))
        if is_within and not names_within(name):
            fields.setdefault(name, path)
    partition = {name: value for name, value in partition.items() if name not in fields}
    fields |= {name: (name,) for name in partition}
    # Where a name comes twice, `bind` must see it twice.
    header = [*fields, *(n for n in fields if parquet.schema_arrow.names.count(n) > 1)]
    binding = bind(header, columns)
    paths = {name: fields[header[position]] for name, position in binding.positions.items()}

    def is_text(name: str) -> bool:
        return "string" in str(types.get(paths[name]))

    # Of the unused columns only text can be a label, and times are slow to convert.
    paths = {name: paths[name] for name in paths if name in binding.used or is_text(name)}
    factors = [
        name
        for name in binding.features
        if name in paths and is_text(name) and pyarrow.types.is_dictionary(types[paths[name]])
    ]

    def cells(batch: Any, path: Path) -> list[Cell]:
        if path[0] in partition:
            return [partition[str(path[0])]] * len(batch)
        depth = next(depth for depth in range(1, len(path) + 1) if path[:depth] in types)
        values = follow(batch[path[0]].to_pylist(), path[1:depth])
        if shorten := _shortener(types[path[:depth]]):
            values = list(map(shorten, values))
        return list(map(as_cell, follow(values, path[depth:])))

    def chunks() -> Iterator[Chunk]:
        start, stored = 1, {path[0] for path in paths.values()} - partition.keys()
        try:
            for batch in parquet.iter_batches(CHUNK_ROWS, columns=list(stored)):
                lines = range(start, start + len(batch))
                yield Chunk(lines, {name: cells(batch, path) for name, path in paths.items()})
                start = lines.stop
        except (pyarrow.ArrowException, ValueError) as error:
            raise damaged("Parquet", error) from None

    return Table(binding._replace(categories=binding.categories + factors), chunks())


def _shortener(kind: Any) -> Callable[[Any], Any] | None:
    """If the type holds narrow floats, a function that takes each by its shortest digits.

    The 32-bit 0.1 would otherwise be over 0.1 once it is a double.
    """
    import pyarrow

    kind = getattr(kind, "storage_type", kind)
    if narrow := {pyarrow.float16(): np.float16, pyarrow.float32(): np.float32}.get(kind):
        return lambda value: None if value is None else float(str(narrow(value)))
    if pyarrow.types.is_dictionary(kind):
        return _shortener(kind.value_type)
    fields = map(kind.field, range(kind.num_fields))
    inner = {field.name: found for field in fields if (found := _shortener(field.type))}

    def shorten(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(inner[kind.field(0).name], value))
        if isinstance(value, tuple):  # It is an entry of a map.
            return tuple(shorten(dict(zip((e.name for e in kind), value, strict=True))).values())
        return value and value | {name: each(value[name]) for name, each in inner.items()}

    return shorten if inner else None


def _leaves(fields: Iterable[Any], above: Path) -> Iterator[tuple[Path, Any]]:
    import pyarrow

    for field in fields:
        if pyarrow.types.is_struct(field.type):
            yield from _leaves(field.type, (*above, field.name))
        else:
            yield (*above, field.name), field.type
