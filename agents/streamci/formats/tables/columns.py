"""Which columns the user asked for, and where they are in a header."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

from streamci.errors import StreamciError
from streamci.mapping import syntax, terms
from streamci.mapping.roles import Roles
from streamci.mapping.syntax import ExpressionError, Field, Node, parse

# What pandas, readr and pyarrow call an index column that had no name.
UNNAMED = re.compile(r"|Unnamed: \d+|\.\.\.\d+|__index_level_\d+__")
NAMES_SHOWN = 12
MARGIN_COLUMNS = 3


@dataclass(frozen=True, kw_only=True)
class Columns(Roles):
    """What to read from a file."""

    categories: str | None = None
    """Features to read as categories whatever they look like, as A,B."""
    decimal: Literal["point", "comma"] | None = None
    """The decimal mark, for a file that leaves it in doubt, as 1,234 does."""
    encoding: str | None = None
    """The text encoding, such as cp1250. Default: detected."""
    sheet: str | None = None
    """The sheet of an xlsx workbook. Default: the one that has the target."""
    tables: Literal["first", "all"] | None = None
    """Which to read, where a second table below the first may be more of the same."""
    fill_down: bool = False
    """Read an empty key as the one above it, as merged cells are saved in CSV."""
    keep_totals: bool = False
    """Read every row, also one that is the sum of others."""

    @property
    def mark(self) -> str | None:
        return {"point": ".", "comma": ",", None: None}[self.decimal]

    def with_features(self, names: Sequence[str]) -> "Columns":
        return replace(self, features=terms.join(names))


class Binding(NamedTuple):
    """What to read, by the names that messages will use: each a column's, or one of `derived`."""

    target: str
    keys: list[str]
    weight: str | None
    features: list[str]
    categories: list[str]
    positions: dict[str, int]  # It also has the first unused columns, which may label totals.
    cluster: str | None
    exposure: str | None
    time: str | None
    where: Node | None
    derived: dict[str, Node]
    inputs: dict[Field, str]  # the columns that expressions read

    @property
    def used(self) -> list[str]:
        """The columns, the target's first."""
        ids = *self.keys, self.cluster, self.time
        roles = self.target, self.weight, self.exposure, *self.features, *ids
        return list(dict.fromkeys([*self.columns_of(roles), *self.inputs.values()]))

    def node_of(self, name: str) -> Node:
        return self.derived.get(name) or syntax.named(name)

    def column_of(self, field: Field) -> str:
        return self.inputs.get(field, field.name)

    def columns_of(self, names: Iterable[str | None]) -> list[str]:
        found = []
        for name in filter(None, names):
            node = self.derived.get(name)
            found += [self.inputs[each] for each in node.fields] if node else [name]
        return found


