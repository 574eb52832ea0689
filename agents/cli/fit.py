from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import orjson
from cyclopts import Parameter

from agents.cli.reading import read, report_skipped
from agents.cli.show import print_json, print_table
from agents.config import Config, Missing, ModelConfig, load_config
from agents.errors import StreamciError
from agents.files import Columns, Skipped
from agents.keys.messages import Refusal, read_key
from agents.keys.state import KeyState
from agents.keys.updates import report
from core import Settings


@dataclass(frozen=True, kw_only=True)
class _Flags(Settings):
    def __post_init__(self) -> None:
        """Checked in `fit`, where an error can be told in one line."""


_NO_FLAGS = _Flags()


def fit(
    file: Annotated[Path, Parameter(allow_leading_hyphen=True)],
    /,
    *,
    columns: Annotated[Columns, Parameter(name="*", group="File")],
    settings: Annotated[
        _Flags,
        Parameter(
            name="*", group="Model", negative_bool="no-", negative=None, negative_iterable=()
        ),
    ] = _NO_FLAGS,
    missing: Annotated[Missing, Parameter(group="Model")] = "refuse",
    config: Path | None = None,
    json: bool = False,
) -> None:
    """Fit a file's rows as the worker would, with no Kafka.

    Example: `streamci fit flights.csv --target arr_delay --features dep_delay --key carrier`

    Parameters
    ----------
    file
        CSV, JSON Lines, Parquet or xlsx; - for standard input.
    missing
        With zero, a missing feature is 0 and its row is kept.
    config
        A TOML file of [[model]] tables, instead of the model flags.
    json
        Print each key's interval update as a line of JSON.
    """
    if config and (settings != _NO_FLAGS or missing != "refuse"):
        raise StreamciError("Give the model's settings as flags or in --config, not both.")
    try:
        flagged = ModelConfig(settings=Settings(**settings.as_dict), missing=missing)
    except ValueError as error:
        raise StreamciError(f"{error}.") from None
    models = load_config(config) if config else Config(fallback=flagged)

    states: dict[str, KeyState] = {}
    skipped, examples = Skipped(), dict[tuple[str, str], str]()
    for key, message, lines in read(file, columns, skipped, models, missing):
        try:
            if key not in states:
                states[key] = KeyState(read_key(key.encode()), models.model_for(key))
            refusals = states[key].apply([message], [0]).get(0, [])
        except Refusal as refusal:
            refusals = [refusal]
        for each in refusals:
            # Details hold values, so rows with one kind of fault are told by the first of them.
            example = examples.setdefault((each.cause, each.detail.split()[0]), each.detail)
            for line in lines if each.row is None else [lines[each.row]]:
                skipped.add(f"refused, the first because {example}", line)

    updates = [report(state) for _, state in sorted(states.items()) if state.exists]
    report_skipped(skipped, len(updates))
    if json:
        for update in updates:
            print_json(orjson.dumps(update))
    else:
        print_table(updates)
