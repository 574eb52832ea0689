"""One [[model]] table, and what can be wrong with it."""

import difflib
import json
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace
from datetime import date
from functools import cached_property
from typing import Any, Literal

from core import Settings, gates
from core.durations import seconds_in
from core.model import check_exposure
from streamci.block.messages import from_iso
from streamci.mapping import terms
from streamci.mapping.roles import Mapping, ReferenceRule, Text

Missing = Literal["refuse", "zero"]
OWN_FIELDS = ("x", "y", "weight", "truth", "iterate", "command")  # of an observation
ROW_FIELDS = "cluster", "exposure", "time"  # These settings name further fields of one.
ORIGINS = "events"  # In a batch that release 1.1.0 has mapped, this has each row's event.
REMARKS = "streamci"  # In a message from a topic's reader, this has its model's references.
TOPIC = re.compile(r"(?!\.\.?$)[\w.-]{1,249}", re.ASCII)
_A_FIELD = f"the name of a field other than {', '.join(OWN_FIELDS)}"
_A_START = '"earliest", "latest", or a time like "2026-01-31T12:00:00Z"'
_OF_A_TOPIC = {"where", "key", "target", "weight", "start", "each", "text", "default_reference"}
# These say nothing of how a key is fitted or reported.
_UNDEFINING = {*_OF_A_TOPIC, "keys", "expire_after", "max_keys", "settings"} - {"target"}


