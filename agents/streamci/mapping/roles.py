"""The settings that turn events into a model's rows."""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal, cast

from core.durations import seconds_in
from streamci import limits
from streamci.mapping import terms
from streamci.mapping.syntax import ExpressionError, Field, Node, name_or_expression

Text = Literal["exact", "loose"]
ReferenceRule = Literal["commonest", "first"]


@dataclass(frozen=True, kw_only=True)
class Roles:
    """These settings as flags. A role is the name of a column or a field, or an expression."""

    target: str = ""
    """What to predict."""
    features: str | None = None
    """What to predict it from, as A,B; A*B adds their product. In a file, all other columns if not
    given. "" fits a mean."""
    where: str | None = None
    """A condition that a row must meet, such as "type == 'purchase'"."""
    key: str | None = None
    """What says which model a row belongs to, as A or A,B. Default: one model for all."""
    weight: str | None = None
    """Each row's weight."""
    cluster: str | None = None
    """Each row's user, device or host, whose rows are not independent."""
    exposure: str | None = None
    """What a row's expected target is multiplied by: its visits, time or trials."""
    time: str | None = None
    """Each row's time, in ISO 8601 or counted from 1970. Default: the record's timestamp."""
    name: str | None = None
    """The model's name, which starts each of its keys. For a topic, the topic's if not given."""
    each: str | None = None
    """A list in a JSON message, each of whose elements is an event."""
    text: Text | None = None
    """With loose, text is trimmed, NA is missing, and "12" and yes are numbers. Default: exact for
    a model on a topic, and otherwise loose."""
    default_reference: ReferenceRule | None = None
    """Which level of a category is its reference if none is named. Default: commonest for a model
    on a topic, and otherwise first."""


@dataclass(frozen=True)
class Mapping:
    """The parsed settings that say what a row means. A key must never mix rows of two mappings."""

    SETTINGS: ClassVar = (
        *("topic", "where", "key", "target", "weight", "exposure", "cluster"),
        *("features", "missing", "each", "text", "time"),
        *("variant", "id", "cap", "within", "before"),
    )
    OPTIONAL: ClassVar = SETTINGS[9:]  # These are stored only if they are set.

    topic: str
    where: Node | None
    key: list[Node]
    target: Node
    weight: Node | None
    exposure: Node | None
    cluster: Node | None
    features: frozenset[terms.Term]
    missing: str
    each: Field | None
    text: str
    time: Node | None
    # Only an experiment has the rest.
    variant: Node | None
    id: Node | None
    cap: float | None
    within: float | None
    before: float | None

    @classmethod
    def of(cls, settings: dict[str, Any]) -> "Mapping":
        def read(name: str) -> Any:
            return settings.get(name) and _parsed(name, settings[name])

        features = settings["features"] or []
        for factor in terms.factors(features):
            _parsed("features", factor)
            if len(factor) > limits.NAME_CHARACTERS:
                raise ValueError(f"a feature may have {limits.NAME_CHARACTERS} characters")
        return cls(
            settings["topic"],
            read("where"),
            [_parsed("key", text) for text in settings["key"]],
            **{name: read(name) for name in ("target", "weight", "exposure", "cluster")},
            features=frozenset(terms.expand(features)),
            missing=settings["missing"],
            each=list_field(settings.get("each")),
            **{name: read(name) for name in ("time", "variant", "id")},
            cap=settings.get("cap"),
            within=seconds_in(settings.get("within")),
            before=seconds_in(settings.get("before")),
            text=settings.get("text") or "exact",
        )


def list_field(each: str | None) -> Field | None:
    if not each:
        return None
    node = _parsed("each", each)
    if (node := node.arguments[1] if node.op == "either" else node).op != "field":
        raise ValueError(f"each must be the path of a list, like basket.items, not {each!r}")
    return cast(Field, node.value)


def _parsed(setting: str, text: str) -> Node:
    try:
        return name_or_expression(text.strip())
    except ExpressionError as error:
        raise ValueError(f"in {setting}, {error}") from None
