"""Keeps asking whether the application's topics are those that the worker started with."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress

from confluent_kafka import KafkaError

from streamci.errors import StreamciError
from streamci.kafka import rights, topics
from streamci.kafka.connection import Connection
from streamci.kafka.metadata import View
from streamci.kafka.topics import Layout
from streamci.notices import notice

# Brokers learn of changes one by one, so bad news must come this often in a row, a second apart.
RETRIES = 10
_VERDICTS = (KafkaError.UNKNOWN_TOPIC_OR_PART, KafkaError.TOPIC_AUTHORIZATION_FAILED)


class Watch:
    def __init__(
        self, connection: Connection, layout: Layout, look: Callable[[], Awaitable[View | None]]
    ):
        self.connection, self.layout, self._look = connection, layout, look
        self.view: View | None = None
        self._waiting: list[asyncio.Event] = []
        self._asked = asyncio.Event()

    async def confirm(self) -> Layout:
        """Returns once a broker, asked after this call, has found the topics unchanged."""
        self._waiting.append(confirmed := asyncio.Event())
        self._asked.set()
        await confirmed.wait()
        return self.layout

    async def run(self) -> None:
        """Check the topics at least each second, which also keeps the consumer's leaders known."""
        retries = 0
        while True:
            self._asked.clear()
            served, self.view = len(self._waiting), await self._look()
            if not self.view:
                notice("no broker", "No Kafka broker answers. Still trying.")
                await asyncio.sleep(0.5)
                continue
            if untold := _untold(self.view):
                notice("untold", f"Kafka cannot describe {untold}. Still trying.")
                await asyncio.sleep(0.5)
                continue
            try:
                self.layout, retries = self._check(self.view), 0
            except StreamciError:
                if (retries := retries + 1) == RETRIES:
                    raise
                await asyncio.sleep(1)
                continue
            for _ in range(served):
                self._waiting.pop(0).set()
            with suppress(TimeoutError):
                await asyncio.wait_for(self._asked.wait(), 1)

    def _check(self, view: View) -> Layout:
        found = []
        for name, was in self.layout.by_name(self.connection).items():
            rights.check(view.errors.get(name, 0), self.connection.app_id, "Describe", name)
            is_input = name in (
                self.connection.topics.observations,
                self.connection.stage_topics.units,
            )
            check = topics.check_input if is_input else topics.check_own
            found.append(check(name, was, view.topics.get(name)))
        return Layout(*found)


def _untold(view: View) -> str:
    """The topics whose errors are the cluster's own trouble, and no sign that they are gone."""
    errors = view.errors.items()
    return ", ".join(
        f"{name} ({KafkaError(code).str()})" for name, code in errors if code not in _VERDICTS
    )
