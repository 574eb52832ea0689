"""Where a setting comes from when no flag gives it: a variable, then the config's top level."""

import os
from dataclasses import fields
from pathlib import Path

from cyclopts import App, ArgumentCollection, Token

from streamci.config import load_config, refuse_unknown
from streamci.errors import StreamciError
from streamci.formats import registry
from streamci.formats.registry import Registry
from streamci.kafka.connection import PASSWORD_VARIABLE, Connection
from streamci.worker.options import Options

_SETTINGS = [each.name for each in (*fields(Connection), *fields(Options), *fields(Registry))]
_VARIABLES = {name: f"STREAMCI_{name.upper()}" for name in (*_SETTINGS, "config")}


def fill_in(_: App, commands: tuple[str, ...], arguments: ArgumentCollection) -> None:
    by_name = {each.name.removeprefix("--").replace("-", "_"): each for each in arguments}

    def offer(name: str, source: str, value: object) -> None:
        # The demo must not wander onto a real cluster because of what the shell has set.
        if name in by_name and not by_name[name].tokens and commands != ("demo",):
            by_name[name].append(Token(keyword=source, value=str(value), source=source))

    where = "The environment"
    try:
        ours = [name for name in os.environ if name.startswith("STREAMCI_")]
        refuse_unknown(ours, [*_VARIABLES.values(), PASSWORD_VARIABLE, registry.PASSWORD_VARIABLE])
        for name, variable in _VARIABLES.items():
            if value := os.environ.get(variable):
                offer(name, variable, value)
        if "config" in by_name and by_name["config"].tokens:
            where = by_name["config"].tokens[0].value
            options = load_config(Path(where)).options
            refuse_unknown(options, [*_SETTINGS, "model", "experiment"])
            for name, value in options.items():
                if not isinstance(value, str | int):
                    raise ValueError(f"{name} must be text, a whole number, true or false")
                offer(name, f"{name} in {where}", value)
    except ValueError as error:
        raise StreamciError(f"{where}: {error}.") from None
