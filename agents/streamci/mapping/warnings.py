"""Signs that a mapping does not suit its events, which would otherwise pass in silence."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from streamci.block.coded import Coded
from streamci.block.messages import shown
from streamci.formats.batch import is_the_records
from streamci.formats.survey import Survey
from streamci.formats.tables.columns import fold
from streamci.formats.values import TEXT
from streamci.mapping.evaluate import Evaluator
from streamci.mapping.mapper import Mapped
from streamci.mapping.plan import Plan
from streamci.mapping.selection import Selection
from streamci.mapping.syntax import Field, Node
from streamci.mapping.text import BLANKS

_MOST_SPELLINGS = 10_000  # More values of one field than this are not compared with each other.
_POINT_ZERO = re.compile(r"(?<![^/])(-?\d+)\.0+(?![^/])")  # Slashes join the parts of a key.
_UPDATES = {
    "unmarked": "These are unwrapped Debezium rows with no __op, so an update counts as a new row. "
    "Set add.fields=op on ExtractNewRecordState.",
    "maxwell": "These look like the change events of Maxwell or Canal, so an update counts as a "
    "new row. Name the type of an insert in where.",
}


class MappingWarning(NamedTuple):
    kind: str
    field: str
    text: str


class Warnings:
    def __init__(self, plan: Plan):
        self._plan, self._where = plan, [*plan.where.walk()] if plan.where else []
        self.events = 0
        self.lacking = 0  # `where` rejected these events only because a field was absent.
        self.has_matched = not plan.where
        self._unseen = {field: None for node in plan.expressions for field in _fields(node)}
        for text in plan.products:
            self._unseen.pop(Field(text, (text,)), None)
        self._spellings: defaultdict[str, dict[str, str]] = defaultdict(dict)
        self._seen: defaultdict[str, set[str]] = defaultdict(set)
        self.found: dict[tuple[str, str], MappingWarning] = {}

    @property
    def needs_a_survey(self) -> bool:
        return bool(self._unseen) or not self.has_matched

    def see(self, selection: Selection, mapped: Mapped) -> None:
        passed = int(selection.used.sum()) + len(selection.refusals)
        self.events += passed + int(selection.filtered.sum())
        if not self.has_matched:  # An event for which `where` has no value does not meet it.
            self.has_matched = passed > list(selection.blamed.values()).count("where")
        self._see_fields(selection)
        names_type = any(each.op == "field" and each.value.name == "type" for each in self._where)
        for envelope in selection.batch.envelopes & _UPDATES.keys():
            if not (envelope == "maxwell" and names_type):
                self._add("updates", "__op", _UPDATES[envelope])
        for name, column in mapped.columns["x"].items():
            if isinstance(column, Coded):
                self._see_spellings(name, column)
        if self._plan.key:
            self._see_spellings(",".join(each.text for each in self._plan.key), mapped.keys)
        if selection.filtered.any():
            self._see_rejected(selection)

    def of_where(self) -> str:
        """It is no fault that an absent field fails `!=`, but it surprises many."""
        return (
            f"{self.lacking:,} rows fail where only because they lack a field that it tests with "
            "!= or not in. To keep them, write not (a == b) or not (a in b)."
        )

    def of_the_topic(self, topic: str, survey: Survey) -> Iterator[MappingWarning]:
        """All warnings, and why there are no rows, which a file's reader tells in its own way."""
        start = f"none of {self.events:,} events in {topic}"
        for field in self._unseen if self.events else ():
            nearest = None if is_the_records(field) else survey.nearest(field.name)
            advice = f" The nearest name is {shown(nearest)}." if nearest else ""
            text = f"{start} has the field {field.name!r}.{advice}"
            yield MappingWarning("absent", field.name, text)
        if self.events and (where := self._plan.where) and not self.has_matched:
            examples = "".join(
                f" {field.name} has {', '.join(map(shown, values))}."
                for field in where.fields
                if (values := survey.commonest(field.name, 5))
            )
            yield MappingWarning(
                "unmatched", "", f"{start} meets where = {where.text!r}.{examples}"
            )
        yield from (each for each in self.found.values() if self.has_matched or each.kind != "case")

    def _add(self, kind: str, field: str, text: str) -> None:
        self.found.setdefault((kind, field), MappingWarning(kind, field, text))

    def _see_fields(self, selection: Selection) -> None:
        def is_there(node: Node) -> bool:
            return bool(selection.batch.column(node.value).is_given.any())

        for node in self._plan.expressions if self._unseen else ():
            is_a_name = node.op == "either" and is_there(node.arguments[0])
            for each in node.walk():
                if each.op == "field" and (is_a_name or is_there(each)):
                    self._unseen.pop(each.value, None)

    def _see_spellings(self, name: str, column: Coded) -> None:
        """Keys and levels are exact text, but "ua." beside "UA" is more often a slip."""
        spellings, seen = self._spellings[name], self._seen[name]
        if len(seen) > _MOST_SPELLINGS or seen.issuperset(values := column.distinct()):
            return
        for value in (each for each in values if each not in seen):
            seen.add(value)
            if (other := spellings.setdefault(plainly(value), value)) != value:
                both = f"{other[:40]!r} and {value[:40]!r}"
                self._add("spelling", name, f"{name!r} has both {both}, which stay apart.")

    def _see_rejected(self, selection: Selection) -> None:
        batch, rows, may_lack = selection.batch, selection.filtered, False
        for node in (each for each in self._where if each.op in ("==", "!=", "in", "not in")):
            wanted = {each.value for each in node.walk() if isinstance(each.value, str)}
            for side in (each for each in node.arguments if each.op == "field"):
                values = selection.read(side, BLANKS)
                may_lack |= node.op in ("!=", "not in") and not values.is_given[rows].all()
                if wanted and ("case", side.text) not in self.found:
                    self._see_case(side.text, wanted, values.coded[values.kinds == TEXT].distinct())
        if may_lack and (where := self._plan.where):
            lenient = Evaluator(
                lambda field: selection.read(Node("field", value=field), BLANKS),
                len(batch),
                absent_differs=True,
            )
            self.lacking += int(np.count_nonzero(rows & (lenient(where).as_truths().numbers == 1)))

    def _see_case(self, name: str, wanted: set[str], values: Iterable[str]) -> None:
        others, folded = set(values) - wanted, {plainly(each): each for each in wanted}
        for other in sorted(others) if len(others) <= _MOST_SPELLINGS // 10 else ():
            if meant := folded.get(plainly(other)):
                text = f"{name} has {shown(other)}, which where does not take for {shown(meant)}."
                self._add("case", name, text)


def plainly(value: str) -> str:
    """The form in which two spellings of a key or a level are equal, such as 701 and 701.0."""
    return _POINT_ZERO.sub(r"\1", fold(value).rstrip("."))


def _fields(node: Node) -> list[Field]:
    """The fields that an expression names, but not the one that its whole text might name."""
    return (node.arguments[1] if node.op == "either" else node).fields
