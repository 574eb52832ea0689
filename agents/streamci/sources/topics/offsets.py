"""How far each model has read its topic, and what its rows have meant."""

from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

import msgspec
import orjson

from streamci.config import Config, ModelConfig
from streamci.errors import StreamciError
from streamci.mapping.roles import Mapping
from streamci.mapping.schema import Schema
from streamci.repartition.messages import Share

LOST = {"is_lost": True}  # It stands for the offsets of a shared model whose changelog has gone.


@dataclass
class SourceOffsets:
    """They are stored in a ledger, by the checkpoint that writes the rows before them."""

    mapping: dict[str, Any]
    setup: list[str | None]
    """The start and the registry matter only until there is a row."""
    topic_id: str | None = None
    """It is None until the topic has been seen."""
    positions: list[int] = field(default_factory=list)
    """A partition that is added starts at 0."""
    has_rows: bool = False
    schema: Schema = field(default_factory=Schema)
    sample_start: list[int] | None = None
    """While the schema is provisional, its sample starts at these positions."""
    may_restart: bool = False
    """Whether the model had no rows before that sample, and so can start again from it."""
    counted: list[int] = field(default_factory=list)
    """After such a new start, the events before these positions have been counted already."""
    revised: list[str] = field(default_factory=list)
    """The kinds of these features caused that new start."""
    used: int = 0
    refused: dict[str, int] = field(default_factory=dict)
    """Events are counted by cause here, so that updates can warn of their share."""
    is_shared: bool = False
    """If so, the positions and counts are only of one reader's share of the partitions."""

    def as_dict(self) -> dict[str, Any]:
        return dict(orjson.loads(orjson.dumps(self)))

    def keep_only(self, share: Share) -> None:
        self.is_shared, self.positions = True, self.positions[share.slice]
        if share.first:
            self.used, self.refused = 0, {}

    @classmethod
    def handed_over(cls, told: dict[str, Any]) -> "SourceOffsets | None":
        """None if no reader could have written it."""
        try:
            offsets = msgspec.convert(told, cls)
            return offsets if Mapping.of(offsets.mapping).topic.isascii() else None
        except (ValueError, TypeError, KeyError, AttributeError):
            return None

    @classmethod
    def load(cls, stored: dict[str, Any]) -> "SourceOffsets":
        fields = deepcopy(stored)
        schema = fields.pop("schema", None) or {"kinds": fields.pop("kinds")}  # This is format 2.
        return cls(**fields, schema=Schema(**schema))


def check_mappings(config: Config, marked: dict[str, bytes]) -> None:
    for name in marked.keys() & config.on_topics.keys():
        check_mapping(config.on_topics[name], orjson.loads(marked[name]))


def check_mapping(model: ModelConfig, was: dict[str, Any]) -> None:
    before = Mapping.of(was)
    for name in Mapping.SETTINGS:
        if getattr(before, name) != getattr(model.mapping, name):
            raise StreamciError(
                f"Model {model.name!r} has rows from when its {model.reworded(name)} was "
                f"{was.get(name)!r}, and now it is {model.mapped.get(name)!r}. A key cannot hold "
                "both. Put that back, or give the model a new name (--name), which reads the topic "
                "afresh."
            )
