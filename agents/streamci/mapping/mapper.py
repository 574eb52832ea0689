"""From a batch of events to one model's rows, for the worker, `fit`, `send` and `peek` alike.

`select` does all that does not depend on the schema, a `Sampler` may then decide the schema by the
selected rows, and `map` adds the features.
"""

import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from core import RowError, Settings
from core._kernel import LARGEST_VALUE
from core.arrays import Flags, Floats
from core.model import check_rows
from streamci import limits
from streamci.block.coded import Coded
from streamci.block.messages import Refusal, long_key, shown
from streamci.block.texts import join_keys
from streamci.formats.batch import Batch
from streamci.formats.events import OUTCOMES
from streamci.formats.values import EXACT_INTEGERS, NUMBER, bad
from streamci.mapping.plan import Plan
from streamci.mapping.rows import Columns, picked
from streamci.mapping.schema import CATEGORY, CODES, Schema, blanks_of
from streamci.mapping.selection import Selection
from streamci.mapping.syntax import Node
from streamci.mapping.text import BLANKS, EMPTY, LooseText, Read, exact_reader

DEFAULT_KEY = "all"
_DIGESTS = 64  # The digests of texts span a range of this length.
_POINT_ZERO = re.compile(r"(?<=\d)\.0+$")
_WHOLE = re.compile(r"-?\d+\.0+")
_WORDS = (
    "undefined null none nil nan n/a unknown anonymous guest true false (null) <nil> <na> \\n -"
)
_NO_USER = [
    *(case(word) for word in _WORDS.split() for case in (str.lower, str.upper, str.title)),
    *("", " ", "NaN", "[object Object]", "00000000-0000-0000-0000-000000000000"),
]


class Mapped(NamedTuple):
    outcomes: NDArray[np.uint8]  # Each event's is an index into OUTCOMES, and is 0 if it is used.
    refusals: dict[int, Refusal]
    used: Flags
    keys: Coded  # These are of the used events only, like the columns.
    columns: Columns


class Mapper:
    def __init__(self, plan: Plan, schema: Schema):
        self.plan, self.schema = plan, schema
        self.loose = LooseText(plan) if plan.is_loose else None

    def select(self, batch: Batch, events: Flags, exact: Read | None = None) -> Selection:
        """Apply `where` to these events, and work out every role but the features.

        Models that are given the same `exact` reader of the batch share their expressions' values.
        """
        plan, loose = self.plan, self.loose
        read = loose.reader(batch) if loose else exact or exact_reader(batch)
        selection = Selection(batch, events & batch.is_row, read)
        if where := plan.where:
            test = selection.sift(read(where, BLANKS).as_truths(), "where")
            selection.filtered = selection.used & (test.numbers == 0)
            selection.used &= ~selection.filtered
        for row, refusal in batch.refusals.items():
            if selection.used[row]:  # The event lacks the list that `each` names.
                selection.refuse(row, refusal, refusal.field or "")
        if loose:
            read = selection.read = loose.reader(batch, selection.used.copy())
        for role, node in plan.numbers.items():
            values = read(node, BLANKS).as_numbers(node.text)
            selection.columns[role] = selection.sift(values, node.text).numbers
        selection.keys = self._keys(selection)
        if plan.cluster:
            selection.columns["cluster"] = _without_point_zero(_ids(selection, plan.cluster))
            if plan.labels is not None:
                _refuse_placeholders(selection, plan.cluster)
                selection.columns |= _labels(selection, plan.labels)
        return selection

    def map(self, selection: Selection) -> Mapped:
        """Add the features. Refuse what any key would, while the event's bytes are at hand."""
        batch, kinds = selection.batch, self.schema.kinds
        x = {name: self._feature(selection, name, kind) for name, kind in kinds.items()}
        if self.plan.settings:
            self._check_numbers(selection, self.plan.settings, x)
        outcomes = batch.outcomes.copy()
        outcomes[selection.filtered] = OUTCOMES.index("filtered")
        outcomes[list(selection.refusals)] = OUTCOMES.index("refused")
        refusals = {row: each for row, each in batch.refusals.items() if batch.outcomes[row]}
        used = slice(None) if selection.used.all() else np.flatnonzero(selection.used)
        keys, columns = selection.keys[used], picked(selection.columns | {"x": x}, used)
        return Mapped(outcomes, refusals | selection.refusals, selection.used, keys, columns)

    def _feature(self, selection: Selection, name: str, kind: str | None) -> Floats | Coded:
        plan = self.plan
        values = selection.read(plan.factors[name], blanks_of(plan, name, kind))
        if kind not in (CATEGORY, CODES):
            return selection.sift(values.as_numbers(name), name, not plan.keeps_missing).numbers
        if name not in plan.categories:
            problem = (
                f"{name} is a category, but this is a number; for both, write category({name})"
            )
            values = values.unless(values.kinds == NUMBER, bad(name, problem))
        return selection.levels(values, name, limits.NAME_CHARACTERS, not plan.keeps_missing)

    def _check_numbers(self, selection: Selection, settings: Settings, x: Columns) -> None:
        rows = np.flatnonzero(selection.used)
        # Only a column that has a huge value can be at fault, so the others need no copy.
        numeric = (name for name in x if not isinstance(x[name], Coded))
        names = [name for name in numeric if (np.abs(x[name]) > LARGEST_VALUE).any()]
        X = np.array([np.nan_to_num(x[name][rows]) for name in names])
        X = X.reshape(len(names), len(rows)).T
        roles = [selection.columns.get(role) for role in ("y", "weight", "exposure")]
        roles, start = [each if each is None else each[rows] for each in roles], 0
        while start < len(rows):
            try:
                check_rows(settings, X[start:], *(e if e is None else e[start:] for e in roles))
                return
            except RowError as error:
                place = error.place
                name = names[place] if isinstance(place, int) else self.plan.numbers[place].text
                selection.refuse(
                    rows[start + error.row], bad(name, f"{name} {error.problem}"), name
                )
                start += error.row + 1

    def _keys(self, selection: Selection) -> Coded:
        name, nodes = self.plan.name, self.plan.key
        parts = [_ids(selection, node) for node in nodes]
        if not parts:
            return Coded.of([name or DEFAULT_KEY])[np.zeros(len(selection.used), int)]
        keys = parts[0] if name is None and len(parts) == 1 else Coded(*join_keys(name, parts))
        for row in np.flatnonzero(selection.used & (keys.sizes() > limits.KEY_BYTES)):
            refusal = long_key(int(keys[[row]].sizes()[0]))
            refusal.field = nodes[0].text
            selection.refuse(row, refusal, nodes[0].text)
        return keys


