"""The fitting settings that a key started with, where the config now has others."""

import json
from functools import lru_cache
from typing import Any, NamedTuple

from core import Iterates
from core.settings import REPORTING
from streamci.config import ROW_FIELDS, ModelConfig
from streamci.keys.features import Features, Rules
from streamci.keys.state import KeyState

_LONGEST_VALUE = 200  # A longer list of features is cut to so many characters.


class Difference(NamedTuple):
    name: str
    has: Any
    wanted: Any


def differences(state: KeyState, reported: Features) -> list[Difference]:
    """`reported` has the key's reference levels as its update gives them."""
    estimator, config = state.estimator, state.config
    assert estimator and state.features
    if isinstance(estimator, Iterates):
        return _of_settings(config, estimator._settings.as_json, None)
    found = _of_settings(config, estimator._settings.as_json, state.features.rules)
    if named := config.reference:
        has = {name: reported.reference_levels.get(name, level) for name, level in named.items()}
        if has != named:
            return [*found, Difference("reference", has, named)]
    return found


def as_text(found: list[Difference]) -> str:
    had = " and ".join(_phrase(each.name, each.has) for each in found)
    wanted = " and ".join(_phrase(each.name, each.wanted) for each in found)
    return f"The key started with {had}, but the config has {wanted}. Reset the key to change that."


@lru_cache(maxsize=256)
def _of_settings(config: ModelConfig, settings: bytes, rules: Rules | None) -> list[Difference]:
    """Most keys have the same arguments, and so cost one look-up. Iterates have no rules."""
    has, wanted = json.loads(settings), json.loads(config.settings.as_json)
    ignored = REPORTING if rules else (*REPORTING, "method", "intercept")
    if rules:
        has |= rules._asdict()
        listed = None if config.features is None else tuple(config.features)
        wanted |= Rules(config.missing, listed, *map(config.field_of, ROW_FIELDS))._asdict()
    names = (name for name in wanted if has[name] != wanted[name] and name not in ignored)
    return [Difference(name, has[name], wanted[name]) for name in names]


def _phrase(name: str, value: object) -> str:
    if value is None or value == name:  # A mapped row's field is named after its setting.
        return f"{name} {'set' if value else 'not set'}"
    text = json.dumps(value, ensure_ascii=False)
    return f"{name} = {text[:_LONGEST_VALUE]}{'...' * (len(text) > _LONGEST_VALUE)}"
