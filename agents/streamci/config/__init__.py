"""The TOML config: its models and experiments, and which of them each key gets."""

import json
import tomllib
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

from streamci.config.experiment import STAGE, VARIANT, Stream, read_experiment, stream_of
from streamci.config.model import (
    ORIGINS,
    OWN_FIELDS,
    REMARKS,
    ROW_FIELDS,
    TOPIC,
    Missing,
    ModelConfig,
    read_model,
    refuse_unknown,
)
from streamci.errors import StreamciError

__all__ = [
    "ORIGINS",
    "OWN_FIELDS",
    "REMARKS",
    "ROW_FIELDS",
    "STAGE",
    "TOPIC",
    "VARIANT",
    "Config",
    "Missing",
    "ModelConfig",
    "Stream",
    "config_from",
    "load_config",
    "model_defined_by",
    "read_model",
    "refuse_unknown",
]


@dataclass(frozen=True)
class Config:
    models: tuple[ModelConfig, ...] = ()
    fallback: ModelConfig = field(default_factory=ModelConfig)
    options: dict[str, Any] = field(default_factory=dict)  # the top-level values, for the flags

    @property
    def paths(self) -> list[tuple[str]]:
        """The paths of the fields that some model reads, beside those of every observation."""
        models = (*self.models, self.fallback)
        names = {model.field_of(each) for model in models for each in ROW_FIELDS}
        return [(name,) for name in sorted(filter(None, names))]

    @cached_property
    def on_topics(self) -> dict[str, ModelConfig]:
        return {model.name: model for model in self.models if model.topic}

    @property
    def topics(self) -> list[str]:
        return sorted({model.topic for model in self.models if model.topic})

    @cached_property
    def experiments(self) -> dict[str, list[Stream]]:
        """Each experiment's streams by its name: first its assignments, and then its metrics."""
        found: dict[str, list[Stream]] = {}
        for model in self.models:
            if isinstance(model, Stream):
                found.setdefault(model.experiment, []).append(model)
        return found

    def readers_for(self, model: ModelConfig) -> list[str]:
        """The names under which watermarks tell how far its rows have come, in the rows' order."""
        if isinstance(model, Stream):
            return [*(each.name for each in self.experiments.get(model.experiment, [model])), STAGE]
        return [model.name] if model.topic else []

    def model_for(self, key: str) -> ModelConfig:
        if self.on_topics and (model := self.on_topics.get(key.partition("/")[0])):
            return self.on_topics.get(f"{model.name}/{key.rpartition('/')[2]}", model)
        for model in self.models:
            if not model.topic and fnmatchcase(key, model.keys):
                return model
        return self.fallback


def load_config(path: Path | None) -> Config:
    if path is None:
        return Config()
    try:
        options = tomllib.loads(_decode(path.read_bytes()))
    except OSError as error:
        raise StreamciError(f"Cannot read the config {path}: {error.strerror}.") from None
    except UnicodeError:
        raise StreamciError(f"{path} is not in UTF-8, as TOML must be. Save it so.") from None
    except tomllib.TOMLDecodeError as error:
        raise StreamciError(f"{path} is not TOML: {error}.") from None
    try:
        return config_from(options)
    except ValueError as error:
        raise StreamciError(f"{path}{error}.") from None


def config_from(document: dict[str, Any]) -> Config:
    """A ValueError's text is written to follow the file's name."""
    options, models = dict(document), dict[str, ModelConfig]()
    if isinstance(options.get("kafka"), dict):  # as its flag and its variable give it
        options["kafka"] = json.dumps(options["kafka"], default=lambda _: None)
    for kind in "model", "experiment":
        tables = options.pop(kind, [])
        if not (isinstance(tables, list) and all(isinstance(each, dict) for each in tables)):
            raise ValueError(f": start each {kind} with [[{kind}]], in double brackets")
        for number, table in enumerate(tables, 1):
            try:
                for model in [read_model(table)] if kind == "model" else read_experiment(table):
                    if models.setdefault(model.name, model) is not model:
                        raise ValueError(f"an earlier table is also named {model.name!r}")
            except ValueError as error:
                raise ValueError(f", [[{kind}]] {number}: {error}") from None
    return Config(tuple(models.values()), options=options)


def _decode(data: bytes) -> str:
    text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    return text.replace("\r\n", "\n").replace("\r", "\n")


@lru_cache(maxsize=4096)
def model_defined_by(definition: str) -> ModelConfig:
    """Raises ValueError unless it is the `definition` of a model on a topic."""
    try:
        table = json.loads(definition)
        if (model := stream_of(table) if "unit" in table else read_model(table)).topic:
            return model
    except (TypeError, AttributeError, RecursionError):
        pass
    raise ValueError("it defines no model on a topic")
