"""The simulated experiment, in which B's checkout suggests extras and its buyers spend more.

With n users, the lift's standard error is about 3.9 / sqrt(n) for revenue and 3.1 / sqrt(n) for
conversion, and an always-valid gate needs a little over three of those. So both gates pass at
about 10,000 users, and by 30,000 each expects six standard errors, which is a power over 99%.
"""

from datetime import UTC, datetime

import numpy as np

from streamci.cli.demo.topics import Event

USERS = (500, 1500, 3000, 6000, 10_000, 15_000, 22_000, 30_000)  # in all, after each round
TRUE_LIFTS = {"revenue": 0.15, "conversion": 0.0}
KEYS = {metric: f"checkout/extras/{metric}" for metric in TRUE_LIFTS}
CONFIG = """
[[experiment]]
name = "checkout"
topic = "{topics.assignments}"
where = "event == 'Experiment Viewed'"
key = ["properties.experiment_id"]
unit = "userId"
variant = "properties.variation_name"
control = "control"
shares = {{control = 0.5, B = 0.5}}
time = "timestamp"
id = "messageId"

[[experiment.metric]]
name = "revenue"
topic = "{topics.tracks}"
where = "event == 'Order Completed'"
sum = "properties.revenue"
gate = {{worse = "lower", margin = 0}}

[[experiment.metric]]
name = "conversion"
topic = "{topics.tracks}"
where = "event == 'Order Completed'"
sum = "1"
cap = 1
gate = {{worse = "lower", margin = 0.1}}
"""


def visits(rng: np.random.Generator, users: range) -> tuple[list[Event], list[Event]]:
    """These users' assignments, and their purchases, which do not name the variant."""
    now, assignments, purchases = datetime.now(UTC).isoformat(), [], []
    for user in users:
        is_b = rng.random() < 0.5
        shown = {"experiment_id": "extras", "variation_name": "B" if is_b else "control"}
        assignments.append(_track("Experiment Viewed", user, now, shown))
        if rng.random() < 0.3:
            revenue = rng.lognormal(3.7, 0.5) * (1 + is_b * TRUE_LIFTS["revenue"])
            purchases.append(_track("Order Completed", user, now, {"revenue": round(revenue, 2)}))
    return assignments, purchases


def _track(event: str, user: int, timestamp: str, properties: Event) -> Event:
    """An event as Segment writes it."""
    return {
        "type": "track",
        "event": event,
        "userId": f"user-{user}",
        "messageId": f"{event}-{user}",
        "timestamp": timestamp,
        "properties": properties,
    }
