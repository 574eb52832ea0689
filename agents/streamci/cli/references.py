"""The levels that each of a file's keys has, and what they mean for its reference levels."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from itertools import compress, islice

from streamci import limits
from streamci.config import Config
from streamci.errors import StreamciError
from streamci.mapping import terms
from streamci.mapping.levels import choose_reference
from streamci.sources.files import Rows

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


def parse_shares(pairs: list[str]) -> dict[str, float]:
    try:
        return {level: float(share) for level, share in parse_references(pairs).items()}
    except (ValueError, StreamciError):
        raise StreamciError("--shares must be like control=0.5,B=0.5.") from None


class Levels:
    """The levels of each category in order of coming, in the whole file and for each key."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._features: list[str] = []
        self._all: defaultdict[str, Counter[str]] = defaultdict(Counter)
        # It has the levels by category, and then by key.
        self._own: defaultdict[str, dict[str, dict[str, None]]] = defaultdict(dict)
        self.keys: dict[str, tuple[Mapping[str, str], str]] = {}  # Each has its schema and rule.

    def note(self, rows: Rows) -> None:
        self._features = list(rows.x)
        self.keys |= dict.fromkeys(rows.keys, (rows.references, rows.reference_rule))
        for name, values in rows.x.items():
            if isinstance(next(filter(None, values), None), str):
                pairs: Iterable[tuple[str, str | None]] = zip(rows.keys, values, strict=True)
                if weights := rows.fields.get("weight"):
                    pairs = compress(pairs, weights)
                for (key, level), count in Counter(pairs).items():
                    known, own = self._all[name], self._own[name].setdefault(key, {})
                    if level and (level in known or len(known) <= limits.LEVELS):
                        known[level] += count
                    if level and len(own) <= limits.LEVELS:
                        own[level] = None

    def references_of(self, key: str, is_last: bool) -> dict[str, str]:
        """At the file's end, a key that lacks its first level takes the first that it has."""
        references, rule = self.keys[key]
        found = dict(references)
        for name in references if is_last and rule == "first" else ():
            if own := {e: n for e, n in self._all[name].items() if e in self._of(key, name)}:
                found[name] = choose_reference(own, "first")
        return found

    def _shared(self, name: str) -> str | None:
        references, rule = next((e for e in self.keys.values() if name in e[0]), ({}, "first"))
        return choose_reference(self._all[name], "first") if rule == "first" else references[name]

    def unmatched(self) -> Iterator[str]:
        """What the flags or the config name, and the file does not have."""
        models = {key: self._config.model_for(key) for key in self.keys}
        for model in (*self._config.models, self._config.fallback):
            if keys := [key for key in models if models[key] is model]:
                for name, level in model.reference.items():
                    yield from self._absent(name, level, keys)
            elif models and model is not self._config.fallback and not model.topic:
                yield (
                    f"No key gets the [[model]] with keys = {model.keys!r}. "
                    f"The keys are {some(models)}."
                )

    def unshared(self) -> Iterator[str]:
        for name in filter(self._all.get, list(self._all)):
            level = self._shared(name)
            if keys := [
                e for e in self.keys if name in self._open(e) and level not in self._of(e, name)
            ]:
                yield (
                    f"{name!r} is never {level!r} for {some(keys)}, so there it is "
                    "measured against another level. Name one that all keys have in --reference."
                )

    def unaligned(self) -> Iterator[str]:
        """Warn if keys start with different levels, as the worker takes each key's first."""
        firsts: defaultdict[str, dict[str, None]] = defaultdict(dict)
        for key in self.keys:
            for name in self._open(key):
                firsts[name] |= dict.fromkeys(islice(self._of(key, name), 1))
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
        elif lacking := [key for key in keys if level not in self._of(key, name)]:
            yield f"{subject} of {name!r} never occurs for {some(lacking)}."

    def _of(self, key: str, name: str) -> dict[str, None]:
        return self._own[name].get(key, {})

    def _open(self, key: str) -> list[str]:
        """The categories that need a reference and were given none."""
        if not self._all:
            return []
        model = self._config.model_for(key)
        names = terms.factors(model.features or self._features, self._features)
        names = [name for name in names if self._all.get(name)]
        # With no intercept, each level of the first category has a column.
        return [n for n in names[not model.settings.intercept :] if n not in model.reference]


def some(names: Iterable[str]) -> str:
    names = list(names)
    shown = ", ".join(repr(name[:40]) for name in names[:NAMES_SHOWN]) or "none"
    return shown + f" and {len(names) - NAMES_SHOWN:,} more" * (len(names) > NAMES_SHOWN)
