"""The two ways to read text: exactly, as programs write it, or loosely, as people do.

Loose text is trimmed, words such as NA stand for no value, and yes, $1,200.50 and 12% are numbers.
"""

from collections.abc import Callable, Set
from functools import cache

import numpy as np

from core.arrays import Flags, Floats
from streamci.formats.batch import Batch
from streamci.formats.tables import numbers
from streamci.formats.tables.cells import Numbers, Outcome, as_text
from streamci.formats.values import TEXT, Objects, Values, choose, missing
from streamci.mapping.evaluate import Evaluator
from streamci.mapping.plan import Plan
from streamci.mapping.syntax import Field, Node

EMPTY, BLANKS = frozenset([""]), frozenset(numbers.MISSING)
Read = Callable[[Node, Set[str]], Values]  # The set has the loose texts that stand for no value.


def exact_reader(batch: Batch) -> Read:
    evaluate = Evaluator(batch.column, len(batch))
    return lambda node, _: evaluate(node)


class LooseText:
    """It remembers each column's currency, and whether it holds numbers or yes and no."""

    def __init__(self, plan: Plan):
        nodes = [each for node in plan.expressions for each in node.walk()]
        # Whoever writes country == 'NA' means a country.
        self._blanks = BLANKS - {each.value for each in nodes if each.op == "constant"}
        self.outcomes = {e.value: Outcome() for e in plan.numbers.values() if e.op == "field"}
        self._numbers: dict[tuple[Field, bool], Numbers]
        self._numbers = {(field, False): each for field, each in self.outcomes.items()}

    def reader(self, batch: Batch, rows: Flags | None = None) -> Read:
        """A reader in which only `rows` settle a column's numbers. `where` is read with None."""

        @cache
        def numbers_of(field: Field) -> Floats:
            given = batch.column(field)
            cells, plain = given.cells, given.plain
            if rows is not None and not rows.all():
                cells = np.where(rows, np.array(cells, object), "").tolist()
                plain = None if plain is None else np.where(rows, plain, np.nan)
            column = self._numbers.setdefault((field, rows is None), Numbers())
            found = column.read(cells, batch.decimal_mark(field, cells, plain is not None), plain)
            return np.where(given.kinds == TEXT, found, given.numbers)

        @cache
        def texts_of(field: Field) -> tuple[Objects, set[str]]:
            given = batch.column(field)
            return _trimmed(given.objects, given.kinds == TEXT)

        @cache
        def column(field: Field, blanks: Set[str]) -> Values:
            given = batch.column(field)
            if not (is_blank := given.kinds == TEXT).any():
                return given
            if given.plain is not None:  # Trimming every number would take longer than reading it.
                is_blank &= np.isnan(given.plain)
                cells = (given.cells[row] for row in np.flatnonzero(is_blank).tolist())
                is_blank[is_blank] = [(as_text(cell) or "") in blanks for cell in cells]
            elif texts_of(field)[1].isdisjoint(blanks):
                is_blank[:] = False
            else:
                is_blank[is_blank] = [text in blanks for text in texts_of(field)[0][is_blank]]
            values = Values(given.kinds, lambda: numbers_of(field), lambda: texts_of(field)[0])
            return choose(is_blank, missing(field.name, len(batch)), values)

        evaluate = Evaluator(lambda field: column(field, self._blanks), len(batch))
        return lambda node, blanks: (
            column(node.value, blanks) if node.op == "field" else evaluate(node)
        )


def _trimmed(objects: Objects, is_text: Flags) -> tuple[Objects, set[str]]:
    """The objects with each text trimmed, and the different texts that they then have."""
    texts = (objects if is_text.all() else objects[is_text]).tolist()
    trimmed = {text: as_text(text) or "" for text in set(texts)}
    if any(map(str.__ne__, trimmed, trimmed.values())):
        objects = np.array(objects)
        objects[is_text] = list(map(trimmed.__getitem__, texts))
    return objects, set(trimmed.values())
