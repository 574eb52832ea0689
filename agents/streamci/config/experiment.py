"""One [[experiment]] table. Its assignments and each of its metrics are read as a model is."""

import json
import math
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from core import Settings
from core.durations import seconds_in
from core.settings import REPORTING
from core.units import Variables
from streamci import limits
from streamci.config.model import ModelConfig, refuse_unknown

VARIANT = "variant"  # This is the name of each metric's feature.
STAGE = "/units"  # The per-user stage reads its topic under this name, which no model can have.
_AS_A_MODELS = {"unit": "cluster", "sum": "target", "per": "exposure"}
# A metric has the experiment's value of these, unless it has its own.
_DEFAULTS = "topic", "unit", "time", "id", "each", "text", "start", *REPORTING
_OF_THE_WHOLE = "control", "shares", "lateness", "expire_after"
_OF_AN_EXPERIMENT = "name", "where", "key", "variant", "metric", *_DEFAULTS, *_OF_THE_WHOLE
_OF_A_METRIC = "name", "where", "sum", "per", "cap", "within", "before", "gate", *_DEFAULTS


@dataclass(frozen=True, kw_only=True, eq=False)
class Stream(ModelConfig):
    """An experiment's assignments, under its name, or one of its metrics, as EXPERIMENT/METRIC."""

    table: str
    """The settings as they were given, in JSON."""
    variant: str | None = None
    """The arm that an assignment shows its user. A metric has none."""
    id: str | None = None
    """An event is dropped if its user has had one with the same id."""
    cap: float | None = None
    """The most that one user counts for."""
    within: str | None = None
    """For how long from a user's first assignment their events count."""
    before: str | None = None
    """The user's total over so long before that assignment is a covariate."""
    lateness: str = "24h"
    """For how long an event is kept for an assignment, or for a repeat, that comes after it."""

    def _check_together(self) -> None:
        for name in "within", "before", "lateness":
            text = getattr(self, name)
            if text is not None and not 1 <= (seconds_in(text) or 0) < 1e10:
                raise ValueError(f'{name} must be a length of time, like "7d", not {text!r}')
        if not (self.cap is None or (type(self.cap) in (int, float) and 0 < self.cap < math.inf)):
            raise ValueError(f"cap must be a number above 0, not {self.cap!r}")
        for name in "variant", "id":
            if not isinstance(text := getattr(self, name), str | None) or text == "":
                raise ValueError(f"{name} must be a field or an expression, not {text!r}")
        _ = self.question  # This raises if the gate is wrong.

    @cached_property
    def definition(self) -> str:
        return self.table

    @property
    def experiment(self) -> str:
        return self.name.partition("/")[0]

    @property
    def metric(self) -> str:
        return self.name.partition("/")[2]

    @property
    def variables(self) -> Variables:
        return Variables(bool(self.exposure), bool(self.before))

    @property
    def row_time(self) -> str:
        return self.time or "_timestamp"

    def reworded(self, text: str) -> str:
        return _reworded(text)


def read_experiment(table: dict[str, Any]) -> list[Stream]:
    """The experiment's streams: first its assignments, and then its metrics."""
    refuse_unknown(table, _OF_AN_EXPERIMENT)
    _check_given(table, "name", "topic", "unit", "variant")
    metrics = table.get("metric")
    if not (metrics and isinstance(metrics, list) and all(type(each) is dict for each in metrics)):
        raise ValueError("give it a metric, under [[experiment.metric]]")
    if len(metrics) > limits.METRICS:
        raise ValueError(f"it may have {limits.METRICS} metrics, and has {len(metrics)}")
    # A repeated assignment changes nothing, so its id is not needed.
    streams = [stream_of({name: table[name] for name in table.keys() - {"metric", "id"}})]
    shared = {name: table[name] for name in table.keys() & {*_DEFAULTS, *_OF_THE_WHOLE}}
    for number, metric in enumerate(metrics, 1):
        try:
            refuse_unknown(metric, _OF_A_METRIC)
            _check_given(metric, "name", "sum")
            streams.append(
                stream_of(shared | metric | {"name": f"{table['name']}/{metric['name']}"})
            )
        except ValueError as error:
            raise ValueError(f"in [[experiment.metric]] {number}, {error}") from None
    return streams


def stream_of(table: dict[str, Any]) -> Stream:
    given = {_AS_A_MODELS.get(name, name): value for name, value in table.items()}
    for name in "target", "exposure":
        if type(given.get(name)) in (int, float):
            given[name] = str(given[name])
    for name in given.keys() & {"id", "each"}:  # An empty one turns off the experiment's.
        given[name] = given[name] if given[name] != "" else None
    if not isinstance(control := given.pop("control", ""), str | int):
        raise ValueError(f"control must be the name of a variant, not {control!r}")
    # A variant that is true, false or a number in the events has that as its text.
    control = control if isinstance(control, str) else json.dumps(control)
    given.setdefault("target", "0")
    reporting: dict[str, Any] = {name: given.pop(name) for name in given.keys() & REPORTING}
    reporting.setdefault("always_valid", True)
    try:
        return Stream(
            **given,
            table=json.dumps(table, separators=(",", ":"), sort_keys=True, default=str),
            lift=VARIANT,
            reference={VARIANT: control} if control else {},
            settings=Settings(**reporting, covariance="plug-in"),
        )
    except ValueError as error:
        raise ValueError(_reworded(str(error))) from None


def _check_given(table: dict[str, Any], *names: str) -> None:
    for name in names:
        if name not in table:
            raise ValueError(f"give its {name}")
    if not (isinstance(name := table["name"], str) and name and "/" not in name):
        raise ValueError(f"name must be text with no / in it, not {name!r}")


def _reworded(text: str) -> str:
    ours = {theirs: own for own, theirs in _AS_A_MODELS.items()}
    return re.sub(r"^(in )?(\w+)", lambda at: (at[1] or "") + ours.get(at[2], at[2]), text)
