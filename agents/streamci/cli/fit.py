import io
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from core.comparison import Against
from core.durations import seconds_in
from streamci.cli.comparison import Comparison
from streamci.cli.experiments import by_topic, fit_experiments
from streamci.cli.fitting import Fitter
from streamci.cli.flags import FileFlags, ModelFlags, config_of, table_of
from streamci.cli.reading import progress_bar, read, report_share, report_skipped
from streamci.cli.references import some
from streamci.cli.reordering import may_be_sorted, refit
from streamci.cli.results import Results
from streamci.cli.show import printable
from streamci.config import ROW_FIELDS, Config, Stream, load_config
from streamci.keys.updates import report
from streamci.mapping import terms
from streamci.sources.files import Columns, Skipped, can_reread


def fit(
    file: Annotated[Path, Parameter(allow_leading_hyphen=True)],
    /,
    *more: Path,
    columns: FileFlags = None,
    model: ModelFlags = None,
    config: Path | None = None,
    strict: bool = False,
    json: bool = False,
    csv: bool = False,
    html: Path | None = None,
    compare: str | None = None,
    against: Against | None = None,
) -> None:
    """Fit a file's rows as the worker would, with no Kafka.

    Example: `streamci fit flights.csv --target arr_delay --features dep_delay --key carrier`

    Parameters
    ----------
    file
        CSV, JSON Lines, Parquet or xlsx, or a folder of them; - for standard input.
    more
        Further files, with the same columns. For an experiment, each is TOPIC=FILE.
    config
        A TOML file of [[model]] or [[experiment]] tables, instead of the model flags.
    strict
        Stop at the first row that would be skipped.
    json
        Print each key's interval update as a line of JSON.
    csv
        Print one row of CSV for each key and coefficient.
    html
        Also write the intervals to this file, as a page that needs nothing else.
    compare
        Say which keys differ in this coefficient, contrast or "lift of NAME", allowing for how many
        there are.
    against
        What to compare them with: zero, which is the default, or the fleet's median.
    """
    columns, table = columns or Columns(), table_of(model)
    is_timed = any(seconds_in(table.get(name)) for name in ("window", "half_life", "period"))
    if columns.target and not columns.time and is_timed:
        columns = replace(columns, time="_timestamp")
    table |= {role: name for role in ROW_FIELDS if (name := getattr(columns, role))}
    features, mapped = terms.split(columns.features), {}
    if terms.factors(features) != features and not (config and load_config(config).models):
        table["features"], mapped["target"] = list(dict.fromkeys(features)), columns.target or None
    models = config_of(config, table, **mapped)
    missing = models.fallback.missing

    paths, skipped = [file, *more], Skipped(strict=strict)
    files = by_topic(paths, models) if models.experiments and not columns.target else {}
    output = Results(
        [*chain(*files.values())] or paths,
        json=json,
        csv=csv,
        html=html,
        comparison=Comparison.of(compare, against, json=json, csv=csv),
        about=_about(columns, models),
    )
    if files:
        return fit_experiments(files, columns, models, strict, output)
    fitter = Fitter(models, skipped)
    fitter.read(read(paths, columns, skipped, models, missing))

    used, doubtful = 0, {}
    with progress_bar() as progress:
        task = progress.add_task("Fitting", total=fitter.key_count)
        for states in fitter.finish():
            for state, update in zip(states, list(map(report, states)), strict=True):
                output.put(update)
                used += state.rows
                if may_be_sorted(state, update, fitter.is_sorted_by_target):
                    doubtful[state.key] = state
            progress.advance(task, len(states))
    report_skipped(skipped, used)
    refitted = {}
    if doubtful and can_reread(paths):
        refitted = refit(
            read(paths, columns, Skipped(), models, missing), doubtful, fitter.is_sorted_by_target
        )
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
    return output.print(notes.getvalue())


def _about(columns: Columns, config: Config) -> Iterator[str]:
    """What was fitted, for a reader of the page."""
    models = [
        each
        for each in config.on_topics.values()
        if columns.name in (None, each.name.partition("/")[0])
    ]
    for model in [columns] if columns.target else models:
        what = f"The target is {model.target}"
        if isinstance(model, Stream):
            what = f"Each user's total of {model.target}" if model.metric else "The assignments"
        start = "" if model is columns else f"{model.name}: "
        yield f"{start}{what}{f', where {model.where}' if model.where else ''}."
