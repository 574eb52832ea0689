"""Faults of a cluster of three, each with our gap in updates beside a plain consumer's."""

import time
from collections import defaultdict

from tests.kafka.harness import free_port

ALLOWANCE, ROLLING_GAP = 15, 10  # seconds
ONE_BROKER = [
    "kill_leader",
    "kill_group_coordinator",
    "kill_transaction_coordinator",
    "freeze_broker",
    "move_broker",
    "reassign",
]
ALL_BROKERS = ["rolling_restart", "move_cluster"]
KINDS = ONE_BROKER + ALL_BROKERS


class BrokerFaults:
    """A broker stays away until updates flow without it, so its return cannot be the cure."""

    def __init__(self, app, pulse, rng):
        self.app, self.trio, self.pulse, self.rng = app, app.broker, pulse, rng
        self.gaps = defaultdict(list)

    def measure(self, kind):
        """Call it while updates flow."""
        started = time.monotonic()
        self.strike(kind)
        self.pulse.flowing()
        self.gaps[kind].append(self.pulse.gaps(started))
        print("{}: {:.1f} s, plain {:.1f} s".format(kind, *self.gaps[kind][-1]), flush=True)

    def strike(self, kind):
        getattr(self, kind)()
        self.trio.heal()

    def check(self):
        for kind, gaps in self.gaps.items():
            for ours, plain in gaps:
                assert ours <= plain + ALLOWANCE, f"{kind}\n{self}"
                assert ours < ROLLING_GAP or kind != "rolling_restart", self

    def __str__(self):
        """For each kind, the time at which we were furthest behind the plain consumer."""
        return "\n".join(
            "{:30} {:3} times; longest gap {:4.1f} s; at worst {:4.1f} s, plain {:4.1f} s".format(
                kind, len(gaps), max(gaps)[0], *max(gaps, key=lambda pair: pair[0] - pair[1])
            )
            for kind, gaps in sorted(self.gaps.items())
        )

    def _partition(self):
        return self.rng.randrange(self.app.partitions)

    def _any(self):
        return self.trio.nodes[self.rng.randint(1, 3)]

    def _kill(self, node):
        node.kill()
        self.pulse.flowing()

    def kill_leader(self):
        topics = self.app.topics
        topic = self.rng.choice([topics.observations, topics.changelog, topics.intervals])
        self._kill(self.trio.leader(topic, self._partition()))

    def kill_group_coordinator(self):
        self._kill(self.trio.coordinator(self.app.connection.app_id))

    def kill_transaction_coordinator(self):
        name = f"{self.app.connection.app_id}-{self._partition()}"
        self._kill(self.trio.coordinator(name, transactional=True))

    def freeze_broker(self):
        node = self._any()
        node.pause()
        try:
            self.pulse.flowing()
        finally:
            node.resume()

    def move_broker(self):
        node = self._any()
        self.rng.choice([node.kill, node.stop])()
        node.port = free_port()

    def move_cluster(self):
        """No client can hear of the new addresses from a broker that it knows."""
        for node in self.trio.nodes.values():
            node.kill()
            node.port = free_port()

    def reassign(self):
        """Every partition leaves its leader, and then is copied back to it."""
        ours = {at: each for at, each in self.trio.partitions().items() if at[0] in self.app.topics}
        self.trio.assign(
            {at: [n for n in all_ if n != lead] for at, (lead, all_, _) in ours.items()}
        )
        self.trio.assign({at: self.rng.sample([1, 2, 3], 3) for at in ours})

    def rolling_restart(self):
        for node in self.rng.sample(list(self.trio.nodes.values()), 3):
            node.stop()
            self.trio.heal()
