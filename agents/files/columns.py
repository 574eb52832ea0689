"""Which columns the user asked for, and where they are in a header."""

import csv
import difflib
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from streamci.errors import StreamciError

# What pandas, readr and pyarrow call an index column that had no name.
UNNAMED = re.compile(r"|Unnamed: \d+|\.\.\.\d+|__index_level_\d+__")
NAMES_SHOWN = 12
MARGIN_COLUMNS = 3


@dataclass(frozen=True, kw_only=True)
class Columns:
    """What to read from a file."""

    target: str
    """The column to predict."""
    features: str | None = None
    """The columns to predict it from, as A,B. Default: the config's, or all. "" fits a mean."""
    key: str | None = None
    """The column that says which model a row belongs to. Default: one model, named "all"."""
    weight: str | None = None
    """The column with each row's weight."""
    cluster: str | None = None
    """The column with each row's user, device or host, whose rows are not independent."""
    exposure: str | None = None
    """The column by which a row's expected target is multiplied: its visits, time or trials."""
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

    def with_features(self, names: Sequence[str]) -> "Columns":
        return replace(self, features=",".join('"' + n.replace('"', '""') + '"' for n in names))


class Selection(NamedTuple):
    """The columns to read, by the names that messages will use."""

    target: str
    key: str | None
    weight: str | None
    features: list[str]
    categories: list[str]
    positions: dict[str, int]  # also of the first unused columns, where totals have their labels
    cluster: str | None = None
    exposure: str | None = None

    @property
    def used(self) -> list[str]:
        names = self.target, self.weight, self.exposure, *self.features, self.key, self.cluster
        return [name for name in names if name]


def fold(name: str) -> str:
    """The form in which two spellings of a name are equal."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def named(columns: Columns) -> list[str]:
    """Every column that the user named."""
    names = columns.target, columns.key, columns.weight, columns.cluster, columns.exposure
    roles = [name.strip() for name in names if name]
    return roles + _split(columns.features) + _split(columns.categories)


def select(header: Sequence[str], columns: Columns) -> Selection:
    header = [name.strip() for name in header]
    spelling: dict[int, str] = {}

    def find(name: str, flag: str) -> str:
        return spelling.setdefault(_position(header, name.strip(), flag), name.strip())

    target = find(columns.target, "--target")
    key = find(columns.key, "--key") if columns.key else None
    weight = find(columns.weight, "--weight") if columns.weight else None
    cluster = find(columns.cluster, "--cluster") if columns.cluster else None
    exposure = find(columns.exposure, "--exposure") if columns.exposure else None
    features = [find(name, "--features") for name in _split(columns.features)]
    categories = [find(name, "--categories") for name in _split(columns.categories)]
    if columns.features is None:
        names = [spelling.get(position, name) for position, name in enumerate(header)]
        features = [
            spelling.get(position) or find(name, "--features")
            for position, name in enumerate(names)
            if name not in (target, key, weight, cluster, exposure) and not UNNAMED.fullmatch(name)
        ]
    if target in features:
        raise StreamciError(f"{target!r} is the target. Leave it out of --features.")
    for name in categories:
        if name not in features:
            raise StreamciError(f"{name!r} is in --categories, but is not one of the --features.")
    positions = {name: position for position, name in spelling.items()}
    margin = [position for position in range(len(header)) if position not in spelling]
    # No column's name starts with a space.
    positions |= {f" {position}": position for position in margin[:MARGIN_COLUMNS]}
    features = list(dict.fromkeys(features))
    return Selection(target, key, weight, features, categories, positions, cluster, exposure)


def _split(names: str | None) -> list[str]:
    # As a CSV row, so that quotes can hold a name with a comma in it.
    row = next(csv.reader([" ".join((names or "").splitlines())], skipinitialspace=True))
    return [name.strip() for name in row if name.strip()]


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