@dataclass(frozen=True, kw_only=True, eq=False)
class ModelConfig:
    """One [[model]] table."""

    name: str = "default"
    """The `model` label in updates and metrics; the glob if not given."""
    keys: str = "*"
    """A glob for the keys that get this model."""
    topic: str | None = None
    """An existing topic whose events become this model's rows."""
    where: str | None = None
    """The condition that an event must meet."""
    key: list[str] = field(default_factory=list)
    """What says which model an event belongs to."""
    target: str | None = None
    """What to predict."""
    weight: str | None = None
    """Each event's weight."""
    each: str | None = None
    """A list in a message, each of whose elements is an event."""
    text: Text | None = None
    """Whether an event's text is read exactly, which is the default, or as a table's cells are."""
    default_reference: ReferenceRule | None = None
    """Which level is a category's reference if none is named: the commonest, or else the first."""
    start: str | None = None
    """Where a new model starts: earliest, latest, or a time."""
    expire_after: str | None = None
    """How long a key may be idle, such as 30d."""
    max_keys: int | None = None
    """The most keys that the model may have. The rows of any further one are refused."""
    features: list[str] | None = None
    """The features, in order; those of a key's first valid row if not given."""
    missing: Missing = "refuse"
    """With zero, an absent or null feature is 0, and a new one adds a column."""
    reference: dict[str, str] = field(default_factory=dict)
    """Each category's reference level."""
    cluster: str | None = None
    """The field with each row's user, device or host, whose rows are not independent."""
    exposure: str | None = None
    """The field by which a row's expected target is multiplied: its visits, time or trials."""
    time: str | None = None
    """The field with each row's time. On a topic it is the record's timestamp if not given."""
    shares: dict[str, float] = field(default_factory=dict)
    """The intended share of each level of the `lift` category."""
    lift: str | None = None
    """A category whose levels to report as a share above or below its reference level."""
    gate: dict[str, Any] = field(default_factory=dict)
    """Which way of that category's lift is `worse`, and the `margin` by which it may be."""
    contrasts: dict[str, dict[str, float]] = field(default_factory=dict)
    """Sums of coefficients to report, each a name and a weight for each coefficient in it."""
    region: dict[str, float] = field(default_factory=dict)
    """A point, by coefficient: report those coefficients' joint region, and if it holds it."""
    settings: Settings = field(default_factory=Settings)

    def __post_init__(self) -> None:
        if isinstance(self.key, str):
            object.__setattr__(self, "key", [self.key])
        if isinstance(self.start, date):  # as TOML reads a time with no quotes
            object.__setattr__(self, "start", self.start.isoformat())
        self._check_each()
        self._check_together()
        if self.topic:
            _ = self.mapping  # This raises if an expression is wrong.

    def _check_each(self) -> None:
        names, contrasts, is_mapped = self.features, self.contrasts, self.target is not None
        is_field, a_field = (_is_text, "text") if is_mapped else (_is_field, _A_FIELD)
        for name, valid, wanted in (
            ("keys", self.keys and isinstance(self.keys, str), 'a glob, like "shop-*"'),
            ("name", self.name and isinstance(self.name, str), "text"),
            (
                "features",
                names is None or (_all(list, names, str) and len(set(names)) == len(names)),
                "a list of different names",
            ),
            ("topic", _matches(TOPIC, self.topic), "a topic's name"),
            *(
                (each, _is_text(getattr(self, each)), "text")
                for each in ("where", "target", "weight", "each")
            ),
            ("key", _all(list, self.key, str), 'a list, like ["experiment", "geo.country"]'),
            ("start", _is_text(self.start) and not math.isnan(self.start_ms), _A_START),
            (
                "expire_after",
                self.expire_after is None or (seconds_in(self.expire_after) or 0) >= 1,
                'a time of at least a second, like "90s", "12h" or "30d"',
            ),
            (
                "max_keys",
                self.max_keys is None or (type(self.max_keys) is int and self.max_keys > 0),
                "a whole number above 0",
            ),
            ("text", self.text in (None, "exact", "loose"), '"exact" or "loose"'),
            (
                "default_reference",
                self.default_reference in (None, "commonest", "first"),
                '"commonest" or "first"',
            ),
            ("missing", self.missing in ("refuse", "zero"), '"refuse" or "zero"'),
            ("reference", _all(dict, self.reference, str), 'like {origin = "JFK"}'),
            (
                "contrasts",
                _all(dict, contrasts, dict)
                and all(_numbers(mix) and any(mix.values()) for mix in contrasts.values()),
                "like {gap = {a = 1, b = -1}}",
            ),
            ("cluster", is_field(self.cluster), a_field),
            ("exposure", is_field(self.exposure), a_field),
            ("time", is_field(self.time), a_field),
            (
                "shares",
                _numbers(self.shares)
                and len(self.shares) != 1
                and min([1, *self.shares.values()]) > 0,
                "like {control = 0.5, B = 0.5}",
            ),
            ("lift", self.lift is None or isinstance(self.lift, str), "the name of a category"),
            (
                "gate",
                self.gate == {} or (isinstance(self.gate, dict) and "worse" in self.gate),
                'like {worse = "higher", margin = 0.05}',
            ),
            ("region", _numbers(self.region), "like {a = 0, b = 1}"),
        ):
            if not valid:
                raise ValueError(f"{name} must be {wanted}, not {getattr(self, name)!r}")

    def _check_together(self) -> None:
        if self.topic and not self.target:
            raise ValueError("a model on a topic needs a target")
        if self.topic and (self.keys != "*" or "/" in self.name):
            raise ValueError("a model on a topic has no keys glob, and no / in its name")
        names = self.features
        if names is not None or self.topic:
            names = [*(names or ()), *terms.factors(names or ())]
        if self.settings.diagonal and (self.contrasts or self.region):
            raise ValueError("contrasts and region need the full matrix, not diagonal = true")
        if self.settings.covariance == "random-scaling" and self.region:
            raise ValueError("covariance='random-scaling' has no critical value for a region")
        if names is not None and (unknown := self.reference.keys() - set(names)):
            raise ValueError(f"reference names {min(unknown)!r}, which is not in features")
        if self.lift and names is not None and self.lift not in names:
            raise ValueError(f"lift names {self.lift!r}, which is not in features")
        if self.lift and not (self.settings.intercept and self.settings.method == "newton"):
            raise ValueError("lift needs an intercept and method='newton'")
        if self.shares and not self.lift:
            raise ValueError("shares needs lift, which names the category that they are of")
        if (name := self.settings.timed_by) and not (self.time or self.topic):
            raise ValueError(f"a {name} that is a length of time needs time, which names a field")
        if self.question:
            gates.check(self.settings)
            if not self.lift:
                raise ValueError("a gate needs lift, which names the category that it compares")
        if self.exposure:
            check_exposure(self.settings)
        if self.cluster and self.settings.covariance == "batch-means":
            object.__setattr__(self, "settings", replace(self.settings, covariance="cluster"))
        if bool(self.cluster) != (self.settings.covariance == "cluster"):
            raise ValueError("cluster, which names the ids, goes with covariance='cluster' alone")

    @cached_property
    def mapping(self) -> Mapping:
        return Mapping.of(self.mapped)

    @cached_property
    def mapped(self) -> dict[str, Any]:
        """The settings of its mapping, as they are stored."""
        found = {name: getattr(self, name, None) for name in Mapping.SETTINGS}
        return {name: e for name, e in found.items() if e or name not in Mapping.OPTIONAL}

    def reworded(self, text: str) -> str:
        """A text that names its settings, in the words of its own kind of table."""
        return text

    @cached_property
    def definition(self) -> str:
        """All that a worker needs to fit and report its keys, as the JSON of a table."""
        own = {e.name: getattr(self, e.name) for e in fields(self) if e.name not in _UNDEFINING}
        plain = vars(ModelConfig()) | Settings().as_dict | {"name": None}
        table = {
            n: value for n, value in (own | self.settings.as_dict).items() if value != plain[n]
        }
        return json.dumps(table, separators=(",", ":"))

    @cached_property
    def question(self) -> gates.Question | None:
        refuse_unknown(self.gate, ("worse", "margin"))
        return gates.Question(**self.gate) if self.gate else None

    @cached_property
    def interactions(self) -> list[str]:
        return [text for text in self.features or () if terms.factors([text]) != [text]]

    @property
    def start_ms(self) -> float:
        """The start as Kafka takes it: a time in milliseconds, or -2 (earliest) or -1 (latest)."""
        start = self.start or "earliest"
        return {"earliest": -2, "latest": -1}.get(start) or max(from_iso(start) * 1000, 0)

    @property
    def idle_seconds(self) -> float:
        return seconds_in(self.expire_after) or math.inf

    @property
    def row_time(self) -> str | None:
        """What gives each row's time, if its key needs that."""
        return self.time or ("_timestamp" if self.settings.timed_by else None)

    def field_of(self, setting: str) -> str | None:
        """Where an observation has the cluster, the exposure or the time."""
        name: str | None = self.row_time if setting == "time" else getattr(self, setting)
        return setting if name and self.target else name


