"""Cells from Parquet and xlsx, whose values have types and may lie inside others."""

import json
import math
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

from streamci.errors import StreamciError
from streamci.formats.tables.numbers import Cell
from streamci.mapping.syntax import Path


class Nested(float):
    """A list or an object. It is infinite, so that no column accepts it; only `in` looks inside."""

    value: object

    def __new__(cls, value: object) -> "Nested":
        cell = super().__new__(cls, math.inf)
        cell.value = value
        return cell

    def __eq__(self, other: object) -> bool:
        return self is other

    __hash__ = object.__hash__

    def as_json(self) -> str:
        return json.dumps(self.value, default=str)


def by_name(paths: Iterable[Path]) -> dict[str, Path]:
    """A field whose own name has a dot in it wins over the path that is spelt the same."""
    fields: dict[str, Path] = {}
    for path in paths:
        name = ".".join(map(str, path))
        fields[name] = min(fields.get(name, path), path, key=len)
    return fields


def follow(values: list[Any], path: Path) -> list[Any]:
    """What lies along the path in each value, or None."""
    for step in path:
        if isinstance(step, str):
            values = [value.get(step) if type(value) is dict else None for value in values]
        else:
            values = [
                v[step] if type(v) is list and -len(v) <= step < len(v) else None for v in values
            ]
    return values


def as_cell(value: object) -> Cell:
    """The text that a CSV file would hold, except that a fraction stays a float."""
    if isinstance(value, str):
        return value
    if isinstance(value, float):
        if math.isnan(value):
            return ""
        return f"{value:.0f}" if value.is_integer() and abs(value) <= 2**53 else value
    if value is None:
        return ""
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, Decimal):
        return str(int(value)) if value == int(value) else float(value)
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return Nested(value) if isinstance(value, list | dict) else str(value)


def missing_extra(extra: str) -> StreamciError:
    return StreamciError(
        f'This file needs the {extra} extra. In the clone, run: pip install ".[{extra}]"'
    )


def damaged(kind: str, error: Exception) -> StreamciError:
    return StreamciError(f"The {kind} file is damaged or cut short: {str(error)!r}.")
