"""Finds a partition's idle keys, and has them removed by a command on the observation topic.

That way a key's state stays a pure function of its messages. Time counts only while a worker
serves the partition, and a key's topic must be read up, so that none expires for an outage of ours.
"""

import asyncio
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable
from contextlib import suppress

import orjson

from streamci.checkpoint.checkpointer import Checkpointer
from streamci.checkpoint.ledger import Ledger
from streamci.checkpoint.replica import Replica
from streamci.config import Config, ModelConfig, Stream
from streamci.errors import Interrupted
from streamci.keys import storage
from streamci.keys.holders import Marked
from streamci.monitoring.progress import Progress

_STEPS = 20  # An idle time is measured in so many steps.


class Expiry:
    def __init__(
        self,
        number: int,
        config: Config,
        replica: Replica,
        ledger: Ledger,
        progress: Progress,
        marked: Marked,
        wait_for_rows: Callable[[ModelConfig], Awaitable[None]],
    ):
        self._number, self._config, self._replica = number, config, replica
        self._ledger, self._progress = ledger, progress
        self._marked, self._wait_for_rows = marked, wait_for_rows
        spans = [model.idle_seconds for model in config.models if model.expire_after]
        self._step, self._longest = max(0.5, min(spans) / _STEPS), max(spans)
        self._zero = time.monotonic() - (ledger.clock[-1][0] if ledger.clock else 0)
        self._idle: dict[bytes, int] = {}  # each key's last offset

    def has_news(self) -> bool:
        return bool(self._idle) or self._is_due

    @property
    def _now(self) -> float:
        return round(time.monotonic() - self._zero, 1)

    @property
    def _is_due(self) -> bool:
        clock = self._ledger.clock
        return not clock or self._now >= clock[-1][0] + min(self._step, 60)

    async def write(self, checkpointer: Checkpointer) -> None:
        if self._is_due:
            self._ledger.clock = [*self._thinned(), [self._now, self._progress.position]]
        idle, self._idle = self._idle, {}
        for key, offset in idle.items():
            command = orjson.dumps({"command": {"expire": offset}})
            await checkpointer.send_observation(key, command, self._number)

    async def run(self) -> None:
        waiting: dict[ModelConfig, asyncio.Task[None]] = {}
        try:
            while True:
                started, progress, pause = time.monotonic(), self._progress, self._step
                for model in [model for model, task in waiting.items() if task.done()]:
                    waiting.pop(model).result()
                with suppress(Interrupted):  # The partition meets the same fault.
                    for model, keys in (await self._scan()).items():
                        if model not in waiting:
                            waiting[model] = asyncio.create_task(self._expire(model, keys))
                    pause = max(pause, 10 * (time.monotonic() - started))
                await asyncio.sleep(pause)
                end = progress.position + progress.lag
                while progress.position < end:  # A backlog would get the same commands again.
                    await asyncio.sleep(1)
        finally:
            for task in waiting.values():
                task.cancel()

    async def _expire(self, model: ModelConfig, keys: dict[bytes, int]) -> None:
        """Wait for the model's rows first, as one that comes before the command keeps its key."""
        if model.topic:
            await self._wait_for_rows(model)
        self._idle |= keys

    async def _scan(self) -> dict[ModelConfig, dict[bytes, int]]:
        """Each model's idle keys. Those of a model that this worker lacks are left alone."""
        idle: defaultdict[ModelConfig, dict[bytes, int]] = defaultdict(dict)
        bounds = {
            model: self._position_at(self._now - model.idle_seconds)
            for model in self._config.models
        }
        for page in self._replica.pages() if any(bounds.values()) else ():
            for key, state in page:
                name = key.decode(errors="replace")
                bound = bounds.get(model := self._config.model_for(name))
                if not (bound and storage.is_intact(key, state)):
                    continue
                is_its_own = model.topic or name.partition("/")[0] not in self._marked.mappings
                is_its_own = is_its_own and not (isinstance(model, Stream) and not model.metric)
                if is_its_own and storage.last_offset(state) < bound:
                    idle[model][key] = storage.last_offset(state)
            await asyncio.sleep(0)
        return idle

    def _position_at(self, moment: float) -> float:
        return max((at for then, at in self._ledger.clock if then <= moment), default=0)

    def _thinned(self) -> list[list[float]]:
        """The clock's readings that are kept. The older they are, the further apart."""
        now, kept = self._now, list[list[float]]()
        for each in self._ledger.clock:
            age = now - each[0]
            if age < 2 * self._longest + 60 and (not kept or each[0] - kept[-1][0] >= age / _STEPS):
                kept.append(each)
        return kept