def _refuse_placeholders(selection: Selection, node: Node) -> None:
    """All the people who share such an id would otherwise be one huge user."""
    users, name = selection.columns["cluster"], node.text
    placeholders = users.table.encode(_NO_USER)
    for row in np.flatnonzero(selection.used & np.isin(users.codes, placeholders)):
        problem = f"{name} is {shown(users[[row]].tolist()[0])}, which stands for no user"
        selection.refuse(row, Refusal("missing_value", problem, field=name), name)


def _labels(selection: Selection, nodes: dict[str, Node]) -> Columns:
    """An experiment's columns for the variant and the event's id.

    An id is only compared with the others of its user, so a digest will do. A missing id gives 0.
    """
    found: Columns = {}
    if node := nodes.get("variant"):
        found["variant"] = _ids(selection, node, limits.NAME_CHARACTERS)
    if node := nodes.get("id"):
        ids = _without_point_zero(_ids(selection, node, is_needed=False))
        placeholders, digests = ids.table.encode(_NO_USER), ids.table.digests()
        digests[placeholders] = 0
        found["id"] = _told_apart(digests[ids.codes], selection.batch, node)
    return found


def _told_apart(digests: Floats, batch: Batch, node: Node) -> Floats:
    """Number the events that share the id of the message around them, as they are no repeats."""
    is_shared = (digests > 0) & (batch.elements >= 0)
    for field in node.fields if is_shared.any() else ():
        is_shared &= batch.is_inherited(field)
    rows = np.flatnonzero(is_shared)
    places, messages = np.arange(len(rows)), rows - batch.elements[rows]
    is_first = np.diff([messages, digests[rows]], prepend=-1).any(axis=0)
    digests[rows] += _DIGESTS * (places - np.maximum.accumulate(places * is_first))
    return digests


def _ids(
    selection: Selection, node: Node, longest: int = limits.KEY_BYTES, is_needed: bool = True
) -> Coded:
    """Keys and clusters are text, in which even NA is a name."""
    values, name = selection.read(node, EMPTY), node.text
    if (is_number := values.kinds == NUMBER).any():
        fault = bad(name, f"{name} is a float so large that two ids can be one; write it as text")
        values = values.unless(is_number & (np.abs(values.numbers) > EXACT_INTEGERS), fault)
    return selection.levels(values, name, longest, is_needed)


def _without_point_zero(ids: Coded) -> Coded:
    """pandas writes 701 as 701.0 once its column has had a gap, and that is the same user."""
    if not ids.table.may_hold(b".0"):
        return ids
    texts = [_POINT_ZERO.sub("", e) if _WHOLE.fullmatch(e) else e for e in ids.table.decode()]
    return Coded.of([*texts, None])[ids.codes]
