"""Applies one partition's blocks to their keys, and gives those keys to the next checkpoint."""

import time

from streamci.block import Block, Group, by_key
from streamci.checkpoint.checkpointer import Checkpointer
from streamci.checkpoint.turn import Turn
from streamci.keys.cache import Cache, pages
from streamci.keys.state import usable_key
from streamci.worker.change import Change
from streamci.worker.inbox import Inbox, Place
from streamci.worker.models import Models
from streamci.worker.outbox import Outbox


class Applier:
    def __init__(
        self, inbox: Inbox, models: Models, cache: Cache[Change], outbox: Outbox, turn: Turn
    ):
        self._inbox, self._models, self._cache = inbox, models, cache
        self._outbox, self._turn = outbox, turn
        self.to_announce: set[bytes] = set()  # These keys need an update, changed or not.
        self.place: Place = inbox.place  # All input before it has been applied.
        self._committed = self.place
        self.write_seconds = 0.0  # The last checkpoint's updates and states took so long.
        self.spilled: set[bytes] = set()
        """The cache had no room for these keys, so they went out at once. As they cannot be loaded
        again before that is committed, no more rows may be applied until then."""

    def has_news(self) -> bool:
        arrears = self._outbox.arrears
        is_owing = self.to_announce or arrears.keys or arrears.chosen or self._models.has_news
        return bool(is_owing) or self._inbox.position != self._committed.position

    async def apply(self) -> None:
        """Take all that the inbox has."""
        await self._turn.begin()
        await self._inbox.top_up()
        self.place = self._inbox.place
        self._outbox.begin()
        await self._apply(self._inbox.drain())

    async def write(self, checkpointer: Checkpointer) -> None:
        announced, self.to_announce, is_owing = self.to_announce, set(), self._models.is_owing
        await self._turn.begin()
        started = time.monotonic()
        self._outbox.begin()
        await self._send_the_rest((announced | self._outbox.arrears.chosen) - self.spilled)
        self.write_seconds = time.monotonic() - started
        await self._outbox.end()
        self._committed, self.spilled, self._models.has_news = self.place, set(), False
        checkpointer.ledger.owes_updates = is_owing or bool(self._outbox.arrears.keys)
        checkpointer.ledger.position, checkpointer.ledger.merge = self.place

    async def _apply(self, block: Block) -> None:
        for page in pages(by_key(block)):
            changes = {group: self._load(key) for group in page if (key := usable_key(group))}
            for group in page:
                for run in group.runs():
                    self._models.apply(change := changes[group], run)
                    if drop := change.state.drop:
                        change.state.drop = None
                        await self._outbox.send_drop(drop)
                    if group.has_refusals or self._turn.should_pause:
                        await self._send_letters(group)
                if group.has_refusals:
                    await self._send_letters(group)
            full = [each for each in changes.values() if each.had_effect and not self._hold(each)]
            await self._outbox.send(full)
            self.spilled.update(each.key for each in full)

    async def _send_letters(self, group: Group) -> None:
        await self._turn.pause()
        for refused in group.pop_refused():
            await self._outbox.send_letter(group.key, refused)
            await self._turn.pause()

    async def _send_the_rest(self, announced: set[bytes]) -> None:
        """A key stays in the cache for as long as each checkpoint finds it changed."""
        for page in pages([*dict.fromkeys([*self._cache.keys(), *announced])]):
            changes = list(map(self._load, page))
            busy = [each for each in changes if each.had_effect]
            asked = [each for each in changes if each.key in announced and each.stored]
            await self._outbox.send([*dict.fromkeys(busy + asked)])
            for change in busy:
                if change.stored:
                    self._hold(change)
            await self._turn.pause()

    def _load(self, key: bytes) -> Change:
        return self._cache.pop(key) or self._models.load(key)

    def _hold(self, change: Change) -> bool:
        return self._cache.hold(change.key, change, change.state)
