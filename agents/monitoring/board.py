"""What the metrics need to know about one partition's keys, kept up as they change."""

import math
import sys
from array import array
from collections import Counter, defaultdict
from typing import NamedTuple

from streamci.keys.updates import Update


class Summary(NamedTuple):
    model: str
    status: str
    names: tuple[str, ...]  # of the coefficients that have an interval
    numbers: "array[float]"  # estimate, lower and upper for each
    hits: int  # intervals that hold their known truth
    checks: int


def summarise(update: Update, truth: dict[str, float]) -> Summary:
    names, numbers, hits, checks = [], array("d"), 0, 0
    for each in update["coefficients"]:
        if each["status"] == "ok":
            name, lower, upper = each["name"], each["lower"], each["upper"]
            names.append(sys.intern(name))
            numbers.extend((each["estimate"], lower, upper))
            if name in truth:
                hits, checks = hits + (lower <= truth[name] <= upper), checks + 1
    return Summary(update["model"], update["status"], tuple(names), numbers, hits, checks)


class Board:
    """The totals are running sums, so that a scrape need not visit every key."""

    def __init__(self) -> None:
        self.keys: dict[str, Summary] = {}
        self.statuses: Counter[tuple[str, str]] = Counter()  # by model and status
        self.hits: Counter[str] = Counter()  # by model
        self.checks: Counter[str] = Counter()
        # By model and coefficient: how many intervals, and the sum of their widths' logarithms.
        self.pools: defaultdict[tuple[str, str], list[float]] = defaultdict(lambda: [0, 0.0])

    def put(self, key: str, summary: Summary) -> None:
        if key in self.keys:
            self._count(self.keys[key], -1)
        if summary.status == "deleted":
            self.keys.pop(key, None)
        else:
            self.keys[key] = summary
            self._count(summary, 1)

    def _count(self, summary: Summary, sign: int) -> None:
        model, status, names, numbers, hits, checks = summary
        self.statuses[model, status] += sign
        self.hits[model] += sign * hits
        self.checks[model] += sign * checks
        for name, lower, upper in zip(names, numbers[1::3], numbers[2::3], strict=True):
            pool = self.pools[model, name]
            pool[0] += sign
            pool[1] += sign * math.log(upper - lower or 1e-300)
            if not pool[0]:
                del self.pools[model, name]
