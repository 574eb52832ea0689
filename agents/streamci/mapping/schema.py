"""A model's schema: each feature's kind and reference level, for all its keys alike.

The majority of a fixed number of rows decides, so neither one odd event nor the end of a fetch can.
"""

import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from core.arrays import Flags
from streamci.formats.tables.numbers import LABELS, is_missing, is_number
from streamci.formats.values import BOOLEAN, NESTED, NUMBER, TEXT, each_distinct, number_in
from streamci.mapping import terms
from streamci.mapping.levels import choose_reference, is_stray
from streamci.mapping.plan import Plan
from streamci.mapping.selection import Selection
from streamci.mapping.text import BLANKS, EMPTY

NUMERIC, CATEGORY, CODES = "a number", "a category", "a category of numbers"
# A sample ends after so many rows, or after so many events if `where` lets few of them pass.
SAMPLE_ROWS, SAMPLE_EVENTS = 4096, 100_000
SETTLED_ROWS = 100  # A reference that so many rows chose is kept, unless it proves to be a stray.
_LONG_DIGITS = 16  # JSON's integers come as text from here on, as a float would round them.

Tally = Counter[tuple[int, str]]  # It counts a feature's values by their kind and their text.


@dataclass
class Schema:
    kinds: dict[str, str | None] = field(default_factory=dict)
    """A feature's kind is None until it has had a value."""
    references: dict[str, str] = field(default_factory=dict)
    provisional: list[str] = field(default_factory=list)
    """These features were decided by a sample that is not yet full."""
    sampled_rows: int = 0

    def described(self, given: dict[str, str]) -> str:
        """A sentence on each feature, with the references that the user has `given`."""
        references = self.references | given
        against = {name: f", measured against {level!r}" for name, level in references.items()}
        return "".join(
            f" {e} is {kind}{against.get(e, '')}." for e, kind in self.kinds.items() if kind
        )


def blanks_of(plan: Plan, name: str, kind: str | None) -> frozenset[str]:
    """NA is R's word for no value, but in a category that the user named it is North America."""
    return BLANKS - {"NA"} if kind == CATEGORY and name in plan.categories else BLANKS


