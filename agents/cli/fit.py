import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import orjson
from cyclopts import Parameter

from agents.cli.reading import read, report_share, report_skipped
from agents.cli.references import parse_references, some, with_models
from agents.cli.reordering import may_be_sorted, refit
from agents.cli.show import print_json, print_table, printable
from agents.config import Config, Missing, ModelConfig, load_config
from agents.errors import StreamciError
from agents.files import Columns, Skipped, can_reread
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
    *more: Path,
    columns: Annotated[Columns, Parameter(name="*", group="File")],
    settings: Annotated[
        _Flags,
        Parameter(
            name="*", group="Model", negative_bool="no-", negative=None, negative_iterable=()
        ),
    ] = _NO_FLAGS,
    missing: Annotated[Missing, Parameter(group="Model")] = "refuse",
    reference: Annotated[list[str] | None, Parameter(group="Model")] = None,
    config: Path | None = None,
    strict: bool = False,
    json: bool = False,
) -> None:
    """Fit a file's rows as the worker would, with no Kafka.

    Example: `streamci fit flights.csv --target arr_delay --features dep_delay --key carrier`

    Parameters
    ----------
    file
        CSV, JSON Lines, Parquet or xlsx, or a folder of them; - for standard input.
    more
        Further files, with the same columns.
    missing
        With zero, a missing feature is 0 and its row is kept.
    reference
        A category's reference level, as region=east. Default: its first level in the file.
    config
        A TOML file of [[model]] tables, instead of the model flags.
    strict
        Stop at the first row that would be skipped.
    json
        Print each key's interval update as a line of JSON.
    """
    if config and (settings != _NO_FLAGS or missing != "refuse" or reference):
        raise StreamciError("Give the model's settings as flags or in --config, not both.")
    try:
        flagged = ModelConfig(
            settings=Settings(**settings.as_dict),
            missing=missing,
            reference=parse_references(reference or []),
        )
    except ValueError as error:
        raise StreamciError(f"{error}.") from None
    models = load_config(config) if config else Config(fallback=flagged)

    states: dict[str, KeyState] = {}
    skipped, examples = Skipped(strict=strict), dict[tuple[str, str], str]()
    paths = [file, *more]
    batches = read(paths, columns, skipped, models, missing)
    for (key, message, lines), model in with_models(batches, models, skipped):
        try:
            if key not in states:
                states[key] = KeyState(read_key(key.encode()), model)
            refusals = states[key].apply([message], [0]).get(0, [])
        except Refusal as refusal:
            refusals = [refusal]
        for each in refusals:
            # Details hold values, so rows with one kind of fault are told by the first of them.
            example = examples.setdefault((each.cause, each.detail.split()[0]), each.detail)
            for line in lines if each.row is None else [lines[each.row]]:
                skipped.add(f"refused, the first because {example}", line)

    updates = {key: report(state) for key, state in sorted(states.items()) if state.exists}
    used = sum(state.rows for state in states.values())
    report_skipped(skipped, used)
    doubtful = {key: states[key] for key in updates if may_be_sorted(states[key], updates[key])}
    refitted = {}
    if doubtful and can_reread(paths):
        refitted = refit(read(paths, columns, Skipped(), models, missing), doubtful)
        updates |= refitted
    if json:
        for update in updates.values():
            print_json(orjson.dumps(update))
    else:
        print_table(updates.values())
    beside = sys.stderr if json else sys.stdout
    report_share(skipped, used, beside)
    if refitted:
        print(
            f"The rows of {printable(some(refitted))} are sorted, or drift, so they were read "
            "again in random order. Their intervals take the rows to be independent.",
            file=beside,
        )
