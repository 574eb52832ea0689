"""Assignments and tracks as Segment writes them, and the per-user totals that they come to."""

from collections.abc import Iterator

import numpy as np

from core.arrays import Floats

EXPERIMENTS, DAY, START = 3, 86_400_000, 1_790_000_000_000
ORDERS = {"where": "event == 'Order Completed'", "sum": "properties.revenue"}
METRICS = [
    ORDERS | {"name": "revenue"},
    ORDERS | {"name": "conversion", "sum": "1", "cap": 1},
    ORDERS | {"name": "basket", "per": "1"},
    ORDERS | {"name": "capped", "cap": 200, "before": "14d"},
    {"name": "views", "where": "event == 'Product Viewed'", "sum": "1"},
    {"name": "carts", "where": "event == 'Product Added'", "sum": "1", "within": "7d"},
]
_KINDS = b"Product Viewed", b"Product Added", b"Order Completed"
_EVENT = (
    b'{"type":"track","event":"%b","userId":"user-%d","timestamp":"%bZ",'
    b'"messageId":"ajs-next-%016x","properties":{%b},"context":{"ip":"203.0.113.7",'
    b'"locale":"en-US","library":{"name":"analytics.js","version":"next-1.74.0"}}}'
)


def config(assignments: str, tracks: str) -> dict[str, object]:
    return {
        "name": "shop",
        "topic": assignments,
        "where": "event == 'Experiment Viewed'",
        "key": ["properties.experiment_id"],
        "unit": "userId",
        "variant": "properties.variation",
        "control": "control",
        "time": "timestamp",
        "id": "messageId",
        "metric": [each | {"topic": tracks} for each in METRICS],
    }


def event(kind: bytes, user: int, time: bytes, number: int, properties: bytes) -> bytes:
    return _EVENT % (kind, user, time, number * 0x9E3779B97F4A7C15 % (1 << 64), properties)


class History:
    """Two weeks, in which each user enters `each` of the experiments."""

    def __init__(self, users: int, each: int, tracks: int):
        rng, self.count = np.random.default_rng(0), users * each + tracks
        order = rng.permutation(users * each)
        self._users = order % users
        self._experiments = (order % users + order // users) % EXPERIMENTS
        self._arms, self._size = rng.integers(2, size=len(order)), users
        self._entries = START + np.sort(rng.integers(14 * DAY, size=len(order)))
        self._actors = rng.integers(users, size=tracks)
        self._kinds = rng.choice(3, tracks, p=[0.7, 0.15, 0.15])
        self._times = START + np.sort(rng.integers(14 * DAY, size=tracks))
        self._amounts = rng.lognormal(4, 0.8, tracks).round(2)

    def assignments(self) -> Iterator[tuple[None, bytes]]:
        columns = self._users, self._experiments, self._arms
        for number, time, user, experiment, arm in _rows(self._entries, *columns):
            shown = b'"experiment_id":"exp-%d","variation":"%b"' % (
                experiment,
                b"B" if arm else b"control",
            )
            yield None, event(b"Experiment Viewed", user, time, -1 - number, shown)

    def tracks(self) -> Iterator[tuple[None, bytes]]:
        for number, time, user, kind, amount in _rows(
            self._times, self._actors, self._kinds, self._amounts
        ):
            about = b'"revenue":%r,"currency":"USD"' % amount if kind == 2 else b'"sku":"A-1001"'
            yield None, event(_KINDS[kind], user, time, number, about)

    def expected(self) -> Floats:
        """By experiment and metric: the users, and their mean total or the control's ratio."""
        found = np.zeros((EXPERIMENTS, len(METRICS), 2))
        for experiment, own in enumerate(found):
            rows, entries = self._experiments == experiment, np.full(self._size, np.inf)
            entries[users := self._users[rows]] = self._entries[rows]
            since = self._times - entries[self._actors]
            views, carts, orders = ((self._kinds == kind) & (since >= 0) for kind in range(3))
            columns = orders * self._amounts, orders, views, carts & (since < 7 * DAY)
            revenue, count, *others = (
                np.bincount(self._actors, e, self._size)[users] for e in columns
            )
            is_control = self._arms[rows] == 0
            basket = revenue[is_control].sum() / count[is_control].sum()
            totals = revenue, count > 0, basket, np.minimum(revenue, 200), *others
            own[:, 0], own[:, 1] = len(users), list(map(np.mean, totals))
        return found


def _rows(times: np.ndarray, *columns: np.ndarray) -> Iterator[tuple]:
    for start in range(0, len(times), 100_000):
        part = slice(start, start + 100_000)
        written = times[part].astype("datetime64[ms]").astype("S23").tolist()
        yield from zip(
            range(start, len(times)), written, *(e[part].tolist() for e in columns), strict=False
        )