def fold(name: str) -> str:
    """The form in which two spellings of a name are equal."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def named(columns: Columns) -> list[str]:
    """Every column that the user may have named, as it stands or within an expression."""
    roles = columns.target, columns.key, columns.weight, columns.cluster, columns.exposure
    texts = [text.strip() for text in (*roles, columns.time, columns.where) if text]
    features = terms.split(columns.features) + terms.split(columns.categories)
    texts += terms.split(columns.key) + features + terms.factors(features)
    return list(dict.fromkeys(texts + [name for text in texts for name in names_within(text)]))


def names_within(text: str) -> list[str]:
    """The names in an expression, a list or a product. A text that is one name gives none."""
    with suppress(ExpressionError):
        return [each.name for each in parse(text).fields if each.name != text]
    parts = [each for each in (*terms.split(text), *terms.factors([text])) if each != text]
    return [name for part in parts for name in names_within(part) or [part]]


def bind(header: Sequence[str], columns: Columns) -> Binding:
    finder = _Finder([name.strip() for name in header])

    def find(role: str) -> Any:
        return getattr(columns, role) and finder.find(getattr(columns, role), f"--{role}")

    target = finder.find(columns.target, "--target")
    keys = [columns.key] if columns.key and columns.key in finder else terms.split(columns.key)
    keys = [finder.find(text, "--key") for text in keys]
    weight, cluster, exposure, time = map(find, ("weight", "cluster", "exposure", "time"))
    where = None
    if condition := find("where"):
        where = finder.derived.pop(condition, None) or finder.as_input(condition)
    taken = set(finder.spelling.values())
    features = terms.factors(terms.split(columns.features), finder)
    features = [finder.find(name, "--features") for name in features]
    categories = [finder.find(name, "--categories") for name in terms.split(columns.categories)]
    if columns.features is None:
        names = [finder.spelling.get(at, name) for at, name in enumerate(finder.header)]
        features = [
            finder.spelling.get(position) or finder.find(name, "--features")
            for position, name in enumerate(names)
            if name not in taken and not UNNAMED.fullmatch(name)
        ]
    if target in features:
        raise StreamciError(f"{target!r} is the target. Leave it out of --features.")
    for name in categories:
        if name not in features:
            raise StreamciError(f"{name!r} is in --categories, but is not one of the --features.")
    if not finder.spelling:
        raise StreamciError("The flags name no column of the file.")
    categories += [name for name, node in finder.derived.items() if node.is_text]
    positions = {name: position for position, name in finder.spelling.items()}
    margin = [position for position in range(len(header)) if position not in finder.spelling]
    # No column's name starts with a space.
    positions |= {f" {position}": position for position in margin[:MARGIN_COLUMNS]}
    roles = target, keys, weight, list(dict.fromkeys(features)), categories
    return Binding(*roles, positions, cluster, exposure, time, where, finder.derived, finder.inputs)


class _Finder:
    """Takes a text as a column's name if there is such a column, and else as an expression."""

    def __init__(self, header: list[str]):
        self.header, self._folded = header, set(map(fold, header))
        self.spelling: dict[int, str] = {}  # the user's, by position
        self.derived: dict[str, Node] = {}
        self.inputs: dict[Field, str] = {}

    def __contains__(self, text: object) -> bool:
        return fold(str(text)) in self._folded

    def find(self, text: str, flag: str) -> str:
        text = text.strip()
        if text and text not in self and (node := self._expression(text, flag)):
            self.derived[text] = node
            self.inputs |= {each: self._column(each.name, flag) for each in node.fields}
            return text
        return self._column(text, flag)

    def as_input(self, name: str) -> Node:
        node = syntax.named(name)
        self.inputs[node.value] = name
        return node

    def _column(self, name: str, flag: str) -> str:
        return self.spelling.setdefault(_position(self.header, name, flag), name)

    def _expression(self, text: str, flag: str) -> Node | None:
        """The text as an expression, or None if it is a bare number or likely a misspelt name."""
        is_close = difflib.get_close_matches(fold(text), self._folded, 1, 0.85)
        try:
            node = syntax.name_or_expression(text)
        except ExpressionError as error:
            if is_close or not any(self.header):
                return None
            raise StreamciError(f"{flag} is no column, and no expression: {error}.") from None
        if node.op == "field" or (node := node.arguments[1]).op == "constant":
            return None
        return None if is_close and not all(each.name in self for each in node.fields) else node


def _position(header: list[str], name: str, flag: str) -> int:
    if not name:
        raise StreamciError(f"{flag} needs the name of a column.")
    if not any(header):
        raise StreamciError("The file has no header row.")
    found = [position for position, other in enumerate(header) if other == name]
    found = found or [i for i, other in enumerate(header) if fold(other) == fold(name)]
    if len(found) == 1:
        return found[0]
    if found:
        raise StreamciError(
            f"Columns {found[0] + 1} and {found[1] + 1} are both named {name!r}. "
            f"Rename one, or choose others with {flag}."
        )
    known = {fold(other): other for other in header if other}
    if close := difflib.get_close_matches(fold(name), known, n=1):
        advice = f"Did you mean {known[close[0]]!r}?"
    else:
        shown = ", ".join(repr(other[:60]) for other in list(known.values())[:NAMES_SHOWN])
        advice = f"The columns are {shown}{', ..' if len(known) > NAMES_SHOWN else ''}."
    raise StreamciError(f"There is no column {name!r} for {flag}. {advice}")
