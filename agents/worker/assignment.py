"""The partitions that the group has given this worker, each served by a task of its own."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import closing
from typing import Any

import faust
from confluent_kafka import KafkaException
from faust.types import TP

from agents.worker.faults import Interrupted, explain
from agents.worker.notices import log, notice
from agents.worker.partition import Partition, Shared
from agents.worker.recovery import recover
from agents.worker.replica import Replica
from agents.worker.writer import Writer

_ROOM = 128 << 20  # bytes of records that wait for a checkpoint, over all partitions
_LAST_CHECKPOINT_SECONDS = 6
# Time for a worker that lost its place to hear of it, before it would fence the new owner.
_RETRY_SECONDS = 2

Spawn = Callable[[Coroutine[Any, Any, None]], "asyncio.Task[None]"]


class Assignment:
    def __init__(self, shared: Shared, table: faust.Table, spawn: Spawn, accept_loss: bool):
        self._shared, self._table, self._spawn = shared, table, spawn
        self._accept_loss = accept_loss
        self._recovered: set[int] = set()
        self._tasks: dict[int, asyncio.Task[None]] = {}
        self._actives: set[int] | None = None
        self.open: dict[int, Partition] = {}

    @property
    def is_ready(self) -> bool:
        return self._actives == self.open.keys()

    async def take(self, actives: set[int], standbys: set[int]) -> None:
        await self.release()
        self._actives = actives
        self._shared.metrics.expect(actives)
        log.info(f"Taking partitions {sorted(actives)}, with standbys for {sorted(standbys)}.")
        for number in actives | standbys:
            serve = self._own if number in actives else self._follow
            self._tasks[number] = self._spawn(self._keep_trying(serve, number))

    async def release(self) -> None:
        """Checkpoint if there is time. If not, the next owner replays from the last checkpoint."""
        tasks, self._actives = dict(self._tasks), None
        for number, task in tasks.items():
            if number in self.open:
                self.open[number].close()
            else:
                task.cancel()
        if tasks:
            await asyncio.wait(tasks.values(), timeout=_LAST_CHECKPOINT_SECONDS)
            for task in tasks.values():
                task.cancel()
            await asyncio.wait(tasks.values())
        self._tasks.clear()

    async def _keep_trying(
        self, serve: Callable[[Replica, int], Awaitable[None]], number: int
    ) -> None:
        cluster, layout = self._shared.cluster, self._shared.layout
        while self._actives is not None:
            try:
                with closing(Replica(self._table, cluster, layout.changelog, number)) as replica:
                    await serve(replica, number)
                return
            except KafkaException as error:
                why = explain(error.args[0])
            except Interrupted as error:
                why = str(error)
            notice(number, f"Partition {number} goes back to its last checkpoint: {why}")
            if self._actives is not None:
                await asyncio.sleep(_RETRY_SECONDS)

    async def _follow(self, replica: Replica, _: int) -> None:
        await replica.catch_up(forever=True)

    async def _own(self, replica: Replica, number: int) -> None:
        shared, started = self._shared, time.monotonic()
        connection, readers = shared.cluster.connection, self._table.app.readers
        tp = TP(connection.topics.observations, number)
        with closing(Writer(connection, number)) as writer:
            await writer.fence()
            accept_loss = self._accept_loss and number not in self._recovered
            ledger = await recover(
                replica, shared.cluster, shared.layout.observations, number, accept_loss
            )
            await shared.directory.loaded.wait()
            self._recovered.add(number)
            room = _ROOM // len(self._actives or [number])
            partition = self.open[number] = Partition(number, shared, replica, writer, ledger, room)
            readers[tp] = partition.inbox
            shared.metrics.recoveries.observe(time.monotonic() - started)
            if self.is_ready:
                log.info("Ready.")
            try:
                await partition.run()
            finally:
                del self.open[number], readers[tp]
