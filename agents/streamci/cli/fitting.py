"""A file's rows through blocks to its keys' models, in memory that does not grow with the rows."""

import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing

import numpy as np

from streamci.block import Block, Group, by_key
from streamci.cli.references import Levels
from streamci.config import Config
from streamci.errors import StreamciError
from streamci.keys import storage
from streamci.keys.cache import Cache, pages
from streamci.keys.state import KeyState
from streamci.keys.warnings import MOST_REFUSED, refused_text
from streamci.sources.files import Rows, Skipped

_BLOCK_ROOM, _CACHE_ROOM = 256 << 20, 96 << 20
_LINES = 1 << 40  # a row's offset is its line, after this many for each file before its own


class Fitter:
    def __init__(self, config: Config, skipped: Skipped):
        self._skipped, self._levels = skipped, Levels(config)
        self._paths = config.paths
        self._block, self._cache = Block(self._paths), Cache[KeyState](_CACHE_ROOM)
        self._config, self._states = config, _Shelf()
        self._files: list[str] = []
        self._rows = self._rises = self._falls = 0  # The last two count the target's steps.
        self._refused: list[tuple[int, str, str]] = []
        self._examples: dict[tuple[str, str], str] = {}

    @property
    def key_count(self) -> int:
        return len(self._levels.keys)

    @property
    def is_sorted_by_target(self) -> bool:
        """Whether the rows come in the target's order, as a whole or within each key."""
        return min(self._rises, self._falls) < self.key_count and self._rows > 100 * self.key_count

    def read(self, chunks: Iterable[Rows]) -> None:
        try:
            for rows in chunks:
                if self._files[-1:] != [self._skipped.file]:
                    self._files.append(self._skipped.file)
                self._levels.note(rows)
                steps = np.diff(rows.fields["y"])
                self._rows += len(rows.keys)
                self._rises += int(np.count_nonzero(steps > 0))
                self._falls += int(np.count_nonzero(steps < 0))
                first = (len(self._files) - 1) * _LINES
                self._block.extend(rows.keys, [first + e for e in rows.lines], rows.fields, rows.x)
                if self._block.is_ripe or self._block.size > _BLOCK_ROOM:
                    self._apply_block()
        except StreamciError:
            if self._skipped.is_strict:  # a model may refuse an earlier row
                self._apply_block()
            raise

    def finish(self) -> Iterator[list[KeyState]]:
        """Every key that has a model, in order, and only a few at a time."""
        groups = {group.key or b"": group for group in by_key(self._block)}
        with closing(self._states):
            for page in pages(sorted(key.encode() for key in self._levels.keys)):
                states = (self._apply(key, groups.get(key), is_last=True) for key in page)
                yield [state for state in states if state.exists]
        self._tell_refusals()
        for warning in (*self._levels.unmatched(), *self._levels.unshared()):
            self._skipped.warn(warning, warning)

    def _apply_block(self) -> None:
        block, self._block = self._block, Block(self._paths)
        for group in by_key(block):
            state = self._apply(key := group.key or b"", group, is_last=False)
            if state.exists and not self._cache.hold(key, state, state):
                self._states.add(key, storage.encode(state), state.rows)
        self._tell_refusals()

    def _apply(self, key: bytes, group: Group | None, *, is_last: bool) -> KeyState:
        state = self._cache.pop(key) or self._load(key)
        state.references = self._levels.references_of(state.key, is_last)
        skipped = self._skipped
        if is_last and (share := skipped.count / (skipped.count + self._rows)) > MOST_REFUSED:
            what = f"{share:.0%} of the file's rows"
            state.history.refused_by_model = refused_text(what, f"this: {skipped.commonest}")
        if group:
            for run in group.runs():
                state.apply(run)
            for offset, _, (found,) in group.pop_refused():
                self._refused.append((offset, found.cause, found.detail))
        return state

    def _load(self, key: bytes) -> KeyState:
        stored, rows = self._states.pop(key)
        state = storage.decode(key.decode(), self._config.model_for(key.decode()), stored)
        state.rows = rows
        return state

    def _tell_refusals(self) -> None:
        refused, self._refused = sorted(self._refused), []
        for offset, cause, detail in refused:
            # Details hold values, so rows with one kind of fault are told by the first of them.
            example = self._examples.setdefault((cause, detail.split()[0]), detail)
            file, line = divmod(offset, _LINES)
            self._skipped.add(f"refused, the first because {example}", line, self._files[file])


class _Shelf:
    """The states that the cache has no room for, in a temporary file."""

    def __init__(self) -> None:
        self._disk, self._rows = sqlite3.connect(""), dict[bytes, int]()
        self._disk.execute("CREATE TABLE shelf (key PRIMARY KEY, state)")

    def add(self, key: bytes, state: bytes, rows: int) -> None:
        self._rows[key] = rows
        self._disk.execute("REPLACE INTO shelf VALUES (?, ?)", (key, state))

    def pop(self, key: bytes) -> tuple[bytes | None, int]:
        if key not in self._rows:
            return None, 0
        (state,) = self._disk.execute("SELECT state FROM shelf WHERE key = ?", (key,)).fetchone()
        return state, self._rows.pop(key)

    def close(self) -> None:
        self._disk.close()
