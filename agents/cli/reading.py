"""What `fit` and `send` share: a file's rows, a progress bar, and the report of skipped rows."""

import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TextIO

from rich.console import Console
from rich.progress import Progress

from streamci.cli.show import printable
from streamci.config import OWN_FIELDS, Config, Missing
from streamci.errors import StreamciError
from streamci.files import Columns, Rows, Skipped, read_rows

LARGE_SHARE = 0.05


def progress_bar() -> Progress:
    console = Console(stderr=True)
    return Progress(console=console, transient=True, disable=not console.is_terminal)


def read(
    paths: list[Path], columns: Columns, skipped: Skipped, config: Config, missing: Missing
) -> Iterator[Rows]:
    models = (*config.models, config.fallback)
    named = {tuple(model.features or ()) for model in config.models}
    if columns.features is None and len(named) == 1 and (features := named.pop()):
        columns = columns.with_features(features)
    for role in ("cluster", "exposure"):
        given = {getattr(each, role) for each in (columns, *models)} - {None}
        if len(given) > 1:
            both = " and ".join(map(repr, sorted(given)[:2]))
            raise StreamciError(f"A file is read with one {role} column, not {both}.")
        if given & set(OWN_FIELDS):
            raise StreamciError(f"The {role} column cannot be named {given.pop()!r}. Rename it.")
        columns = replace(columns, **{role: given.pop()}) if given else columns
    with progress_bar() as progress:
        task = progress.add_task("Reading", total=None)
        yield from read_rows(
            paths,
            columns,
            skipped,
            categories={name for model in models for name in model.reference},
            keep_missing="zero" in (missing, *(model.missing for model in models)),
            most_features=max(model.settings.column_limit for model in models),
            on_progress=lambda done, total: progress.update(task, completed=done, total=total),
        )


def report_skipped(skipped: Skipped, used: int) -> None:
    doubts = skipped.doubts.values()
    if not used:
        causes = "; ".join(["No row could be used", *skipped.summary()])
        raise StreamciError(" ".join([f"{causes}.", *doubts]))
    for line in (*(f"Skipped {cause}" for cause in skipped.summary()), *doubts):
        print(printable(line), file=sys.stderr)


def report_share(skipped: Skipped, used: int, beside: TextIO) -> None:
    """For a reader of the result alone, who may never see what went to stderr."""
    rows = skipped.count + used
    if skipped.count >= LARGE_SHARE * rows:
        print(
            f"{skipped.count:,} of {rows:,} rows ({skipped.count / rows:.0%}) were skipped, and "
            "may differ from the rest. Add --strict to stop at the first.",
            file=beside,
        )
