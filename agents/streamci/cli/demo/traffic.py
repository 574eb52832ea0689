"""Sending the shops' rows, the experiment's users and the service's requests."""

import time

import numpy as np

from streamci.cli.demo import canary, experiment, shops
from streamci.cli.demo.topics import EventSender, EventTopics
from streamci.cli.producing import Sender
from streamci.kafka.cluster import Cluster

ROUNDS = len(shops.TOTALS)


class Traffic:
    """Creates the input topics, which must exist before a worker with `config` starts."""

    def __init__(self, cluster: Cluster, topics: EventTopics):
        self.config = (shops.CONFIG + experiment.CONFIG + canary.CONFIG).format(topics=topics)
        self.rounds = 0
        self._shops, self._observations = shops.Shops(repeatable=True), Sender(cluster)
        self._assignments = EventSender(cluster.connection, topics.assignments, "userId")
        self._tracks = EventSender(cluster.connection, topics.tracks, "userId")
        self._requests = EventSender(cluster.connection, topics.requests, "id")
        self._rng = np.random.default_rng()
        self._users = 0
        self._requested_at = time.monotonic()

    def send_round(self) -> None:
        """The next of the planned rounds of users and rows."""
        self.send_users(experiment.USERS[self.rounds] - self._users)
        self.send_rows(shops.TOTALS[self.rounds] - self._shops.rows)
        self.rounds += 1

    def send_remaining_rows(self) -> None:
        """The check of coverage needs all the shops' rows, however soon the story ends."""
        for total in shops.TOTALS[self.rounds :]:
            self._shops.send(self._observations, total)

    def send_rows(self, count: int) -> None:
        self._shops.send(self._observations, self._shops.rows + count)

    def send_users(self, count: int) -> None:
        users = range(self._users, self._users + count)
        assignments, purchases = experiment.visits(self._rng, users)
        self._assignments.send(assignments)
        self._tracks.send(purchases)
        self._users += count

    def send_requests(self, is_broken: bool) -> None:
        """Those that have come since the last call, but no more than a second's worth."""
        now = time.monotonic()
        count = round(canary.RATE * min(now - self._requested_at, 1))
        self._requests.send(canary.requests(self._rng, count, is_broken))
        self._requested_at = now
