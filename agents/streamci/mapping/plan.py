"""What the mapper needs to know of a model, whether a config or a file's flags gave it."""

from dataclasses import dataclass, field
from functools import lru_cache

from core import Settings
from streamci.config import ModelConfig, Stream
from streamci.mapping import terms
from streamci.mapping.roles import ReferenceRule
from streamci.mapping.syntax import Field, Node, name_or_expression, named


def in_seconds(time: Node) -> Node:
    return Node("seconds", (time,), text=time.text)


@lru_cache(maxsize=1024)
def _time_of(text: str) -> Node:
    """Models with the same expression get the same node, so a batch's times are parsed once."""
    return in_seconds(name_or_expression(text))


@dataclass(frozen=True, kw_only=True)
class Plan:
    name: str | None
    """The model's name, which starts each key."""
    where: Node | None
    key: list[Node]
    numbers: dict[str, Node]
    """The target, weight, exposure and time, by their fields in an observation."""
    cluster: Node | None
    features: list[str]
    """The features as they were written, so one may be a product."""
    products: list[str] = field(default_factory=list)
    """These features are products, unless the events have a field of exactly that name."""
    factors: dict[str, Node]
    categories: frozenset[str]
    """These factors are categories, whatever their values look like."""
    keeps_missing: bool
    is_loose: bool
    reference_rule: ReferenceRule
    settings: Settings | None = None
    """If they are given, a row that such a model would refuse is refused at once."""
    labels: dict[str, Node] | None = None
    """An experiment's rows may have a variant or an id, and their cluster must be a user."""

    @classmethod
    def of(cls, config: ModelConfig) -> "Plan":
        mapping, features = config.mapping, config.features or []
        numbers = {"y": mapping.target, "weight": mapping.weight, "exposure": mapping.exposure}
        numbers["time"] = _time_of(config.row_time) if config.row_time else None
        factors = {name: name_or_expression(name) for name in terms.factors(features)}
        declared = {*config.reference, config.lift}
        labels = {"variant": mapping.variant, "id": mapping.id}
        return cls(
            name=config.name,
            where=mapping.where,
            key=mapping.key,
            numbers={role: node for role, node in numbers.items() if node},
            cluster=mapping.cluster,
            features=features,
            products=config.interactions,
            factors=factors | {text: named(text) for text in config.interactions},
            categories=frozenset(n for n, node in factors.items() if node.is_text or n in declared),
            keeps_missing=config.missing == "zero",
            is_loose=mapping.text == "loose",
            reference_rule=config.default_reference or "commonest",
            settings=config.settings,
            labels={n: e for n, e in labels.items() if e} if isinstance(config, Stream) else None,
        )

    @property
    def expressions(self) -> list[Node]:
        roles = self.where, *self.numbers.values(), self.cluster, *self.key
        return [*filter(None, roles), *self.factors.values(), *(self.labels or {}).values()]

    @property
    def fields(self) -> list[Field]:
        return list(dict.fromkeys(each for node in self.expressions for each in node.fields))
