"""The sweep of moving baselines: an arm's effect and lift, beside the offline intervals."""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from core import Model
from core.arrays import Floats
from streamci.study.figures import Figure, ratio
from streamci.study.report import Findings, Row, Table
from streamci.study.runs import Runs
from streamci.study.sweep import moving_streams
from streamci.study.sweep.moving_streams import Scenario, Stream

RUNS, QUICK_ROWS, MOST_ROWS = 4, 10_000, 90_000
COVERS = 0.92  # An offline interval counts if it holds this often, among scenarios of its sort.


class Trials(NamedTuple):
    """Each has a number for each run, or NaN where an interval is withheld."""

    scenario: Scenario
    effect_held: Floats
    lift_held: Floats
    width: Floats
    is_significant: Floats
    is_warned: Floats
    offline: Floats  # For each offline interval, this has whether it held, its width and its power.


def moving(runs: Runs) -> Findings:
    """`runs.count` is the number of scenarios."""
    most_rows = QUICK_ROWS if runs.is_quick else MOST_ROWS
    drawn = [moving_streams.draw(runs.seed, number, most_rows) for number in range(runs.count)]
    done = runs.each(run, drawn, "scenarios")
    unaided = [each for each in done if each.scenario.design == "ramp, no period"]
    answered = [each for each in done if each.scenario.design != "ramp, no period"]
    families, sorts = defaultdict(list), defaultdict(list)
    for each in answered:
        sorts[_sort(each)].append(each.offline)
        for family in ("all", *each.scenario.families):
            families[family].append(each)
    best = {sort: _narrowest(np.concatenate(found)) for sort, found in sorts.items()}
    yield Table("moving", "By family", [_row(n, families[n], best) for n in sorted(families)])
    steady = [each for each in answered if each.scenario.design in ("even", "small arm")]
    silent = [(each.lift_held == 0) * (1 - each.is_warned) for each in unaided]
    withheld = [np.isnan(each.lift_held) * 1.0 for each in unaided]
    row: Row = {
        "Ramps": len(unaided),
        "ok, wrong and not warned": _pooled(silent),
        "Withheld": _pooled(withheld),
        "Steady splits that are warned": _pooled([each.is_warned for each in steady]),
    }
    yield Table("moving-shares", "With no period", [row])


def run(scenario: Scenario) -> Trials:
    runs, offline = [], []
    for number in range(RUNS):
        stream, model = moving_streams.sample(scenario, number), Model(**scenario.settings)
        is_switched = scenario.design == "switchback"
        model.update(
            stream.X, stream.y, time=stream.times, cluster=stream.turns if is_switched else None
        )
        result = model.result()
        effect, (lift,), table = result.intervals[1], result.lift([1]), result._reading.table
        is_warned = bool(table and table.moved[1] and not scenario.has_period)
        held = [
            math.nan if math.isnan(each.lower + truth) else each.lower <= truth <= each.upper
            for each, truth in ((effect, stream.effect), (lift, stream.lift))
        ]
        runs.append([*held, lift.upper - lift.lower, lift.p_value < 0.05, is_warned])
        periods = (stream.times // (3600 * scenario.hours)).astype(int)
        ways = [
            (0 * periods, None),
            (
                periods if scenario.has_period else 0 * periods,
                stream.turns if is_switched else None,
            ),
        ]
        offline.append([_offline(scenario, stream, *each) for each in ways])
    return Trials._make([scenario, *np.array(runs, float).T, np.array(offline)])


def _offline(
    scenario: Scenario, stream: Stream, strata: np.ndarray, clusters: np.ndarray | None
) -> tuple[float, float, float]:
    """The delta method's interval for the lift, with each arm weighted to the same strata.

    A mean is adjusted for the other feature by least squares.
    """
    arm, y = stream.X[:, 0].astype(int), stream.y
    counts = np.array([np.bincount(strata, arm == each) for each in (0, 1)])
    weights = counts[1 - arm, strata] / counts.sum(axis=0)[strata]
    if stream.X.shape[1] > 1 and not scenario.quantile:
        other = stream.X[:, 1] - stream.X[:, 1].mean()
        y = y - other * (other @ y) / (other @ other)
    logs, pulls = [], np.zeros(len(y))
    for level, sign in (0, -1), (1, 1):
        own = arm == level
        shares = weights[own] / weights[own].sum()
        if quantile := scenario.quantile:
            order, reach = (
                np.argsort(y[own]),
                1.96 * math.sqrt(quantile * (1 - quantile) * (shares @ shares)),
            )
            wanted = quantile - reach, quantile, quantile + reach
            low, value, high = np.interp(wanted, np.cumsum(shares[order]), y[own][order])
            scores = (y[own] > value) * (high - low) / (2 * reach)
        else:
            value, scores = shares @ y[own], y[own]
        means = np.bincount(strata[own], scores) / np.maximum(np.bincount(strata[own]), 1)
        pulls[own] = sign * shares * (scores - means[strata[own]]) / value
        logs.append(math.log(max(value, 1e-300)))
    totals = pulls if clusters is None else np.bincount(clusters, pulls)
    margin = (1.96 if clusters is None else 2.08) * math.sqrt(totals @ totals)
    lower, upper = (math.expm1(logs[1] - logs[0] + each) for each in (-margin, min(margin, 9)))
    return lower <= stream.lift <= upper, upper - lower, lower > 0 or upper < 0


def _sort(trials: Trials) -> tuple[object, ...]:
    return trials.scenario.design, trials.scenario.has_period, bool(trials.scenario.quantile)


def _narrowest(offline: Floats) -> int | None:
    """Which of the offline intervals is narrowest among those that cover."""
    covering = np.flatnonzero(offline[:, :, 0].mean(axis=0) >= COVERS).tolist()
    return min(covering, key=lambda way: np.median(offline[:, way, 1]), default=None)


def _row(name: str, group: list[Trials], best: dict[tuple[object, ...], int | None]) -> Row:
    pairs = [
        (each, each.offline[:, way]) for each in group if (way := best[_sort(each)]) is not None
    ]
    widths = [each.width / offline[:, 1] for each, offline in pairs if offline[:, 1].all()]
    widths = [each[~np.isnan(each)] for each in widths]
    with_effect = [(each, offline) for each, offline in pairs if each.scenario.effect]
    return {
        "Family": name,
        "Scenarios": len(group),
        "Effect covers": _pooled([each.effect_held for each in group]),
        "Lift covers": _pooled([each.lift_held for each in group]),
        "ok": _pooled([1.0 - np.isnan(each.lift_held) for each in group]),
        "Width / offline": f"{np.median(np.concatenate(widths)):.2f}" if widths else "",
        "Power": _pooled([each.is_significant for each, _ in with_effect]),
        "Offline power": _pooled([offline[:, 2] for _, offline in with_effect]),
    }


def _pooled(values: list[Floats]) -> Figure:
    return ratio(
        np.array([np.nansum(e) for e in values]), np.array([np.sum(~np.isnan(e)) for e in values])
    )
