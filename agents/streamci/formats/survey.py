"""What fields a sample of events has, under the names that an expression would give them."""

import difflib
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress

import orjson

from streamci.formats.documents import is_wrapper
from streamci.formats.events import Events
from streamci.mapping.syntax import ExpressionError, Path, parse

ROW: Path = ()  # `Survey.add` needs the events to have read this path.
_MOST_FIELDS, _DEEPEST = 1000, 8


class Survey:
    def __init__(self) -> None:
        self.events = 0
        self.paths: dict[Path, list[object]] = {}  # Each has its values, without the nulls.

    @property
    def values(self) -> dict[str, list[object]]:
        return {name_of(path): values for path, values in self.paths.items()}

    def add(self, events: Events) -> None:
        for text in filter(None, events.column(ROW)[2].tolist()):
            self.events += 1
            with suppress(orjson.JSONDecodeError):  # It has a number too large for a float.
                for path, value in _leaves(orjson.loads(text), ()):
                    if path in self.paths or (path and len(self.paths) < _MOST_FIELDS):
                        self.paths.setdefault(path, []).extend([value] * (value is not None))

    def nearest(self, name: str) -> str | None:
        """The field that a name most likely means: one spelt like it, or the same but nested."""
        known = {each.lower(): each for each, values in self.values.items() if values}
        last = name.lower().rpartition(".")[2]
        close = difflib.get_close_matches(name.lower(), known, n=1, cutoff=0.75)
        close += [each for each in known if each.rpartition(".")[2] == last]
        close += difflib.get_close_matches(name.lower(), known, n=1, cutoff=0)
        return known[close[0]] if close else None

    def commonest(self, name: str, count: int) -> list[object]:
        values = (each for each in self.values.get(name, ()) if not isinstance(each, list | dict))
        return [value for value, _ in Counter(values).most_common(count)]


def _leaves(value: object, path: Path) -> Iterator[tuple[Path, object]]:
    while path and type(value) is dict and len(value) == 1 and is_wrapper(min(value).encode()):
        (value,) = value.values()
    if type(value) is str and value.startswith('{"'):
        with suppress(orjson.JSONDecodeError):
            value = orjson.loads(value)
    if not isinstance(value, list | dict):
        yield path, value
    elif len(path) == _DEEPEST:
        yield path, type(value)()
    elif isinstance(value, list):
        yield path, [each for each in value[:10] if not isinstance(each, list | dict)]
        if value:
            yield from _leaves(value[0], (*path, 0))
    elif "$count" in value:
        yield path, value.get("$time")
    else:
        for step, inner in value.items():
            yield from _leaves(inner, (*path, step))


def name_of(path: Path) -> str:
    first, *others = path
    name = f"[{first}]" if isinstance(first, int) else f"`{first}`"
    with suppress(ExpressionError):
        if isinstance(first, str) and parse(first).op == "field":
            name = first
    for step in others:
        is_bare = isinstance(step, int) or re.fullmatch(r"\w+", step)
        name += f"[{step}]" if isinstance(step, int) else f".{step}" if is_bare else f".`{step}`"
    return name
