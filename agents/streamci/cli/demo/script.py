"""The order of events: send the traffic, break the canary, and wait for both answers."""

import time
from collections.abc import Iterator

import orjson

from streamci.cli.consuming import follow
from streamci.cli.demo import canary, display
from streamci.cli.demo.servers import PATIENCE
from streamci.cli.demo.story import Story
from streamci.cli.demo.traffic import ROUNDS, Traffic
from streamci.errors import StreamciError
from streamci.kafka.cluster import Cluster
from streamci.keys.updates import Update

_HEALTHY_ROUNDS = 4  # The canary breaks at the first pass after these.
_EXTRA_USERS = 3000  # These come each second after the last round, until there is a decision.


def play(cluster: Cluster, traffic: Traffic) -> Story:
    """Sends a round a second, until both answers are in or PATIENCE seconds have passed."""
    arrivals, story = _new_updates(cluster), Story()
    display.show_opening()
    began, next_round = time.monotonic(), 0.0
    traffic.send_round()
    while story.now < PATIENCE:
        traffic.send_requests(story.is_broken)
        story.note(next(arrivals), time.monotonic() - began)
        # The second round waits for the first results, so that a slow start does not hide them.
        if not story.has_begun or story.now < next_round:
            continue
        next_round = story.now + 1
        display.show_progress(story)
        if story.has_ended:
            break
        is_due = traffic.rounds >= _HEALTHY_ROUNDS and story.verdict(canary.KEY) == "pass"
        if is_due and not story.is_broken:
            story.broke_at = story.now
            display.show_break(story)
        if traffic.rounds < ROUNDS:
            traffic.send_round()
        elif story.decision == "undecided":
            traffic.send_users(_EXTRA_USERS)
    traffic.send_remaining_rows()
    return story


def _new_updates(cluster: Cluster) -> Iterator[list[Update]]:
    """Skips what the topic holds already, as an --intervals-topic may have an earlier demo's."""
    name = cluster.connection.topics.intervals
    arrivals = follow(cluster.connection, name, cluster.ensure(name, 1).partitions)
    deadline = time.monotonic() + PATIENCE
    while not next(arrivals)[1]:
        if time.monotonic() > deadline:
            raise StreamciError(f"Could not read {name} to its end within {PATIENCE} s.")
    return ([orjson.loads(value) for value in values] for values, _ in arrivals)
