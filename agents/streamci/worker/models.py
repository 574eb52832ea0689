"""Reading the keys that one partition has stored: to change them, or to say how they stand."""

import zlib
from collections.abc import Iterator

from streamci.block import Run
from streamci.block.messages import Refusal
from streamci.checkpoint.ledger import Ledger
from streamci.checkpoint.replica import Replica
from streamci.config import Config
from streamci.keys import storage, updates
from streamci.keys.state import KeyState
from streamci.monitoring.board import Board, summarise
from streamci.monitoring.gatekeeper import Gatekeeper
from streamci.monitoring.progress import Progress
from streamci.notices import is_new, log, notice
from streamci.worker.change import Change
from streamci.worker.directory import Directory


class Models:
    def __init__(
        self,
        number: int,
        replica: Replica,
        ledger: Ledger,
        config: Config,
        directory: Directory,
        progress: Progress,
        gatekeeper: Gatekeeper,
    ):
        self._number, self._replica, self.config = number, replica, config
        self._directory, self._progress = directory, progress
        self.board, self.gatekeeper = Board(), gatekeeper
        self.has_news = False  # Whether it has changed the ledger since the last checkpoint.
        self.is_owing = ledger.owes_updates  # It stays so until all keys have been announced.
        models = *config.models, config.fallback
        self._digests = {each.name: zlib.crc32(each.definition.encode()) for each in models}
        ledger.reported = dict(sorted(ledger.reported.items() & self._digests.items()))
        if not ledger.keys:
            ledger.reported = self._digests
        self._ledger = ledger

    def load(self, key: bytes) -> Change:
        stored = self._replica.get(key)
        return Change(key, self._decode(key.decode(errors="replace"), stored), stored)

    def apply(self, change: Change, run: Run) -> None:
        state, model = change.state, change.state.config
        if state.exists or run.form == "command" or not run:
            return state.apply(run)
        if not self._directory.has_room(model, change.key):
            problem = f"model {model.name!r} has {model.max_keys:,} keys, which is its max_keys"
            return run.refuse_all(Refusal("too_many_keys", f"{problem}; raise it, or delete some"))
        if not run.is_mapped and self._is_orphan(state):
            problem = "the key is of a model on a topic that this worker's config lacks"
            return run.refuse_all(Refusal("bad_key", problem))
        state.apply(run)
        if state.exists:
            self._directory.reserve(model, change.key)
        if state.config is self.config.fallback and self.config.models and is_new(state.config):
            hint = " Its quotes are part of it: write keys as plain text." * (state.key[0] == '"')
            log.warning(
                f"Key {state.key!r}, and maybe others, matches no [[model]] table, and gets a "
                f"default linear model.{hint}"
            )
        return None

    def _is_orphan(self, state: KeyState) -> bool:
        """Release 1.1.0 did not say which model had mapped a row, so only the key's name tells."""
        is_marked = state.key.partition("/")[0] in self._directory.marked.mappings
        return is_marked and state.config is self.config.fallback

    def report(self, key: bytes, state: KeyState) -> updates.Update:
        """The update that is about to go out."""
        outlook = self.gatekeeper.outlook(key, state)
        update = updates.report(state, self._number, self._directory.is_split(key), outlook)
        if outlook:
            self.gatekeeper.note(key, state, outlook, update["gate"]["verdict"])
        if (status := update["status"]) in ("split", "damaged"):
            notice(status, f"Key {state.key!r} is {status}. {update['advice']}")
        return update

    def latest_update(self, key: bytes) -> updates.Update | None:
        if (stored := self._replica.get(key)) is None:
            return None
        state, is_split = self._decode(key.decode(), stored), self._directory.is_split(key)
        return updates.report(state, self._number, is_split, self.gatekeeper.outlook(key, state))

    def survey(self) -> Iterator[list[bytes]]:
        """Put every key on the board, a page at a time. Yields those that need a new update."""
        changed = self._digests.keys() - self._ledger.reported.keys()
        for page in self._replica.pages():
            states = {key: self._review(key, stored) for key, stored in page}
            self.board.put(
                {key: summarise(self.report(key, each), each.truth) for key, each in states.items()}
            )
            known = self._directory
            yield [
                key
                for key, state in states.items()
                if self.is_owing
                or state.damage
                or state.config.gate
                or known.is_split(key)
                or not known.holds(key, self._number)
                or (state.config.name in changed and not self._is_orphan(state))
            ]
        self._ledger.reported, self.has_news = self._digests, bool(changed) or self.is_owing
        self.is_owing = False
        self.gatekeeper.keep_only(self.board.keys)

    def _review(self, key: bytes, stored: bytes) -> KeyState:
        state = self._decode(key.decode(errors="replace"), stored)
        if outdated := ", ".join(updates.outdated_settings(state)):
            notice(
                (state.config.name, outdated),
                f"Key {state.key!r}, and maybe others of model {state.config.name!r}, started "
                f"with another {outdated} than the config has. Reset a key to change that.",
            )
        return state

    def _decode(self, name: str, stored: bytes | None) -> KeyState:
        state = storage.decode(name, self.config.model_for(name), stored)
        if state.damage:  # its update must outrank the last good one
            state.offset = self._progress.position - 1
        return state