def _is_text(value: object) -> bool:
    return value is None or (isinstance(value, str) and bool(value.strip()))


def _matches(pattern: re.Pattern[str], value: object) -> bool:
    return value is None or (isinstance(value, str) and bool(pattern.fullmatch(value)))


def _is_field(name: object) -> bool:
    return name is None or (isinstance(name, str) and name not in ("", *OWN_FIELDS))


def _all(container: type, values: Any, kind: type | tuple[type, ...]) -> bool:
    items = values.values() if isinstance(values, dict) else values
    return isinstance(values, container) and all(isinstance(item, kind) for item in items)


def _numbers(values: Any) -> bool:
    return _all(dict, values, (int, float)) and all(map(math.isfinite, values.values()))


def read_model(table: dict[str, Any], **more: Any) -> ModelConfig:
    own = {each.name for each in fields(ModelConfig)} - {"settings"}
    if isinstance(table.get("start"), list | tuple):  # It is asgd's first iterate, and no time.
        own.remove("start")
    refuse_unknown(table, own | Settings().as_dict.keys())
    settings = Settings(**{name: table[name] for name in table.keys() - own})
    given = {name: table[name] for name in table.keys() & own}
    if "topic" not in table and (needy := given.keys() & _OF_A_TOPIC):
        raise ValueError(f"{min(needy)} is for a model on an existing topic; give its topic")
    name = table.get("topic", table.get("keys", "*"))
    return ModelConfig(**{"name": name} | given | more, settings=settings)


def refuse_unknown(names: Iterable[str], known: Iterable[str]) -> None:
    spellings = {name.lower(): name for name in known}
    for name in names:
        if name not in spellings.values():
            close = difflib.get_close_matches(name.lower(), spellings, n=1)
            advice = f" (did you mean {spellings[close[0]]!r}?)" if close else ""
            raise ValueError(f"there is no setting {name!r}{advice}")
