"""The flags that stand for a [[model]] table, and the config that they come to."""

from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from core import Settings
from core.gates import Worse
from streamci.cli.references import parse_references, parse_shares
from streamci.config import Config, Missing, load_config, read_model
from streamci.errors import StreamciError
from streamci.formats.registry import Registry
from streamci.kafka.connection import Connection
from streamci.mapping import terms
from streamci.mapping.roles import Roles
from streamci.sources.files import Columns


@dataclass(frozen=True, kw_only=True)
class Model(Settings):
    missing: Missing = "refuse"
    """With zero, a missing feature is 0 and its row is kept."""
    reference: list[str] | None = None
    """A category's reference level, as region=east."""
    lift: str | None = None
    """A category whose levels to give as a share above or below its reference level."""
    shares: list[str] | None = None
    """The intended split of that category, as control=0.5,B=0.5."""
    worse: Worse | None = None
    """Give each key a gate, which fails if a level of that category is surely worse this way."""
    margin: float | None = None
    """The share, such as 0.05, by which the gate lets a level be worse. Default: 0."""

    def __post_init__(self) -> None:
        """Checked in `config_of`, where an error can be told in one line."""


@dataclass(frozen=True, kw_only=True)
class TopicModel(Model):
    """Beside the flags of events, --start is theirs. The config can still give asgd's."""

    start: Annotated[tuple[float, ...] | None, Parameter(parse=False)] = None


@dataclass(frozen=True, kw_only=True)
class Events(Roles):
    start: str | None = None
    """Where a new model starts in its topic: earliest, latest, or a time. Default: earliest."""
    expire_after: str | None = None
    """Remove a key that has been idle for this long, such as 30d."""
    max_keys: int | None = None
    """The most keys that the model may have. The rows of any further one are refused."""


_MODEL = Parameter(
    name="*", group="Model", negative_bool="no-", negative=None, negative_iterable=()
)
ModelFlags = Annotated[Model | None, _MODEL]
TopicModelFlags = Annotated[TopicModel | None, _MODEL]
EventFlags = Annotated[Events | None, Parameter(name="*", group="Events")]
FileFlags = Annotated[Columns | None, Parameter(name="*", group="File")]
KafkaFlags = Annotated[Connection | None, Parameter(name="*", group="Kafka")]
RegistryFlags = Annotated[Registry | None, Parameter(name="*", group="Schema registry")]


def table_of(*groups: Model | Events | None) -> dict[str, Any]:
    """The flags that were given, as the config would have them."""
    table = {
        each.name: getattr(group, each.name)
        for group in filter(None, groups)
        for each in fields(group)
        if getattr(group, each.name) != each.default
    }
    if "reference" in table:
        table["reference"] = parse_references(table["reference"])
    if "shares" in table:
        table["shares"] = parse_shares(table["shares"])
    if gate := {name: table.pop(name) for name in ("worse", "margin") if name in table}:
        if "worse" not in gate:
            raise StreamciError("--margin needs --worse, which is higher or lower.")
        table["gate"] = gate
    return table | {name: terms.split(table[name]) for name in ("key", "features") if name in table}


def config_of(path: Path | None, table: dict[str, Any], **more: Any) -> Config:
    """The file's, or with the model that the flags give."""
    config = load_config(path)
    if not table:
        return config
    if config.models:
        raise StreamciError("Give the model's settings as flags or in --config, not both.")
    try:
        model = read_model(table if "topic" in table else {"name": "default"} | table, **more)
    except ValueError as error:
        raise StreamciError(f"{error}.") from None
    return replace(config, models=(model,)) if model.topic else replace(config, fallback=model)
