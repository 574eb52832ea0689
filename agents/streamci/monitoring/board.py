"""What the metrics need to know about one partition's keys, kept up as they change."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streamci.keys.entries import bounds_of
from streamci.keys.updates import Update


class Kind(NamedTuple):
    """What many keys have in common, and share one object for."""

    model: str
    status: str
    names: tuple[str, ...]  # of the coefficients that have an interval
    hits: int  # intervals that hold their known truth
    checks: int
    lifts: tuple[str, ...]  # the levels whose lift has one
    warnings: tuple[str, ...]  # their codes


Summary = tuple[Kind, bytes]  # with the estimate, lower and upper of both, as doubles
_kind = lru_cache(maxsize=1024)(Kind)


def summarise(update: Update, truth: dict[str, float]) -> Summary:
    names, numbers, hits, checks = bounds_of(update["coefficients"], truth)
    lifts: tuple[str, ...] = ()
    codes: tuple[str, ...] = ()
    if "lift" in update:
        lifts, more, _, _ = bounds_of(update["lift"], {})
        numbers += more
    if update["warnings"]:
        codes = tuple(dict.fromkeys(each["code"] for each in update["warnings"]))
    return _kind(update["model"], update["status"], names, hits, checks, lifts, codes), numbers


class Board:
    """The totals are running sums, so that a scrape need not visit every key."""

    def __init__(self) -> None:
        self.keys: dict[bytes, Summary] = {}
        self.statuses: Counter[tuple[str, str]] = Counter()  # by model and status
        self.warnings: Counter[tuple[str, str]] = Counter()  # keys, by model and code
        self.hits: Counter[str] = Counter()  # by model
        self.checks: Counter[str] = Counter()
        # By model and coefficient: how many intervals, and the sum of their widths' logarithms.
        self.pools: defaultdict[tuple[str, str], list[float]] = defaultdict(lambda: [0, 0.0])

    def put(self, summaries: dict[bytes, Summary]) -> None:
        self._count(filter(None, map(self.keys.get, summaries)), -1)
        self.keys |= summaries
        for key, (kind, _) in summaries.items():
            if kind.status == "deleted":
                del self.keys[key]
        self._count(filter(None, map(self.keys.get, summaries)), 1)

    def _count(self, summaries: Iterable[Summary], sign: int) -> None:
        by_kind = defaultdict(list)
        for kind, numbers in summaries:
            by_kind[kind].append(numbers)
        for (model, status, names, hits, checks, lifts, codes), found in by_kind.items():
            count = sign * len(found)
            self.statuses[model, status] += count
            self.warnings.update({(model, code): count for code in codes})
            self.hits[model] += count * hits
            self.checks[model] += count * checks
            table = np.frombuffer(b"".join(found)).reshape(len(found), len(names + lifts), 3)
            _, lower, upper = table[:, : len(names)].T
            logs = sign * np.log(np.maximum(upper - lower, 1e-300)).sum(axis=1)
            for name, log in zip(names, logs.tolist(), strict=True):
                pool = self.pools[model, name]
                pool[0] += count
                pool[1] += log
                if not pool[0]:
                    del self.pools[model, name]
