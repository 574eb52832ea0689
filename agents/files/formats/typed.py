"""What JSON, Parquet and xlsx share: values that have types, and may lie inside others."""

import math
import re
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

from streamci.errors import StreamciError
from streamci.files.numbers import Cell

Route = tuple[str | int, ...]  # the fields and list indexes that lead to a value
STEP = re.compile(r"`([^`]+)`|\[(-?\d+)\]|([^.\[`]+)")


def route_of(name: str) -> Route:
    """Reads a path such as basket.items[0].`unit price`."""
    return tuple(
        int(index) if index else quoted or bare for quoted, index, bare in STEP.findall(name)
    )


def by_name(routes: Iterable[Route]) -> dict[str, Route]:
    """A field whose own name has a dot in it wins over the path that is spelt the same."""
    fields: dict[str, Route] = {}
    for route in routes:
        name = ".".join(map(str, route))
        fields[name] = min(fields.get(name, route), route, key=len)
    return fields


def follow(values: list[Any], route: Route) -> list[Any]:
    """What lies along the route in each value, or None."""
    for step in route:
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
    # No column accepts infinity, so a nested value is skipped as unreadable.
    return math.inf if isinstance(value, list | dict) else str(value)


def missing_extra(extra: str) -> StreamciError:
    return StreamciError(
        f'This file needs the {extra} extra. In the clone, run: pip install ".[{extra}]"'
    )


def damaged(kind: str, error: Exception) -> StreamciError:
    return StreamciError(f"The {kind} file is damaged or cut short: {str(error)!r}.")
