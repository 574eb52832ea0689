"""The update of a key that is an experiment's metric: its result, its checks and its gate."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

from core import Result, gates, units
from core.gates import Finding
from core.intervals import withheld
from core.units import SEVERAL, USERS, Sums
from streamci import limits
from streamci.block.messages import shown
from streamci.config import VARIANT, Stream
from streamci.keys import warnings
from streamci.keys.entries import entries, entry
from streamci.keys.features import REFERENCE, Features
from streamci.keys.state import KeyState
from streamci.keys.users import Users
from streamci.mapping.levels import is_named_like_a_control, likeliest_control

_MOST_UNASSIGNED = 0.99  # With a larger share of a metric's events, its unit is in doubt.


def add_result(
    update: dict[str, Any], state: KeyState, is_split: bool
) -> tuple[Features, Result] | None:
    users, metric = state.users, state.mapped_by
    assert users and isinstance(metric, Stream)
    checks = [each.checks for each in users.senders.values()]
    events, assigned = sum(e.events for e in checks), sum(e.assigned for e in checks)
    update["unassigned"] = 1 - assigned / events if events else None
    update["late"] = sum(each.late + each.checks.late for each in users.senders.values())
    if users.is_damaged or is_split:
        update["status"] = "damaged" if users.is_damaged else "split"
        return None
    counts = dict(zip(users.variants, users.sums.cells[:, :, USERS].sum(axis=0), strict=True))
    counts = {name: round(count) for name, count in sorted(counts.items()) if count > 0.5}
    if not counts:
        update["warnings"] = [{"code": c, "text": t} for c, t in _of_events(update, users, metric)]
        return None
    control = state.config.reference.get(VARIANT) or likeliest_control(counts)
    counts = {control: 0} | counts
    features, places = _features(tuple(counts)), {name: j for j, name in enumerate(counts)}
    sums = users.sums.with_arms([places.get(each, -1) for each in users.variants], len(places))
    result = units.result_of(state.config.settings, sums, metric.variables)
    names = list(features.coefficients)[1:]
    lifts = result.lift(range(1, len(counts))) if result.status != "warming_up" else None
    update["n"], update["status"] = sum(counts.values()), result.status
    update["coefficients"] = entries(features.coefficients, result._figures)
    update["lift"] = [
        entry(name, (*lift, lift.p_value))
        for name, lift in zip(names, lifts or [withheld("warming_up")] * len(names), strict=True)
    ]
    update["arms"] = [{"level": name, "n": count} for name, count in counts.items()]
    update["reference"] = features.reference_levels
    found = *_of_arms(state, features, counts, sums), *_of_events(update, users, metric)
    update["warnings"] = [{"code": code, "text": text} for code, text in found]
    return features, result


def gate_of(state: KeyState, update: dict[str, Any], features: Features, result: Result) -> Finding:
    question = state.config.question
    assert question
    counts, maps = [each["n"] for each in update["arms"]], features.maps(VARIANT)
    names = [f"{VARIANT}[{each['level']}]" for each in update["arms"]]
    finding = gates.of_all_rows(result, question, maps, counts, names)
    if finding.verdict != "undecided":
        return finding
    if math.isnan(growth := gates.growth_needed(result, question, maps, counts)):
        return finding
    more = float(f"{max(1, (growth - 1) * update['n']):.2g}")
    needed = f"about {more:,.0f} more users" if growth < 100 else "over 100 times as many users"
    return finding._replace(reason=f"{finding.reason} At this lift, a verdict needs {needed}.")


def of_split(
    shares: dict[str, float], variants: list[str], sums: Sums
) -> Iterator[tuple[str, str]]:
    """After a ramp-up, the intended shares are those of the last stage."""
    users = sums.cells[:, :, USERS]
    first = units.stages_of(users)[-1]
    counts = dict(zip(variants, users[first:].sum(axis=0), strict=True))
    return warnings.of_shares(shares, counts, "users" + " since the split last moved" * (first > 0))


@lru_cache(maxsize=256)
def _features(variants: tuple[str, ...]) -> Features:
    """The columns of a model of these variants, the first of which is the control."""
    levels = {name: REFERENCE + place for place, name in enumerate(variants)}
    return Features(True, False, [VARIANT], {VARIANT: variants[0]}, {VARIANT: levels})


def _of_arms(
    state: KeyState, features: Features, counts: dict[str, int], sums: Sums
) -> Iterator[tuple[str, str]]:
    if shares := state.config.shares:
        yield from of_split(shares, list(counts), sums)
    several, total = sums.cells[:, :, SEVERAL].sum(), sum(counts.values())
    if several > max(1, warnings.MOST_IN_SEVERAL * total):
        what = f"{several:,.0f} of {total:,} users ({several / total:.1%}) have had several"
        why = "Each counts in their first, so the effect looks too small."
        yield "several_arms", f"{what} variants. {why}"
    if state.users and len(state.users.variants) == limits.VARIANTS:
        what = f"It has {limits.VARIANTS} variants, and any further ones are left out."
        yield "doubtful_levels", f"{what} Is its variant an ID?"
    control = features.references[VARIANT]
    if not (state.config.reference or is_named_like_a_control(control)) and len(counts) > 1:
        what = f"No variant is named like a control, so {shown(control)} is taken for it."
        yield "doubtful_levels", f"{what} Name the right one in control."
    rows = {VARIANT: {name: float(count) for name, count in counts.items()}}
    for text in *warnings.lookalikes(features), *warnings.of_references(features.references, rows):
        yield "doubtful_levels", text


def _of_events(update: dict[str, Any], users: Users, metric: Stream) -> Iterator[tuple[str, str]]:
    checks = [each.checks for each in users.senders.values()]
    events, late_events = sum(e.events for e in checks), sum(e.late for e in checks)
    yield from (("rows_refused", text) for text in users.warnings)
    for what, late, used in (
        ("this key's assignments", update["late"] - late_events, update["n"]),
        ("the metric's events", late_events, events),
    ):
        if late > warnings.MOST_REFUSED * (late + used):
            share = f"{late / (late + used):.0%} of {what}"
            cause = f"that they came over {metric.lateness} late: raise lateness"
            yield "rows_refused", warnings.refused_text(share, cause)
    if min(events, update["n"]) >= 20 and (strangers := update["unassigned"]) > _MOST_UNASSIGNED:
        what = f"{strangers:.1%} of {events:,} events are of users who were never assigned."
        yield "never_assigned", f"{what} Check that unit is the same id in both topics."
    name, count = max((e.busiest for e in checks), key=lambda each: each[1], default=("", 0))
    if count > warnings.DOMINANT * (total := sum(each.all_events for each in checks)):
        has = f"has about {round(count / max(count, total), 1):.0%} of the events"
        remedy = "If it is a placeholder, leave it out with where."
        yield "dominant_cluster", f"The user {shown(name)} {has}. {remedy}"
