"""What `fit` and `send` share: a file's rows, a progress bar, and the report of skipped rows."""

import sys
from collections.abc import Iterator
from dataclasses import fields, replace
from pathlib import Path
from typing import TextIO

from rich.console import Console
from rich.progress import Progress

from streamci.cli.references import some
from streamci.cli.show import printable
from streamci.config import OWN_FIELDS, ROW_FIELDS, Config, Missing, ModelConfig, Stream
from streamci.errors import StreamciError
from streamci.formats.tables.numbers import is_number
from streamci.mapping import terms
from streamci.mapping.plan import Plan
from streamci.mapping.roles import Roles
from streamci.sources.files import Columns, Needs, Rows, Skipped, can_reread, read_rows

LARGE_SHARE = 0.05


def progress_bar() -> Progress:
    console = Console(stderr=True)
    return Progress(console=console, transient=True, disable=not console.is_terminal)


def read(
    paths: list[Path], columns: Columns, skipped: Skipped, config: Config, missing: Missing
) -> Iterator[Rows]:
    """With no --target, the file stands for the topic of the config's models that have one."""
    if columns.target:
        plain = replace(config, models=tuple(each for each in config.models if not each.topic))
        yield from _read(paths, columns, skipped, plain, missing)
        return
    models = [each for each in config.on_topics.values() if columns.name in (None, each.name)]
    if any(isinstance(each, Stream) for each in models):
        pairs = " ".join(f"{topic}=FILE" for topic in sorted({e.mapping.topic for e in models}))
        raise StreamciError(f"An experiment needs a file for each topic, as in fit {pairs}.")
    if not models:
        raise StreamciError("Give --target, or a --config with a model on a topic, and its --name.")
    refuse_roles(columns)
    if len({each.topic for each in models}) > 1 or (len(models) > 1 and not can_reread(paths)):
        raise StreamciError(f"Choose one of {some(each.name for each in models)} with --name.")
    for model in models:
        yield from read_as_topic(paths, columns, skipped, model, missing)


def refuse_roles(columns: Columns) -> None:
    if any(getattr(columns, each.name) for each in fields(Roles) if each.name != "name"):
        raise StreamciError("Give the model's settings as flags or in --config, not both.")


def read_as_topic(
    paths: list[Path], columns: Columns, skipped: Skipped, model: ModelConfig, missing: Missing
) -> Iterator[Rows]:
    roles = {each.name: getattr(model, each.name) for each in fields(Roles)}
    roles |= {"key": terms.join(model.key), "features": terms.join(model.features or ())}
    roles["time"] = model.row_time
    if isinstance(model, Stream):
        roles["features"] = terms.join(list(filter(None, [model.variant, model.id])))
        for role in "target", "exposure":  # A file's column may be named 1, and +1 is the number.
            roles[role] = f"+{roles[role]}" if is_number(roles[role] or "") else roles[role]
        model = replace(model, exposure=roles["exposure"])
    yield from _read(paths, replace(columns, **roles), skipped, Config(fallback=model), missing)


def _read(
    paths: list[Path], columns: Columns, skipped: Skipped, config: Config, missing: Missing
) -> Iterator[Rows]:
    models = (*config.models, config.fallback)
    named = {tuple(model.features or ()) for model in config.models}
    if columns.features is None and len(named) == 1 and (features := named.pop()):
        columns = columns.with_features(features)
    renamed = {}
    for role in ROW_FIELDS:
        given = {getattr(each, role) for each in (columns, *models)} - {None}
        if len(given) > 1:
            both = " and ".join(map(repr, sorted(given)[:2]))
            raise StreamciError(f"A file is read with one {role} column, not {both}.")
        for name in given:
            if config.fallback.target:  # then its field has the name of its role
                name = f"`{name}`" if name in OWN_FIELDS else name
                renamed[name.strip()] = role
            elif name in OWN_FIELDS:
                raise StreamciError(f"The {role} column cannot be named {name!r}. Rename it.")
            columns = replace(columns, **{role: name})
    needs = Needs(
        references=frozenset(name for model in models for name in model.reference),
        lifts=frozenset(e.lift for e in models if e.lift and not isinstance(e, Stream)),
        keeps_missing="zero" in (missing, *(model.missing for model in models)),
        most_features=max(model.settings.column_limit for model in models),
        model=Plan.of(config.fallback) if config.fallback.topic else None,
    )
    with progress_bar() as progress:
        task = progress.add_task("Reading", total=None)
        for rows in read_rows(
            paths,
            columns,
            skipped,
            needs,
            on_progress=lambda done, total: progress.update(task, completed=done, total=total),
        ):
            yield rows._replace(fields={renamed.get(n, n): each for n, each in rows.fields.items()})


def report_skipped(skipped: Skipped, used: int) -> None:
    warnings = [*filter(None, [skipped.lacking]), *skipped.warnings.values()]
    filtered = skipped.passed_over()
    if not used:
        causes = "; ".join(["No row could be used", *filtered, *skipped.summary()])
        hint = ["Name the field with each row's time, by --time or in the config."]
        raise StreamciError(" ".join([f"{causes}.", *warnings, *hint * ("'_timestamp'" in causes)]))
    for line in (
        *(f"{each}." for each in filtered),
        *(f"Skipped {cause}" for cause in skipped.summary()),
        *warnings,
    ):
        print(printable(line), file=sys.stderr)


def report_share(skipped: Skipped, used: int, beside: TextIO) -> None:
    """Tell of a large share of skipped rows beside the result, as stderr may go unread."""
    rows = skipped.count + used
    if skipped.count >= LARGE_SHARE * rows:
        print(
            f"{skipped.count:,} of {rows:,} rows ({skipped.count / rows:.0%}) were skipped, and "
            "may differ from the rest. Add --strict to stop at the first.",
            file=beside,
        )
