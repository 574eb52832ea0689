"""The verdict on all of a model's rows, from its always-valid lifts."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from core import cells, lifts
from core.arrays import Floats
from core.confidence import Confidence
from core.gates.question import Finding, Question, Verdict, together
from core.intervals import Interval
from core.result import Result


def of_all_rows(
    result: Result, question: Question, maps: list[Floats], rows: list[float], names: Sequence[str]
) -> Finding:
    """`maps`, `rows` and `names` are for the reference and then each level."""
    if rows[0] < 0.5:
        return Finding("no_data", f"The reference, {names[0]}, has no rows.")
    present, watched = _watched(result, rows)
    found = _against_margin(watched, question, maps) if present else []
    if any(found[j - 1].status in ("drifting", "separated") for j in present):
        found = _of_arms_alone(watched, question, maps) or found
    findings = []
    for j in present:
        status, _, _, lower, upper = found[j - 1]
        worst, best = sorted((question.sign * lower, question.sign * upper), reverse=True)
        verdict: Verdict = "fail" if best > 0 else "pass" if worst < 0 else "undecided"
        why = "" if status == "ok" else f": its lift is {status}"
        findings.append(question.finding(verdict, names[j], names[0], why))
    return together(findings, names[0])


def growth_needed(
    result: Result, question: Question, maps: list[Floats], rows: list[float]
) -> float:
    """How many times as many rows would bring a verdict, if each lift stayed as it is.

    It is NaN if a lift is withheld, and may be infinite.
    """
    present, watched = _watched(result, rows)
    found, to_fail, to_pass = _against_margin(watched, question, maps), list[float](), list[float]()

    def critical(growth: float) -> float:
        confidence = Confidence(watched._settings, round(growth * result.n), False)
        return confidence.figures("ok", 0, 1, math.inf)[4]

    for lift in (found[j - 1] for j in present):
        if lift.status != "ok":
            return math.nan
        reach, growth = (lift.upper if lift.estimate < 0 else lift.lower) - lift.estimate, 1.0
        ratio = min(1e9, (reach / lift.estimate) ** 2 if lift.estimate else math.inf)
        for _ in range(10):
            growth = math.sqrt(growth * max(1, ratio * (critical(growth) / critical(1)) ** 2))
        (to_fail if question.sign * lift.estimate > 0 else to_pass).append(growth)
    return min(to_fail) if to_fail else max(to_pass, default=math.nan)


def _watched(result: Result, rows: list[float]) -> tuple[list[int], Result]:
    """The levels that have rows, and intervals that hold for all of them at all times."""
    present = [j for j, count in enumerate(rows) if j and count >= 0.5]
    level = 1 - (1 - result.level) / max(1, len(present))
    settings = replace(result._settings, always_valid=True, level=level)
    return present, Result(settings, result.n, result._reading, None)


def _against_margin(result: Result, question: Question, maps: list[Floats]) -> list[Interval]:
    """For each level, an interval that holds zero if the level may be just at the margin."""
    margin, found = question.sign * question.margin, []
    for level, lift in enumerate(result._lifts(maps), 1):
        if lift.status == "no_baseline" and result._settings.loss in ("linear", "quantile"):
            # The ratio has no bounds, but the difference from the margin has.
            means = lifts.means_of(result._settings.loss, result._reading, maps) or []
            before, after = means[0], means[level]
            ratio = 1 + margin * math.copysign(1, before.value)
            found.append(result.contrast(after.gradient - ratio * before.gradient))
        else:
            status, estimate, std_error, lower, upper = lift
            found.append(
                Interval(status, estimate - margin, std_error, lower - margin, upper - margin)
            )
    return found


def _of_arms_alone(result: Result, question: Question, maps: list[Floats]) -> list[Interval] | None:
    """An arm that breaks can defeat a fit with numeric features. Random arms need no such fit."""
    table, settings = result._reading.table, replace(result._settings, period=None)
    arms = [int(np.argmax(each[:, 0] - maps[0][:, 0])) for each in maps[1:]]
    if not (table and table.share > 0.99 and all(table.mixed[j] for j in arms)):
        return None
    if not (reading := cells.read(settings, table.only(arms))):
        return None
    own = lifts.maps_of(range(1, len(maps)), reading)
    return _against_margin(Result(settings, result.n, reading, None), question, own)
