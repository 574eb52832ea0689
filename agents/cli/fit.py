import io
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from core import Settings
from streamci.cli.fitting import Fitter
from streamci.cli.reading import progress_bar, read, report_share, report_skipped
from streamci.cli.references import parse_references, some
from streamci.cli.reordering import may_be_sorted, refit
from streamci.cli.results import Results
from streamci.cli.show import printable
from streamci.config import Config, Missing, ModelConfig, load_config
from streamci.errors import StreamciError
from streamci.files import Columns, Skipped, can_reread
from streamci.keys.updates import report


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
    lift: Annotated[str | None, Parameter(group="Model")] = None,
    config: Path | None = None,
    strict: bool = False,
    json: bool = False,
    csv: bool = False,
    html: Path | None = None,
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
    lift
        A category whose levels to give as a share above or below its reference level.
    config
        A TOML file of [[model]] tables, instead of the model flags.
    strict
        Stop at the first row that would be skipped.
    json
        Print each key's interval update as a line of JSON.
    csv
        Print one row of CSV for each key and coefficient.
    html
        Also write the intervals to this file, as a page that needs nothing else.
    """
    named: dict[str, Any] = {"cluster": columns.cluster, "exposure": columns.exposure, "lift": lift}
    if config and (
        settings != _NO_FLAGS or missing != "refuse" or reference or any(named.values())
    ):
        raise StreamciError("Give the model's settings as flags or in --config, not both.")
    try:
        flagged = ModelConfig(
            settings=Settings(**settings.as_dict),
            missing=missing,
            reference=parse_references(reference or []),
            **named,
        )
    except ValueError as error:
        raise StreamciError(f"{error}.") from None
    models = load_config(config) if config else Config(fallback=flagged)

    paths, skipped = [file, *more], Skipped(strict=strict)
    output = Results(paths, json=json, csv=csv, html=html)
    fitter = Fitter(models, skipped)
    fitter.read(read(paths, columns, skipped, models, missing))

    used, doubtful = 0, {}
    with progress_bar() as progress:
        task = progress.add_task("Fitting", total=fitter.key_count)
        for states in fitter.finish():
            for state, update in zip(states, list(map(report, states)), strict=True):
                output.put(update)
                used += state.rows
                if may_be_sorted(state, update):
                    doubtful[state.key] = state
            progress.advance(task, len(states))
    report_skipped(skipped, used)
    refitted = {}
    if doubtful and can_reread(paths):
        refitted = refit(read(paths, columns, Skipped(), models, missing), doubtful)
    for update in refitted.values():
        output.put(update)
    notes = io.StringIO()
    report_share(skipped, used, notes)
    if refitted:
        print(
            f"The rows of {printable(some(refitted))} are sorted, or drift, so they were read "
            "again in random order. Their intervals do not allow for neighbours being alike.",
            file=notes,
        )
    output.print(notes.getvalue())
