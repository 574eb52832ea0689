"""The interval update that a key's state gives. NaN in it becomes null in JSON."""

import math
from datetime import datetime, timedelta
from typing import Any

from core import Interval, Iterates, Model, Result, Settings
from core.intervals import withheld
from core.settings import REPORTING
from streamci.keys import experiments, outdated
from streamci.keys.advice import advice_for
from streamci.keys.entries import entries, entry
from streamci.keys.features import Features
from streamci.keys.gates import Outlook, gate_of
from streamci.keys.references import rebased, rows_by_level
from streamci.keys.state import KeyState
from streamci.keys.warnings import warnings_of

SCHEMA = 1
_EPOCH = datetime(1970, 1, 1)
Update = dict[str, Any]


def report(
    state: KeyState,
    partition: int | None = None,
    split: bool = False,
    outlook: Outlook | None = None,
) -> Update:
    """With no partition, as for a file, there is no source."""
    estimator, features = state.estimator, state.features
    settings = state.config.settings
    if estimator and estimator._settings.as_json != settings.as_json:
        settings = _reporting_settings(estimator, settings)
    iterates = isinstance(estimator, Iterates)
    update: Update = {
        "schema": SCHEMA,
        "key": state.key,
        "model": state.config.name,
        "status": "damaged" if state.damage else "warming_up" if state.exists else "deleted",
        "n": estimator.n if estimator else 0,
        "level": settings.level,
        "always_valid": settings.always_valid,
        "loss": None if iterates else settings.loss,
        "method": "iterates" if iterates else settings.method,
        "covariance": settings.covariance,
        "coefficients": [],
        "warnings": [],
        "run": state.history.run,
    }
    if times := state.times:
        update["time"] = dict(zip(("first", "last"), map(_as_iso, times), strict=True))
    if settings.period:
        update["period"] = settings.period
    if settings.quantile:
        update["quantile"] = settings.quantile
    if settings.half_life:
        update["half_life"] = settings.half_life
    if settings.window:
        update["window"] = settings.window
    if settings.forgets_by_time and isinstance(estimator, Model):
        update["late"], update["early"] = estimator.late, estimator.early
    found = None
    if estimator and features and split:
        update["status"], blank = "split", withheld("split")
        update["coefficients"] = [_entry(name, blank) for name in features.coefficients]
    elif estimator and features:
        _add_result(update, state, settings, *(found := rebased(state)))
    elif state.users:
        found = experiments.add_result(update, state, split)
    if state.config.gate:
        update |= {
            "worse": state.config.gate["worse"],
            "margin": state.config.gate.get("margin", 0),
        }
        update["gate"] = gate_of(state, update, found, outlook or Outlook())._asdict()
    source = {"partition": partition, "offset": state.offset}
    update["source"] = None if partition is None else source
    if update["status"] != "ok" and (advice := advice_for(update["status"], update)):
        update["advice"] = advice
    return update


def _as_iso(seconds: float) -> str:
    return f"{(_EPOCH + timedelta(0, max(seconds, -6e10))).isoformat('T', 'milliseconds')}Z"


def _reporting_settings(estimator: Model | Iterates, wanted: Settings) -> Settings:
    for name in REPORTING:
        if getattr(estimator.settings, name) != getattr(wanted, name):
            try:
                estimator.report_with(**{name: getattr(wanted, name)})
            except ValueError:  # it does not go with what the key started with, as the update shows
                continue
    return estimator.settings


def _add_result(
    update: Update, state: KeyState, settings: Settings, features: Features, result: Result
) -> None:
    positions, config, figures = features.coefficients, state.config, result._figures
    update["status"] = result.status
    update["coefficients"] = entries(positions, figures)
    if features.cluster:
        widening = result._widenings
        for each, j in zip(update["coefficients"], positions.values(), strict=True):
            each["widening"] = widening[j]
    rows = rows_by_level(state) if config.lift or config.reference else {}
    if config.lift:
        update["lift"] = _lifts(result, features, config.lift)
        if counts := rows.get(config.lift):
            levels = features.reference_levels[config.lift], *features.levels_of(config.lift)
            update["arms"] = [{"level": e, "n": round(counts.get(e, 0))} for e in levels]
    for code, text in warnings_of(state, features, rows, result._reading.table):
        update["warnings"].append({"code": code, "text": text})
    if features.reference_levels:
        update["reference"] = features.reference_levels
    if config.contrasts:
        update["contrasts"] = [
            _entry(name, _contrast(result, features, mix)) for name, mix in config.contrasts.items()
        ]
    if config.region:
        update["region"] = _region(result, positions, config.region)
    if settings.stop:
        met = result.stopped_at is not None
        update["stop"] = {
            "rule": settings.stop,
            "met": met,
            "n": result.stopped_at,
            "frozen": met and settings.freeze,
        }


def _entry(name: str, interval: Interval) -> dict[str, Any]:
    return entry(name, (*interval, interval.p_value))


def _lifts(result: Result, features: Features, category: str) -> list[dict[str, Any]]:
    if not isinstance(features.columns.get(category), dict):
        return [_entry(category, withheld("unavailable"))]
    names = [f"{category}[{level}]" for level in features.levels_of(category)]
    try:
        lifts = result._lifts(features.maps(category))
    except ValueError:  # the key started with other settings
        lifts = (withheld("unavailable"),) * len(names)
    return list(map(_entry, names, lifts))


def _contrast(result: Result, features: Features, mix: dict[str, float]) -> Interval:
    # A reference level's coefficient is zero by definition.
    zeros = {f"{name}[{level}]" for name, level in features.reference_levels.items()}
    zeros -= features.coefficients.keys()
    weights = [0.0] * len(features.coefficients)
    try:
        for name in mix.keys() - zeros:
            weights[features.coefficients[name]] = mix[name]
        return result.contrast(weights)
    except (KeyError, ValueError):  # the key lacks a coefficient, or started as diagonal
        return withheld("unavailable")


def _region(result: Result, positions: dict[str, int], point: dict[str, float]) -> dict[str, Any]:
    try:
        region = result.region([positions[name] for name in point])
        status, volume, inside = region.status, region.volume, region.contains([*point.values()])
    except (KeyError, ValueError):
        status, volume, inside = "unavailable", math.nan, None
    return {"status": status, "point": point, "contains": inside, "volume": volume}


def outdated_settings(state: KeyState) -> list[str]:
    """The fitting settings that the key started with and the config no longer has."""
    if state.estimator is None or state.features is None:
        return []
    reported = rebased(state)[0] if state.config.reference else state.features
    return [each.name for each in outdated.differences(state, reported)]
