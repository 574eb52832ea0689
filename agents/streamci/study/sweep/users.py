"""The sweep of experiments by user: a lift at one look and at all, beside the offline interval.

Only some users would ever buy, and B's effect is to make them more. So every metric has the same
true lift, at every look and in every stage of a ramp. A ratio's comes from larger amounts instead.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from core import Interval, Settings, units
from core.arrays import Floats
from core.units import Sums, Variables
from streamci.keys.experiments import of_split
from streamci.study.figures import mean
from streamci.study.report import Findings, Row, Table
from streamci.study.runs import Outcome, Runs

RUNS, LOOKS = 6, 50  # Only a scenario's first run is watched, at this many looks.
DAYS, BEFORE, CAP = 14, 14, 120
SPLITS = "even", "10% arm", "ramp in steps", "smooth ramp", "slight ramp"
METRICS = "total", "count", "conversion", "cap", "time limit", "ratio", "covariate"
ONCE, WATCHED = Settings(covariance="plug-in"), Settings(covariance="plug-in", always_valid=True)


class Scenario(NamedTuple):
    seed: tuple[int, int]
    users: int
    split: str
    is_staggered: bool
    delay: float  # Users buy nothing for this many days after they enter.
    is_heavy: bool
    metric: str
    buyers: float  # This share of the control's users would ever buy.
    effect: float

    @property
    def families(self) -> list[str]:
        entry = "staggered" if self.is_staggered else "all at once"
        others = ["late purchases"] * bool(self.delay) + ["heavy tails"] * self.is_heavy
        return ["all", self.split, entry, *others, f"metric: {self.metric}"]


class Population(NamedTuple):
    entries: Floats  # These are in days, like the purchases' times.
    arms: np.ndarray
    stages: np.ndarray
    buyers: np.ndarray  # This and the next two are of each purchase.
    times: Floats
    amounts: Floats


def users(runs: Runs) -> Findings:
    """`runs.count` is the number of scenarios."""
    drawn = [_draw(runs.seed, n, 4000 if runs.is_quick else 40_000) for n in range(runs.count)]
    families = defaultdict(list)
    for scenario, found in zip(drawn, runs.each(run, drawn, "scenarios"), strict=True):
        for family in scenario.families:
            families[family].append(found)
    yield Table("users", "By family", [_row(name, families[name]) for name in sorted(families)])
    flags = {share: runs.of(watch_the_split, share) for share in (0.5, 0.52)}
    row: Row = {
        "50/50 flagged at any of 200 looks": mean(flags[0.5]["ever"]),
        "52/48 flagged at 100,000 users": mean(flags[0.52]["last"]),
    }
    yield Table("users-shares", "The intended split", [row])


def run(scenario: Scenario) -> dict[str, Floats]:
    found = defaultdict(list)
    for number in range(RUNS):
        population = _sample(scenario, np.random.default_rng([*scenario.seed, number]))
        lift = _lift(ONCE, scenario, population, DAYS)
        held = lift.lower <= scenario.effect <= lift.upper if lift.status == "ok" else math.nan
        found["held"].append(held)
        offline = _offline_width(scenario, population) or math.nan
        found["width"].append((lift.upper - lift.lower) / offline)
        if not number:
            days = np.r_[np.geomspace(0.02, 1, LOOKS // 2), np.linspace(1.5, DAYS, LOOKS // 2)]
            lifts = (_lift(WATCHED, scenario, population, day) for day in days)
            misses = (e.lower > scenario.effect or e.upper < scenario.effect for e in lifts)
            found["missed"].append(any(misses))
    return {name: np.array(values, float) for name, values in found.items()}


def watch_the_split(share: float, rng: Generator) -> Outcome:
    sums, flags = Sums(), []
    sizes = np.diff(np.geomspace(20, 100_000, 200).round(), prepend=0).astype(int)
    for look, size in enumerate(sizes):
        times, arms, first = np.full(2, 60.0 * look), np.arange(2), rng.binomial(size, share)
        sums = sums.with_users(times, arms)
        sums = sums.plus(sums.of_rows(times, arms, np.array([[first, size - first]], float)))
        flags.append(any(of_split({"A": 0.5, "B": 0.5}, ["A", "B"], sums)))
    return {"ever": any(flags), "last": flags[-1]}


def _draw(seed: int, number: int, most_users: int) -> Scenario:
    rng = np.random.default_rng([seed, number])
    split, metric = SPLITS[number % len(SPLITS)], METRICS[number % len(METRICS)]
    return Scenario(
        (seed, number),
        round(most_users * 0.05 ** rng.random()),
        split,
        is_staggered="ramp" in split or rng.random() < 0.5,
        delay=3 * (rng.random() < 0.3),
        is_heavy=metric not in ("count", "conversion") and rng.random() < 0.4,
        metric=metric,
        buyers=0.6 * 0.05 ** rng.random(),
        effect=rng.choice([0, 0.15]),
    )


def _sample(scenario: Scenario, rng: Generator) -> Population:
    count, is_ratio = scenario.users, scenario.metric == "ratio"
    entries = np.sort(rng.random(count)) * (DAYS if scenario.is_staggered else 1e-4)
    stages = np.zeros(count, int)
    shares = np.full(count, 0.1 if scenario.split == "10% arm" else 0.5)
    if scenario.split == "ramp in steps":
        stages = np.searchsorted(np.sort(rng.uniform(1, DAYS - 4, 2)), entries)
        shares = np.array([0.05, 0.2, 0.5])[stages]
    elif scenario.split == "slight ramp":  # It is of one to five standard errors, so hard to find.
        stages = (entries > rng.uniform(4, DAYS - 4)).astype(int)
        shares = 0.3 + stages * rng.uniform(1, 5) * 2 * math.sqrt(0.3 * 0.7 / count)
    elif scenario.split == "smooth ramp":
        stages, shares = entries.astype(int), 0.05 + 0.45 * entries / DAYS
    arms, keenness = (rng.random(count) < shares).astype(np.int64), rng.random(count)
    rates, spending = rng.gamma(1.5, 0.15, count), rng.lognormal(0, 0.4, count)
    parts = []
    for first, days, effect in (scenario.delay, DAYS, scenario.effect), (-BEFORE, BEFORE, 0):
        would_buy = keenness < scenario.buyers * (1 + effect * arms * (not is_ratio))
        buyers = np.repeat(np.arange(count), rng.poisson(rates * days * would_buy))
        amounts = (
            rng.lognormal(3, 1.5 if scenario.is_heavy else 0.5, len(buyers)) * spending[buyers]
        )
        times = entries[buyers] + first + days * rng.random(len(buyers))
        parts.append((buyers, times, amounts * (1 + effect * arms[buyers] * is_ratio)))
    return Population(entries, arms, stages, *map(np.concatenate, zip(*parts, strict=True)))


def _totals(scenario: Scenario, population: Population, day: float) -> Floats:
    """For each user who has entered by `day`: the total, its denominator, and both from before."""
    entries, _, _, buyers, times, amounts = population
    since, metric = times - entries[buyers], scenario.metric
    amounts = np.ones(len(buyers)) if metric in ("count", "conversion") else amounts
    counts = (since >= 0) & (times <= day) & (since < (5 if metric == "time limit" else math.inf))
    columns = amounts * counts, counts, amounts * (since < 0), since < 0
    totals = np.array([np.bincount(buyers, each, len(entries)) for each in columns], float).T
    totals[:, 0] = np.minimum(totals[:, 0], {"conversion": 1, "cap": CAP}.get(metric, math.inf))
    return totals[: np.searchsorted(entries, day)]


def _lift(settings: Settings, scenario: Scenario, population: Population, day: float) -> Interval:
    totals = _totals(scenario, population, day)
    times, arms = 86_400 * population.entries[: len(totals)], population.arms[: len(totals)]
    if len(set(arms[:1000].tolist())) < 2:
        return Interval("warming_up", *[math.nan] * 4)
    variables = Variables(scenario.metric == "ratio", scenario.metric == "covariate")
    rows = variables.of_rows(np.ones(len(totals)), totals)
    rows[units.USERS] = 1
    sums = Sums().with_users(times, arms).of_rows(times, arms, rows)
    return units.result_of(settings, sums, variables).lift([1])[0]


def _offline_width(scenario: Scenario, population: Population) -> float:
    """The delta method's width for the lift, given the true stages: days, in a smooth ramp."""
    y, e, x, _ = _totals(scenario, population, DAYS).T
    e = e if scenario.metric == "ratio" else np.ones(len(y))
    cells = 2 * population.stages + population.arms
    size = 2 * population.stages[-1] + 2

    def by_cell(values: Floats | None) -> Floats:
        return np.bincount(cells, values, size).astype(float)

    with np.errstate(all="ignore"):
        if scenario.metric == "covariate":
            within = x - (by_cell(x) / by_cell(None))[cells]
            y = y - np.nan_to_num(within @ y / (within @ within)) * (x - x.mean())
        means = by_cell(y) / by_cell(e)
        variances = by_cell((y - means[cells] * e) ** 2) / by_cell(e) ** 2
        weights = 1 / (1 / (by_cell(None) * (by_cell(e) > 0))).reshape(-1, 2).sum(axis=1)
        before, after = weights @ np.nan_to_num(means).reshape(-1, 2)
        spreads = weights**2 @ np.nan_to_num(variances).reshape(-1, 2)
        return float(2 * 1.96 * np.sqrt(spreads[1] + spreads[0] * (after / before) ** 2) / before)


def _row(name: str, group: list[dict[str, Floats]]) -> Row:
    held, widths, missed = (np.array([e[each] for e in group]) for each in group[0])
    return {
        "Family": name,
        "Scenarios": len(group),
        "Lift covers": mean(held),
        "ok": mean(~np.isnan(held)),
        "Width / offline": f"{np.median(widths[np.isfinite(widths)]):.2f}"
        if np.isfinite(widths).any()
        else "",
        "Missed at any look": mean(missed),
    }
