"""A second pass over a file, in random order, for the keys that its own order defeats."""

import pickle
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from typing import IO, Any

import numpy as np

from agents import limits
from agents.files import Batch
from agents.keys.state import KeyState
from agents.keys.updates import Update, report
from core import Model

# Sorted rows can also look separated, but so can rows in any order.
SYMPTOMS = {"drifting", "separated"}
EXACT_ROWS = 500  # so few are fitted all at once, whatever their order
CELLS_IN_MEMORY, MOST_PILES = 1_000_000, 200

Message = dict[str, Any]


def may_be_sorted(state: KeyState, update: Update) -> bool:
    """Under `half_life` or `freeze` the order is part of the question, and must stay."""
    model = state.estimator
    if not isinstance(model, Model) or model.settings.half_life or model.settings.freeze:
        return False
    return model.n > EXACT_ROWS and bool(SYMPTOMS & _statuses(update))


def refit(batches: Iterable[Batch], states: dict[str, KeyState]) -> dict[str, Update]:
    """The updates of those keys on which a random order says something new."""
    again = {key: KeyState(key, old.config, features=old.features) for key, old in states.items()}
    cells = sum(
        old.rows * (1 + len(old.features.columns)) for old in states.values() if old.features
    )
    wanted = (batch for batch in batches if batch.key in states)
    for key, message in _shuffled(wanted, min(1 + cells // CELLS_IN_MEMORY, MOST_PILES)):
        again[key].apply([message], [0])
    updates = {key: report(state) for key, state in again.items()}
    return {
        key: update
        for key, update in updates.items()
        if _withheld(update) < _withheld(report(states[key]))
    }


def _statuses(update: Update) -> set[str]:
    return {entry["status"] for entry in update["coefficients"]}


def _withheld(update: Update) -> tuple[bool, int]:
    separated = sum(entry["status"] == "separated" for entry in update["coefficients"])
    return "drifting" in _statuses(update), separated


def _shuffled(batches: Iterable[Batch], count: int) -> Iterator[tuple[str, Message]]:
    """Deal the rows at random onto piles on disk, and then shuffle one pile at a time."""
    rng = np.random.default_rng(0)
    with ExitStack() as stack:
        piles = [stack.enter_context(tempfile.TemporaryFile()) for _ in range(count)]
        for key, message, lines in batches:
            dealt = rng.integers(count, size=len(lines))
            for pile in np.unique(dealt):
                rows = np.flatnonzero(dealt == pile).tolist()
                pickle.dump((key, _pick(message, rows)), piles[pile])
        for pile in piles:
            for key, parts in _load(pile).items():
                message = _joined(parts)
                rows = rng.permutation(len(message["y"])).tolist()
                for start in range(0, len(rows), limits.BATCH_ROWS):
                    yield key, _pick(message, rows[start : start + limits.BATCH_ROWS])


def _load(pile: IO[bytes]) -> dict[str, list[Message]]:
    parts, end = defaultdict(list), pile.tell()
    pile.seek(0)
    while pile.tell() < end:
        key, part = pickle.load(pile)
        parts[key].append(part)
    return parts


def _joined(parts: list[Any]) -> Any:
    if isinstance(parts[0], dict):
        return {name: _joined([part[name] for part in parts]) for name in parts[0]}
    return [value for part in parts for value in part]


def _pick(columns: Any, rows: list[int]) -> Any:
    if isinstance(columns, dict):
        return {name: _pick(column, rows) for name, column in columns.items()}
    return [columns[row] for row in rows]
