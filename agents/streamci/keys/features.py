"""Which column of the model each named feature, and each level of a category, has."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import orjson

from core.arrays import Floats
from streamci import limits
from streamci.block.messages import Refusal, number, shown

REFERENCE = -1  # the level that has no column
Product = tuple[tuple[str, str | None], ...]  # These are the factors of a column, with any levels.
New = tuple[tuple[str, str | None], ...]  # features, each with its new level unless it is a number


class Rules(NamedTuple):
    """The settings of the config that a key's features took when it started."""

    missing: str
    features: tuple[str, ...] | None
    cluster: str | None
    exposure: str | None
    time: str | None


@dataclass(frozen=True, eq=False)
class Features:
    """Columns are numbered as they first appear, so a new one never moves the others.

    Keys with the same columns mostly share one object, and so what is worked out for it.
    """

    intercept: bool
    sparse: bool
    allowed: list[str] | None
    references: dict[str, str]
    columns: dict[str, int | dict[str, int]] = field(default_factory=dict)
    # The fields beside x that each of its rows must have.
    cluster: str | None = None
    exposure: str | None = None
    time: str | None = None

    @cached_property
    def coefficients(self) -> dict[str, int]:
        """Each coefficient's position in a result, with a category's levels together."""
        positions = {"intercept": 0} if self.intercept else {}
        for name, column in self._named_columns():
            if column != REFERENCE:
                positions[name] = column + self.intercept
        return positions

    @cached_property
    def width(self) -> int:
        return len(self.coefficients) - self.intercept

    @cached_property
    def inputs(self) -> int:
        """The width of a row as the block lays it out, before `expand`."""
        return self.width

    @property
    def asked_for(self) -> list[str] | None:
        return self.allowed

    @cached_property
    def rules(self) -> Rules:
        listed = None if self.asked_for is None else tuple(self.asked_for)
        missing = "zero" if self.sparse else "refuse"
        return Rules(missing, listed, self.cluster, self.exposure, self.time)

    @cached_property
    def reference_levels(self) -> dict[str, str]:
        return {
            name: level
            for name, levels in self.columns.items()
            if isinstance(levels, dict)
            for level, column in levels.items()
            if column == REFERENCE
        }

    @cached_property
    def as_json(self) -> bytes:
        return orjson.dumps([getattr(self, name) for name in self.__dataclass_fields__])

    def expand(self, X: Floats) -> Floats:
        return X

    def levels_of(self, category: str) -> list[str]:
        """The category's levels, without its reference level."""
        levels = self.columns[category]
        assert isinstance(levels, dict)
        return [level for level in levels if level != self.reference_levels.get(category)]

    def all_levels(self, category: str) -> list[str]:
        """They are in the order in which they came, but that a named reference may come first."""
        place = self.columns[category]
        assert isinstance(place, dict)
        reference = self.reference_levels.get(category)
        return [*place, *([] if reference is None or reference in place else [reference])]

    def rows_by_level(self, category: str, rows: list[float]) -> dict[str, float]:
        """Each level's rows. `rows` has the total, and then each column's count of non-zeros."""
        columns, reference = self._columns_by_level[category], self.reference_levels[category]
        counts = {level: rows[j] if j else math.inf for level, j in columns.items()}
        if not columns[reference]:  # It stays infinite if only products have the category.
            counts[reference] = 0
            counts[reference] = abs(rows[0] - sum(counts.values()))
        return counts

    @cached_property
    def products_by_column(self) -> list[Product]:
        """The constant comes first, whether or not it is fitted."""
        found: dict[int, Product] = {}
        for name, place in self.columns.items():
            levels = place if isinstance(place, dict) else {None: place}
            found |= {column: ((name, level),) for level, column in levels.items()}
        return [(), *(found[column] for column in range(self.width))]

    @cached_property
    def _columns_by_level(self) -> dict[str, dict[str, int]]:
        """By category and level. It is 0 for a level that has no column to itself."""
        columns = {product: j for j, product in enumerate(self.products_by_column)}
        return {
            name: {level: columns.get(((name, level),), 0) for level in self.all_levels(name)}
            for name, place in self.columns.items()
            if isinstance(place, dict)
        }

    def emptied(self) -> "Features":
        return replace(self, columns={})

    def with_defaults(self, references: dict[str, str]) -> "Features":
        """Code the categories that have not yet come, and that the config leaves open, by these."""
        names = [name for name in self.allowed or references if name in references]
        # With no intercept, each level of the first category has a column.
        names = names[not self.intercept :]
        new = [e for e in names if e not in self.columns and e not in self.references]
        return _with_references(self, tuple((e, references[e]) for e in new)) if new else self

    def columns_of_levels(self, category: str) -> dict[str, int]:
        """The column, from the constant on, of each level that has one to itself."""
        return {level: j for level, j in self._columns_by_level[category].items() if j}

    def maps(self, category: str) -> list[Floats]:
        """For the reference and then each other level, the matrix that puts a row at that level."""
        return _maps(self, category)

    def _named_columns(self) -> list[tuple[str, int]]:
        named = []
        for name, place in self.columns.items():
            if isinstance(place, int):
                named.append((name, place))
            else:
                named += [(f"{name}[{level}]", column) for level, column in place.items()]
        return named

    def name_of(self, column: int) -> str:
        return next(name for name, other in self._named_columns() if other == column)

    def admit(self, x: dict[str, Any], first: bool, limit: int) -> "Features":
        """The features with any columns that this row adds, or a Refusal."""
        known = self.columns if self.allowed is None else dict.fromkeys(self.allowed)
        if self.allowed is not None or not (first or self.sparse):
            for name in x:
                if name not in known:
                    raise Refusal("unknown_feature", f"the model has no feature {shown(name)}")
        new = []
        for name in x if self.allowed is None and (first or self.sparse) else known:
            if (value := x.get(name)) is not None or not self.sparse:
                place = self.columns.get(name)
                level = self._level(name, place, value)
                if place is None or (isinstance(place, dict) and level not in place):
                    new.append((name, level))
        return _grown(self, tuple(new), limit) if new else self

    def _level(self, name: str, place: int | dict[str, int] | None, value: object) -> str | None:
        """The value's level if the feature is a category, or None if it is a number."""
        if isinstance(value, str) and not isinstance(place, int):
            return value
        if value is not None and (isinstance(place, dict) or name in self.references):
            problem = f"is a category, so its value must be a string, not {shown(value)}"
            raise Refusal("bad_value", f"{shown(name)} {problem}")
        if not isinstance(value, (float, int)):
            number(value, shown(name))
        return None

    def _with_columns(self, new: New, limit: int) -> "Features":
        columns, width = dict(self.columns), self.width
        # With no intercept, the first category's levels take its place and all have a column.
        has_constant = self.intercept or any(isinstance(p, dict) for p in columns.values())
        for name, value in new:
            levels: dict[str, int] = {}
            if value is not None:
                place = columns.get(name)
                levels = dict(place) if isinstance(place, dict) else {}
                if not levels and (has_constant or name in self.references):
                    levels[self.references.get(name, value)] = REFERENCE
                width += levels.setdefault(value, width) != REFERENCE
                columns[name], has_constant = levels, True
            else:
                columns[name], width = width, width + 1
            check_level(name, value, len(levels))
            if width > limit:
                raise too_wide(name, limit)
        return replace(self, columns=columns).checked(width)

    def checked(self, width: int) -> "Features":
        if self.width != width:
            problem = "two columns would have one name, such as 'intercept' or 'a[b]'"
            raise Refusal("bad_message", f"{problem}; rename the feature")
        if len(orjson.dumps(self._named_columns())) > limits.NAMES_BYTES:
            sizes = f"over {limits.NAMES_BYTES:,} bytes"
            raise Refusal("too_large", f"the model's column names would take {sizes}")
        return self