class Sampler:
    """Tallies the rows that decide a schema. A feature that they lack gets a later sample."""

    def __init__(self, plan: Plan, schema: Schema):
        self._plan, self.schema = plan, schema
        self._tallies: dict[str, Tally] = {}
        self.rows = self._events = 0
        self._is_stale = False
        self.keeps_kinds = True  # While this is true, a kind is final as soon as it is decided.
        self.revised: set[str] = set()  # Rows that were mapped earlier may now differ in these.

    @property
    def is_open(self) -> bool:
        return bool(self._tallies)

    def see(self, selection: Selection, events: Flags) -> None:
        """Tally those of these events that belong to a sample, and decide when one is full."""
        events = events.copy()
        while self.is_open or self._open(selection, events):
            rows = selection.used & events
            is_within: Flags = np.cumsum(rows) - rows.astype(int) < SAMPLE_ROWS - self.rows
            is_within &= np.cumsum(events) <= SAMPLE_EVENTS - self._events
            rows &= is_within
            self.rows += int(rows.sum())
            self._is_stale |= bool(rows.any())
            self._events += int((events & is_within).sum())
            for name, tally in self._tallies.items():
                values = selection.read(self._plan.factors[name], EMPTY)
                given = rows & (values.kinds < NESTED)
                kinds, levels = values.kinds[given].tolist(), values.levels[given].tolist()
                tally.update(zip(kinds, levels, strict=True))
            if self.rows < SAMPLE_ROWS and self._events < SAMPLE_EVENTS:
                return
            self.close()
            events &= ~is_within

    def close(self) -> None:
        """Decide for good, by the rows so far."""
        self.decide()
        self._tallies, self.schema.provisional, self.schema.sampled_rows = {}, [], 0

    def decide(self) -> None:
        """Decide for now, by the rows so far."""
        if not (self.is_open and self._is_stale):
            return
        self._is_stale = False
        plan, schema, tallies = self._plan, self.schema, self._tallies
        products = {e for e in plan.products if not (tallies.get(e) or e in schema.kinds)}
        names = terms.factors(plan.features, set(plan.features) - products)
        before, schema.kinds = schema.kinds, {name: schema.kinds.get(name) for name in names}
        self.revised |= (before.keys() ^ schema.kinds.keys()) if before else set()
        for name in (name for name in names if name in tallies):
            old = schema.kinds[name]
            if not (old and self.keeps_kinds):
                kind = schema.kinds[name] = _kind_of(plan, name, tallies[name]) or old
                had_blanks = (is_missing(text) for _, text in tallies[name] if name in before)
                if kind != old and (old or any(had_blanks)):
                    self.revised.add(name)
            self._choose_reference(name)
        schema.references = {n: schema.references[n] for n in names if n in schema.references}
        schema.provisional, schema.sampled_rows = list(tallies), self.rows

    def _choose_reference(self, name: str) -> None:
        plan, schema, rows = self._plan, self.schema, Counter[str]()
        kind, old = schema.kinds[name], schema.references.pop(name, None)
        if kind not in (CATEGORY, CODES):
            return
        blanks = blanks_of(plan, name, kind) if plan.is_loose else EMPTY
        for (form, level), count in self._tallies[name].items():
            if level not in blanks and (form != NUMBER or name in plan.categories):
                rows[level] += count
        if rows:
            is_settled = schema.sampled_rows >= SETTLED_ROWS
            if not (old and is_settled) or is_stray(rows[old], max(rows.values())):
                old = choose_reference(rows, plan.reference_rule)
            schema.references[name] = old

    def _open(self, selection: Selection, events: Flags) -> bool:
        """Start a sample at the first row that has something to decide, and drop those before."""
        plan, schema, rows = self._plan, self.schema, selection.used & events
        names = schema.provisional or ([] if schema.kinds else list(plan.factors))
        if not names:
            kinds = schema.kinds
            names = [e for e in kinds if kinds[e] != NUMERIC and e not in schema.references]
            rows &= np.logical_or.reduce([_has_value(selection, plan, name) for name in names])
        if not (names and rows.any()):
            return False
        events[: np.argmax(rows)] = False
        self._tallies, self.rows, self._events = {name: Counter() for name in names}, 0, 0
        return True


def _has_value(selection: Selection, plan: Plan, name: str) -> Flags:
    values = selection.read(plan.factors[name], EMPTY)
    found = values.kinds < NESTED
    found[found] = np.logical_not(each_distinct(is_missing, values.levels[found].tolist()))
    return found


def _kind_of(plan: Plan, name: str, tally: Tally) -> str | None:
    """A feature is a category if it has more words than numbers."""
    numbers, words = Tally(), Tally()
    for (kind, text), count in tally.items():
        if kind != TEXT:
            numbers[kind, text] = count
        elif not is_missing(text):
            is_numeral = is_number(text) if plan.is_loose else not math.isnan(number_in(text))
            (numbers if is_numeral else words)[kind, text] = count
    if name in plan.categories:
        is_coded = numbers and not words and all(kind != BOOLEAN for kind, _ in numbers)
        return CODES if plan.is_loose and is_coded else CATEGORY
    if not (numbers or words):
        return None
    if plan.is_loose and all(text.lower() in LABELS for _, text in words):
        return NUMERIC
    if not (plan.is_loose or _are_amounts(numbers)):
        digits = Tally({each: count for each, count in numbers.items() if each[0] == TEXT})
        numbers, words = numbers - digits, words + digits
    if len(words) <= 2 and len(numbers) >= 20:  # Such a word, like "offline", stands for no value.
        return NUMERIC
    return CATEGORY if words.total() > numbers.total() else NUMERIC


def _are_amounts(numbers: Tally) -> bool:
    """Digits in quotes are names, unless enough of the others are unquoted or have a fraction."""
    signs = [
        count
        for (kind, text), count in numbers.items()
        if kind == NUMBER or "." in text or len(text) >= _LONG_DIGITS
    ]
    return len(signs) >= 3 or 10 * sum(signs) >= numbers.total()
