"""A topic that holds days of updates takes long to read, so its newest are shown meanwhile."""

import time
from contextlib import suppress
from threading import Thread
from typing import Any

from streamci.errors import StreamciError
from streamci.kafka.connection import Connection
from streamci.view.feed import Feed
from streamci.view.queries import Query
from streamci.view.workers import Workers

_HEAD_START = 2  # seconds, in which a short topic is read whole
_RECENT = 60  # seconds


class Feeds:
    def __init__(self, connection: Connection):
        self._connection = connection
        self.whole = Feed(connection)
        self._recent: Feed | None = None
        self._workers = Workers(connection)

    def run(self) -> None:
        Thread(target=self.bridge, daemon=True).start()
        Thread(target=self._workers.run, daemon=True).start()
        self.whole.run(until=lambda: False)

    def bridge(self) -> None:
        def is_needless() -> bool:
            is_no_nearer = not recent.has_news and 0 < self.whole.unread <= recent.unread
            return is_no_nearer or self.whole.health()["state"] == "live"

        time.sleep(_HEAD_START)
        self._recent = recent = Feed(self._connection, since=time.time() - _RECENT)
        with suppress(StreamciError):  # the other feed meets it too, and reports it
            recent.run(until=is_needless)
        self._recent = None

    def answer(self, query: Query) -> dict[str, Any]:
        """Blocks. The health is taken first, as it must not be newer than the rows."""
        recent = self._recent
        feed = recent if recent and recent.has_news else self.whole
        health = feed.health() | {"partial": feed is recent, "unread": self.whole.unread}
        health["workers"] = self._workers.health()
        with feed.store.open() as disk:
            return {"health": health} | query.answer(disk)
