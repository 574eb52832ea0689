"""The simulated service, whose canary takes a tenth of the requests.

A request's time is its Kafka timestamp, so the window runs by the real clock.
"""

import numpy as np

from streamci.cli.demo.topics import Event

RATE = 1000  # requests a second
SHARE = 0.1
SLOWDOWN = 3
KEY = "latency/search"
CONFIG = """
[[model]]
name = "latency"
topic = "{topics.requests}"
key = ["service"]
target = "duration_ms"
loss = "quantile"
quantile = 0.95
features = ["track"]
reference = {{track = "stable"}}
lift = "track"
window = "30s"
gate = {{worse = "higher", margin = 0.25}}
"""


def requests(rng: np.random.Generator, count: int, is_broken: bool) -> list[Event]:
    return [_request(rng, is_broken) for _ in range(count)]


def _request(rng: np.random.Generator, is_broken: bool) -> Event:
    is_canary = rng.random() < SHARE
    duration = rng.lognormal(3.7, 0.4) * (SLOWDOWN if is_canary and is_broken else 1)
    return {
        "id": f"{rng.integers(1 << 60):x}",
        "service": "search",
        "track": "canary" if is_canary else "stable",
        "duration_ms": round(duration, 1),
    }
