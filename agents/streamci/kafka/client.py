"""aiokafka's client, made to outlast changes in the cluster. It overrides private names.

The original opens all connections behind one lock, waits for a frozen broker until each request
times out, bootstraps and reads its credentials only once, and lets its questions create topics.
"""

import asyncio
import random
import time
from typing import Any

from aiokafka.client import AIOKafkaClient, ConnectionGroup
from aiokafka.conn import AIOKafkaConnection, CloseReason, create_conn
from aiokafka.errors import KafkaError

from streamci.kafka import client_settings
from streamci.kafka.brokers import Brokers
from streamci.kafka.metadata import Address, View, ViewRequest
from streamci.notices import notice

_QUESTIONS = 2  # a group of connections of our own, on which nothing queues behind a fetch
_ASKED = 3  # known brokers, before the bootstrap addresses
_TURN_SECONDS = 1  # for one of them to answer before the next is asked as well
_LAST_SECONDS = 10
_SETTINGS = "client_id", "request_timeout_ms", "retry_backoff_ms", "connections_max_idle_ms"

Node = int | Address  # a broker's ID, or a bootstrap address
Way = tuple[Node, int, Address]  # with the group of connections


class Client(AIOKafkaClient):  # type: ignore[misc]
    def __init__(self, brokers: Brokers, topics: tuple[str, ...]):
        tuning = client_settings.for_aiokafka(brokers.connection.client_settings)
        settings = {name: tuning[name] for name in _SETTINGS}
        super().__init__(bootstrap_servers=brokers.connection.addresses, **settings)
        self._brokers, self._view = brokers, View({}, {}, {}, {})
        self._watched = topics
        self._opening: dict[Way, asyncio.Task[None]] = {}
        self._looking = asyncio.Lock()

    def watch(self, topic: str) -> None:
        self._watched = tuple(dict.fromkeys([*self._watched, topic]))

    async def bootstrap(self) -> None:
        while not await self.look():
            await asyncio.sleep(1)
        self._sync_task = asyncio.create_task(self._md_synchronizer())

    async def look(self) -> View | None:
        """The cluster and the topics as they are now, if any broker answers."""
        async with self._looking:
            if view := await self._best_view():
                self._adopt(view)
            return view

    def leader(self, topic: str, partition: int) -> int:
        placement = self._view.placements.get((topic, partition))
        return placement.leader if placement else -1

    async def _metadata_update(self, *_: Any) -> bool:
        found = await self.look()
        await asyncio.sleep(self._retry_backoff)  # A leaderless partition would make a busy loop.
        return bool(found)

    async def _best_view(self) -> View | None:
        """A view that lacks a topic or is out of date counts only if no broker has a better."""
        known = list(self._view.brokers)
        nodes: list[Node] = [*random.sample(known, min(_ASKED, len(known)))]
        nodes += [(host, port) for host, port, _ in self.hosts]
        asked: set[asyncio.Task[View | None]] = set()
        doubtful = None
        try:
            while nodes or asked:
                if nodes:
                    asked.add(asyncio.create_task(self._ask(nodes.pop(0))))
                patience = _TURN_SECONDS if nodes or doubtful else _LAST_SECONDS
                done, asked = await asyncio.wait(
                    asked, timeout=patience, return_when=asyncio.FIRST_COMPLETED
                )
                for view in filter(None, (task.result() for task in done)):
                    if not (view.errors or view.is_behind(self._view)):
                        return view
                    doubtful = view
                if not (done or nodes):
                    break
            return doubtful
        finally:
            for task in asked:
                task.cancel()

    async def _ask(self, node: Node) -> View | None:
        if not (connection := await self._get_conn(node, group=_QUESTIONS)):
            return None
        try:
            view = View.read(await connection.send(ViewRequest(self._watched)))
        except (KafkaError, TimeoutError):
            connection.close()
            return None
        except asyncio.CancelledError:  # Later questions would queue behind this one.
            connection.close()
            raise
        return view if view.brokers else None

    def _adopt(self, view: View) -> None:
        # A topic that one answer lacks stays as it was, or the group would rebalance without it.
        kept = {at: each for at, each in self._view.placements.items() if at[0] in view.errors}
        self._view = view._replace(placements=kept | view.placements)
        self.cluster.update_metadata(self._view.for_aiokafka())
        self._brokers.note({_text(address) for address in view.brokers.values()})
        for (node, _), connection in self._conns.items():
            if view.brokers.get(node) != (connection.host, connection.port):
                connection.close(CloseReason.SHUTDOWN)  # which fails whatever waits on it
        for (node, _, address), opening in self._opening.items():
            if isinstance(node, int) and view.brokers.get(node) != address:
                opening.cancel()

    async def _get_conn(
        self, node: Node, *, group: int = ConnectionGroup.DEFAULT
    ) -> AIOKafkaConnection | None:
        def if_open() -> AIOKafkaConnection | None:
            connection = self._conns.get((node, group))
            return connection if connection and connection.connected() else None

        address = self._view.brokers.get(node) if isinstance(node, int) else node
        if address and not if_open():
            await asyncio.wait([self._start_opening(node, group, address)])
        return if_open()

    def _start_opening(self, *way: *Way) -> asyncio.Task[None]:
        if way not in self._opening:
            self._opening[way] = asyncio.create_task(self._open(*way))
            self._opening[way].add_done_callback(lambda _: self._opening.pop(way))
        return self._opening[way]

    async def _open(self, node: Node, group: int, address: Address) -> None:
        try:
            security = await asyncio.to_thread(self._brokers.connection.for_aiokafka)
            opened = self._conns[node, group] = await create_conn(
                *address,
                client_id=self._client_id,
                request_timeout_ms=self._request_timeout_ms,
                max_idle_ms=self._connections_max_idle_ms,
                **security,
            )
        except Exception as error:  # from the socket, TLS, SASL, the token server or a file
            reason = str(error) or type(error).__name__
            notice(address, f"Cannot connect to the broker at {_text(address)}: {reason}")
            return
        loop = asyncio.get_running_loop()

        def replace() -> None:
            """aiokafka cannot log in again, and the broker would cut off a request."""
            if opened.connected():
                self._start_opening(node, group, address)
                loop.call_later(self._request_timeout_ms / 1000, opened.close)

        if token := security.get("sasl_oauth_token_provider"):
            loop.call_later(max(1, (token.expires - time.time()) / 2), replace)


def _text(address: Address) -> str:
    host, port = address
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
