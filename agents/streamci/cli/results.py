"""Where `fit`'s updates go: to standard output, and perhaps to a page."""

import os
import sys
from collections.abc import Iterable
from pathlib import Path

import orjson

from streamci.cli.comparison import Comparison
from streamci.cli.show import JsonLines, Table
from streamci.cli.spreadsheet import Csv
from streamci.errors import StreamciError
from streamci.keys.updates import Update
from streamci.view import page, updates


class Results:
    """Make it before the fit, so that a wrong flag costs no wait."""

    def __init__(
        self,
        inputs: list[Path],
        *,
        json: bool,
        csv: bool,
        html: Path | None,
        comparison: Comparison | None = None,
        about: Iterable[str] = (),
    ):
        self._printed = comparison or (JsonLines() if json else Csv() if csv else Table())
        self._beside = sys.stderr if json or csv else sys.stdout
        self._page = _Page(html, inputs, list(about)) if html else None

    def put(self, update: Update) -> None:
        """A key's last update replaces any before it."""
        self._printed.put(update)
        if self._page:
            self._page.put(update)

    def print(self, notes: str) -> None:
        """The notes are lines that a reader of the intervals should see."""
        if self._page:  # first, as a reader such as `head` may close the pipe
            self._page.write(notes.splitlines())
        self._printed.print()
        self._beside.write(notes)


class _Page:
    def __init__(self, file: Path, inputs: list[Path], about: list[str]):
        if file.is_dir() or not os.access(file if file.exists() else file.parent, os.W_OK):
            raise StreamciError(f"Cannot write {file}. Give --html a file in a writable folder.")
        if file.exists() and any(each.exists() and file.samefile(each) for each in inputs):
            raise StreamciError(f"--html would overwrite the input {file}. Give another name.")
        names = ["standard input" if str(each) == "-" else each.resolve().name for each in inputs]
        title = names[0] + (f" and {len(names) - 1} more" if names[1:] else "")
        self._file, self._title = file, os.fsencode(title).decode(errors="replace")
        self._about, self._updates = about, dict[str, bytes]()

    def put(self, update: Update) -> None:
        self._updates[update["key"]] = updates.encode(updates.decode(orjson.dumps(update)))

    def write(self, notes: list[str]) -> None:
        keys = sorted(self._updates, key=lambda key: (updates.rank(key), key))
        told: dict[str, object] = {"title": self._title, "about": self._about, "notes": notes}
        try:
            with self._file.open("wb") as file:
                file.writelines(page.saved(told, [self._updates[key] for key in keys]))
        except OSError as error:
            raise StreamciError(f"Cannot write {self._file}: {error.strerror}.") from None
