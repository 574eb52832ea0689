"""Whether all workers have the same models, by the digests that each tells the group."""

import zlib

import orjson

from core.settings import REPORTING
from streamci.config import Config, ModelConfig


def note_of(config: Config) -> str:
    """Release 1.1.0 looks in it for the digests of its mappings."""
    mappings = (_digest(each.name, each.mapped) for each in config.on_topics.values())
    return "-".join([*mappings, *map(_fit_digest, (*config.models, config.fallback))])


def not_in_all(config: Config, notes: set[str]) -> list[ModelConfig]:
    """The models that some worker lacks, or would map or fit in another way."""
    models = *config.models, config.fallback
    return [each for each in models if any(_fit_digest(each) not in note for note in notes)]


def _fit_digest(model: ModelConfig) -> str:
    fitting = {name: e for name, e in model.settings.as_dict.items() if name not in REPORTING}
    return _digest(model.name, model.keys, model.mapped, fitting)


def _digest(*parts: object) -> str:
    return f"{zlib.crc32(orjson.dumps(parts)):08x}"
