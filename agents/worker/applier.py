"""One partition's way from a block to a checkpoint, key by key."""

import time

from streamci.block import Group, by_key
from streamci.block.messages import Refusal, read_key
from streamci.keys.cache import Cache
from streamci.monitoring.progress import Progress
from streamci.worker.change import Change
from streamci.worker.inbox import Inbox
from streamci.worker.models import Models
from streamci.worker.outbox import Outbox
from streamci.worker.turns import Turns


class Applier:
    def __init__(
        self, models: Models, cache: Cache[Change], outbox: Outbox, progress: Progress, turns: Turns
    ):
        self._models, self._cache, self._outbox = models, cache, outbox
        self._progress, self._turns = progress, turns
        self.to_announce: set[bytes] = set()  # keys that need an update, changed or not

    async def step(self, inbox: Inbox, due: float) -> bool:
        """Apply the waiting rows, commit them if that is due, and say if it was.

        A key that the cache has no room for goes out at once. As it cannot be loaded again before
        that is committed, the step then ends with a checkpoint though none is due.
        """
        self._progress.doing = "applying its records"
        async with self._turns.encoding:
            started, has_spilled = time.monotonic(), False
            position, groups = inbox.position, by_key(inbox.drain())
            announced, self.to_announce = self.to_announce, set()
            self._outbox.begin()
            for group in groups:
                change = await self._apply(group)
                if change and change.had_effect and not self._hold(change):
                    announced.discard(change.key)
                    await self._outbox.send(change)
                    has_spilled = True
            del groups  # and with them the block
            if not (has_spilled or announced or time.monotonic() >= due):
                return False
            await self._send_the_rest(announced)
        self._progress.doing = "committing a checkpoint"
        await self._outbox.commit(position, started)
        self._progress.commit(position)
        return True

    async def _apply(self, group: Group) -> Change | None:
        key, change = group.key, None
        try:
            read_key(key)
        except Refusal as refusal:
            group.refuse(refusal)
        else:
            change = self._load(key or b"")
            for run in group.runs():
                change.state.apply(run)
                await self._send_letters(group)
        await self._send_letters(group)
        return change

    async def _send_letters(self, group: Group) -> None:
        await self._turns.take()
        for refused in group.pop_refused():
            await self._outbox.send_letter(group.key, refused)
            await self._turns.take()

    async def _send_the_rest(self, announced: set[bytes]) -> None:
        """A key stays in the cache for as long as each checkpoint finds it changed."""
        for key in dict.fromkeys([*self._cache.keys(), *announced]):
            change = self._load(key)
            is_busy = change.had_effect
            if is_busy or (key in announced and change.stored):
                await self._outbox.send(change)
            if is_busy and change.stored:
                self._hold(change)
            await self._turns.take()

    def _load(self, key: bytes) -> Change:
        return self._cache.pop(key) or self._models.load(key)

    def _hold(self, change: Change) -> bool:
        return self._cache.hold(change.key, change, change.state)
