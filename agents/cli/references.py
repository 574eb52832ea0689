"""One reference level for all of a file's keys, so that their coefficients can be compared."""

import os
import pickle
import re
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import compress, islice

from agents import limits
from agents.config import Config, ModelConfig
from agents.errors import StreamciError
from agents.files import Batch, Skipped

NAMES_SHOWN = 5


def parse_references(pairs: list[str]) -> dict[str, str]:
    """From `region=east,size=S`. A comma that no name and = follow is part of the level."""
    references = {}
    for pair in (part for text in pairs for part in re.split(r",(?=[^,=]+=)", text)):
        name, _, level = map(str.strip, pair.partition("="))
        if not (name and level):
            raise StreamciError(f"--reference must be like region=east, not {pair!r}.")
        references[name] = level
    return references


def with_models(
    batches: Iterable[Batch], config: Config, skipped: Skipped
) -> Iterator[tuple[Batch, ModelConfig]]:
    """Each batch with its key's model. A key waits, on disk, until it has shown the references."""
    levels, models = Levels(config), dict[str, ModelConfig]()
    waiting: defaultdict[str, list[int]] = defaultdict(list)
    with tempfile.TemporaryFile() as disk:

        def release(key: str) -> Iterator[tuple[Batch, ModelConfig]]:
            models[key], reading = levels.model_for(key), skipped.file
            for place in waiting.pop(key, ()):
                disk.seek(place)
                batch, skipped.file = pickle.load(disk)
                yield batch, models[key]
            skipped.file = reading

        for batch in batches:
            key = batch.key
            levels.note(batch)
            if key not in models and levels.lacking(key):
                waiting[key].append(disk.seek(0, os.SEEK_END))
                pickle.dump((batch, skipped.file), disk)
                continue
            if key not in models:
                yield from release(key)
            yield batch, models[key]
        for key in list(waiting):
            yield from release(key)
    for doubt in (*levels.unmatched(), *levels.unshared()):
        skipped.doubt(doubt, doubt)


class Levels:
    """The levels of each category in order of coming, in the whole file and for each key."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._features: list[str] = []
        self._all: defaultdict[str, dict[str, None]] = defaultdict(dict)
        self._own: dict[str, defaultdict[str, dict[str, None]]] = {}

    def note(self, batch: Batch) -> None:
        self._features = list(batch.message["x"])
        own = self._own.setdefault(batch.key, defaultdict(dict))
        for name, values in batch.message["x"].items():
            if isinstance(next(filter(None, values), None), str):
                if weights := batch.message.get("weight"):
                    values = compress(values, weights)
                levels = dict.fromkeys(filter(None, values))
                for known in (self._all[name], own[name]):
                    if len(known) <= limits.LEVELS:
                        known |= levels

    def lacking(self, key: str) -> list[str]:
        """The categories whose first level in the file this key has not had."""
        return [n for n in self._open(key) if next(iter(self._all[n])) not in self._own[key][n]]

    def model_for(self, key: str) -> ModelConfig:
        """With the file's first level that the key has as the reference, where none is given."""
        model, own = self._config.model_for(key), self._own[key]
        chosen = {
            name: level
            for name in self._open(key)
            if (level := next(filter(own[name].__contains__, self._all[name]), None))
        }
        return replace(model, reference=model.reference | chosen) if chosen else model

    def unmatched(self) -> Iterator[str]:
        """What the flags or the config name, and the file does not have."""
        models = {key: self._config.model_for(key) for key in self._own}
        for model in (*self._config.models, self._config.fallback):
            if keys := [key for key in models if models[key] is model]:
                for name, level in model.reference.items():
                    yield from self._absent(name, level, keys)
            elif models and model is not self._config.fallback:
                yield (
                    f"No key gets the [[model]] with keys = {model.keys!r}. "
                    f"The keys are {some(models)}."
                )

    def unshared(self) -> Iterator[str]:
        for name, levels in self._all.items():
            if keys := [key for key in self._own if name in self.lacking(key)]:
                yield (
                    f"{name!r} is never {next(iter(levels))!r} for {some(keys)}, so there it is "
                    "measured against another level. Name one that all keys have in --reference."
                )

    def unaligned(self) -> Iterator[str]:
        """For the worker, which sees one key at a time and takes the first level that it has."""
        firsts: defaultdict[str, dict[str, None]] = defaultdict(dict)
        for key, own in self._own.items():
            for name in self._open(key):
                firsts[name] |= dict.fromkeys(islice(own[name], 1))
        for name, levels in firsts.items():
            if len(levels) > 1:
                yield (
                    f"The keys start with different levels of {name!r}: {some(levels)}. To "
                    "measure all against one, the worker's config needs a reference for it."
                )

    def _absent(self, name: str, level: str, keys: list[str]) -> Iterator[str]:
        subject = f"The reference level {level!r}"
        if name not in self._features:
            yield f"{subject} is for {name!r}, but the features are {some(self._features)}."
        elif level not in self._all[name]:
            yield f"{subject} never occurs in {name!r}, which has {some(self._all[name])}."
        elif lacking := [key for key in keys if level not in self._own[key][name]]:
            yield f"{subject} of {name!r} never occurs for {some(lacking)}."

    def _open(self, key: str) -> list[str]:
        """The categories that need a reference and were given none."""
        model = self._config.model_for(key)
        names = [name for name in model.features or self._features if self._all.get(name)]
        # With no intercept, each level of the first category has a column.
        return [n for n in names[not model.settings.intercept :] if n not in model.reference]


def some(names: Iterable[str]) -> str:
    names = list(names)
    shown = ", ".join(repr(name[:40]) for name in names[:NAMES_SHOWN]) or "none"
    return shown + f" and {len(names) - NAMES_SHOWN:,} more" * (len(names) > NAMES_SHOWN)