@lru_cache(maxsize=64)
def _grown(features: Features, new: New, limit: int) -> Features:
    return features._with_columns(new, limit)


@lru_cache(maxsize=64)
def _with_references(features: Features, added: tuple[tuple[str, str], ...]) -> Features:
    return replace(features, references=features.references | dict(added))


@lru_cache(maxsize=64)
def _maps(features: Features, category: str) -> list[Floats]:
    """A product goes with the level that is in it, times its other factors."""
    cells = [dict(each) for each in features.products_by_column]
    rests = [{name: cell[name] for name in cell if name != category} for cell in cells]
    levels = [features.reference_levels[category], *features.levels_of(category)]
    maps = [np.eye(len(cells)) for _ in levels]
    for j in (j for j, cell in enumerate(cells) if category in cell):
        kin = [k for k, rest in enumerate(rests) if rest == rests[j]]
        if margins := [k for k in kin if category not in cells[k]]:
            kin = margins
        elif len(kin) < len(levels):
            raise ValueError("the model does not hold that product's other factors")
        for level, matrix in zip(levels, maps, strict=True):
            matrix[j] = 0
            matrix[j, kin] = cells[j][category] == level
    return maps


def check_level(name: str, level: str | None, count: int) -> None:
    if max(len(name), len(level or "")) > limits.NAME_CHARACTERS:
        sizes = f"over {limits.NAME_CHARACTERS} characters"
        raise Refusal("too_large", f"{shown(name)} has a name or a level of {sizes}")
    if count > limits.LEVELS:
        problem = f"would have over {limits.LEVELS} levels; is it an ID?"
        raise Refusal("too_many_columns", f"{shown(name)} {problem}", field=name)


def too_wide(name: str, limit: int) -> Refusal:
    problem = f"would take the model past its limit of {limit:,} columns"
    return Refusal("too_many_columns", f"{shown(name)} {problem}", field=name)
