"""Gates that are asked each minute: how often they err, and how soon they answer."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from core import Model
from core.arrays import Floats
from streamci.study.figures import Figure, mean
from streamci.study.report import Findings, Row, Table
from streamci.study.runs import Outcome, Runs

WINDOW, MARGIN, DAY, QUIET = "1h", 0.05, 1440, 360  # The last two are in minutes.
TARGETS = "p50", "p99", "mean", "error rate"
TRAFFIC = "cycle", "incident", "ramp", "rounded"
RATES = {1: 0.45, 11: 0.45, 100: 0.08, 1000: 0.02}  # Each has this share of the days.
ERROR_RATE, MEDIAN_MS, SPREAD = 0.005, 40, 0.6


class Canary(NamedTuple):
    """From the minute `since` on, its latency or error rate is `factor` times the other arm's."""

    target: str
    factor: float = 1
    since: int = 0
    rate: int = 11
    traffic: str = "cycle"
    margin: float = MARGIN

    def minutes(self, rng: Generator, count: int) -> Iterator[tuple[Floats, Floats, Floats]]:
        """Yield each minute's features, targets and times."""
        phase, incident, start = rng.random(), rng.integers(DAY), 1.8e9 + rng.integers(3600)
        for minute in range(count):
            wave = math.sin(2 * math.pi * (minute / DAY + phase))
            rows = rng.poisson(60 * self.rate * (1 + 0.3 * wave))
            seconds = 60 * minute + np.sort(rng.random(rows)) * 60
            share = (0.05, 0.1, 0.25, 0.5)[minute // 47 % 4] if self.traffic == "ramp" else 0.1
            is_canary = rng.random(rows) < share
            levels = (1 + 0.3 * wave) * (1 + (self.factor - 1) * is_canary * (minute >= self.since))
            if self.traffic == "incident":  # It lasts a quarter of an hour, every four hours.
                levels = levels * np.where((seconds / 60 + incident + phase) % 240 < 15, 5, 1)
            if self.target == "error rate":
                y = (rng.random(rows) < ERROR_RATE * levels) * 1.0
            else:
                y = MEDIAN_MS * levels * np.exp(SPREAD * rng.standard_normal(rows))
            y = y.round() if self.traffic == "rounded" else y
            yield is_canary[:, None].astype(float), y, start + seconds

    def model(self) -> Model:
        if self.target.startswith("p"):
            return Model("quantile", quantile=int(self.target[1:]) / 100, window=WINDOW)
        return Model("linear" if self.target == "mean" else "logistic", window=WINDOW)

    def verdicts(self, rng: Generator, count: int, first: int = 0) -> Iterator[str]:
        """Yield the verdict after each minute, from the minute `first` on."""
        model = self.model()
        for minute, (X, y, times) in enumerate(self.minutes(rng, count)):
            model.update(X, y, time=times)
            if minute >= first:
                yield model.gate([1], worse="higher", margin=self.margin)


def gates(runs: Runs) -> Findings:
    """`runs.count` is the number of days. Two in three have a canary that is just at the margin."""
    rng, rates = np.random.default_rng(runs.seed), RATES if not runs.is_quick else {1: 1.0}
    days = []
    for number in range(runs.count):
        factor, rate = (
            1 + MARGIN * (number % 3 > 0),
            rng.choice(list(rates), p=list(rates.values())),
        )
        canary = Canary(TARGETS[number % 4], factor, 0, int(rate), TRAFFIC[number // 4 % 4])
        days.append((canary, runs.seed, number))
    families = defaultdict(list)
    for (canary, *_), found in zip(days, runs.each(a_day, days, "days"), strict=True):
        for family in "all", canary.target, canary.traffic, f"{canary.rate:5,} a second":
            families[family].append((canary.factor > 1, *found))
    yield Table("gates", "Over a day", [_errors(name, families[name]) for name in sorted(families)])

    count = max(2, runs.count // 5)
    faults = [Canary(each, 3, QUIET) for each in TARGETS[:3]]
    faults += Canary("error rate", 1e6, QUIET), Canary("p99", 1.3, QUIET)
    rows = [_waits(each, "fail", runs.of(until_it_fails, each, count)) for each in faults]
    yield Table("gates-fail", "Minutes from a fault to fail", rows)
    healthy = [Canary(e, margin=margin) for e in TARGETS for margin in (0.05, 0.1, 0.25, 1)]
    rows = [_waits(e, "pass", runs.of(until_it_passes, e, max(2, count // 4))) for e in healthy]
    yield Table("gates-pass", "Minutes from a healthy canary's start to pass", rows)


def a_day(day: tuple[Canary, int, int]) -> tuple[bool, float]:
    """Whether it ever failed, and the share of the looks at which it passed."""
    canary, *seed = day
    verdicts = list(canary.verdicts(np.random.default_rng(seed), DAY))
    return "fail" in verdicts, verdicts.count("pass") / DAY


def until_it_fails(canary: Canary, rng: Generator) -> Outcome:
    return _until("fail", canary.verdicts(rng, QUIET + 180, QUIET))


def until_it_passes(canary: Canary, rng: Generator) -> Outcome:
    return _until("pass", canary.verdicts(rng, 180))


def _until(wanted: str, verdicts: Iterator[str]) -> Outcome:
    return {"minutes": next((n for n, each in enumerate(verdicts, 1) if each == wanted), math.inf)}


def _errors(name: str, days: list[tuple[bool, bool, float]]) -> Row:
    at_margin, failed, passed = np.array(days, float).T
    return {
        "Family": name,
        "Days": len(days),
        "At the margin: days with a fail": mean(np.where(at_margin, failed, np.nan)),
        "At the margin: looks that pass": mean(np.where(at_margin, passed, np.nan)),
        "Healthy: days with a fail": mean(np.where(at_margin, np.nan, failed)),
    }


def _waits(canary: Canary, verdict: str, outcomes: dict[str, Floats]) -> Row:
    minutes = np.sort(outcomes["minutes"])
    row: dict[str, str | int | Figure] = {"Target": canary.target, "Margin": f"{canary.margin:.0%}"}
    if verdict == "fail":
        fault = "always fails" if canary.factor > 100 else f"{canary.factor:g} times"
        row |= {"Fault": fault, "Within 2": mean(minutes <= 2)}
    for name, share in ("Median", 0.5), ("95th percentile", 0.95):
        wait = minutes[math.ceil(share * len(minutes)) - 1]
        row[name] = f"{wait:.0f}" if wait < math.inf else "over 180"
    return row
