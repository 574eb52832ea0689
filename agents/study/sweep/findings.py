"""The sweep's tables. Each scenario counts the same, however many runs and columns it has."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from core.arrays import Floats
from streamci.study.figures import Figure, ratio
from streamci.study.report import Findings, Row, Table
from streamci.study.runs import Runs
from streamci.study.sweep import scenarios, trials
from streamci.study.sweep.trials import Trials

QUICK_ROWS = 30_000
ENOUGH_EVENTS, OFFLINE_COVERAGE = 50, 0.93
WORST = 8  # scenarios in each list

Group = Sequence[Trials]


def sweep(runs: Runs) -> Findings:
    """`runs.count` is the number of scenarios."""
    most_rows = QUICK_ROWS if runs.is_quick else scenarios.MOST_ROWS
    drawn = [scenarios.draw(runs.seed, number, most_rows) for number in range(runs.count)]
    yield from tables(runs.each(trials.run, drawn, "scenarios"))


def tables(done: Group) -> Findings:
    families = defaultdict(list)
    for each in done:
        for way, family in each.scenario.families.items():
            families[f"{way}: {family}"].append(each)
    groups = {"all": done} | dict(sorted(families.items()))
    rows = [_measures(name, group) for name, group in groups.items()]
    yield Table("sweep", "By family", rows)

    answerable = [each for each in done if is_answerable(each)]
    lists: list[tuple[str, Group, Callable[[Group], float]]] = [
        ("coverage", done, lambda one: -_surprise(one[0])),
        ("distance", done, lambda one: -farthest(one)),
        ("share ok", answerable, lambda one: share_ok(one).value),
        ("error", answerable, lambda one: -np.nan_to_num(error_ratio(one).value)),
    ]
    for name, group, badness in lists:
        worst = sorted(([each] for each in group), key=badness)[:WORST]
        rows = [_briefly(one) for one in worst]
        if rows:
            yield Table(f"sweep-{name.replace(' ', '-')}", f"The worst by {name}", rows)


def _measures(name: str, group: Group) -> Row:
    answerable = [each for each in group if is_answerable(each)]
    return {
        "Family": name,
        "Scenarios": len(group),
        "Coverage": coverage([each for each in group if not each.scenario.always_valid]),
        "ok": share_ok(group),
        "always_valid, whole path": coverage([e for e in group if e.scenario.always_valid]),
        "Farthest": f"{farthest(group):.1f}",
        "Answerable": len(answerable),
        "ok of those": share_ok(answerable),
        "Error / offline": error_ratio(answerable),
    }


def _briefly(one: Group) -> Row:
    figures = {
        "Coverage": _sum(one[0].held) / max(1, _sum(~np.isnan(one[0].held))),
        "ok": one[0].ok.mean(),
        "Farthest": farthest(one),
        "Error / offline": error_ratio(one).value,
    }
    shown = {name: f"{value:.2f}" for name, value in figures.items()}
    return {"Scenario": str(one[0].scenario), "Runs": len(one[0].ok), **shown}


def coverage(group: Group) -> Figure:
    return _pooled(group, lambda each: each.held, lambda each: ~np.isnan(each.held))


def share_ok(group: Group) -> Figure:
    return _pooled(group, lambda each: each.ok, lambda each: np.ones_like(each.ok))


def farthest(group: Group) -> float:
    return max((float(np.nan_to_num(each.distance).max()) for each in group), default=0)


def error_ratio(group: Group) -> Figure:
    """Our mean absolute error over the offline fit's, where both give one."""
    return _pooled(
        group,
        lambda each: abs(each.error),
        lambda each: abs(each.offline_error) * ~np.isnan(each.error),
    )


def is_answerable(each: Trials) -> bool:
    """Whether the rows are steady, with enough events, and the offline intervals hold."""
    covered = (abs(each.offline_error) < 1.96).mean() >= OFFLINE_COVERAGE
    return bool(each.scenario.is_steady and covered and each.events.mean() >= ENOUGH_EVENTS)


def _surprise(each: Trials) -> float:
    """How far the misses exceed one in twenty, in binomial standard errors."""
    given = _sum(~np.isnan(each.held))
    return (0.95 * given - _sum(each.held)) / float(np.sqrt(0.95 * 0.05 * max(1, given)))


def _pooled(
    group: Group, above: Callable[[Trials], Floats], below: Callable[[Trials], np.ndarray]
) -> Figure:
    sums = [[_sum(part(each)) / each.ok.size for each in group] for part in (above, below)]
    return ratio(np.array(sums[0]), np.array(sums[1]))


def _sum(values: np.ndarray) -> float:
    return float(np.nansum(values))
