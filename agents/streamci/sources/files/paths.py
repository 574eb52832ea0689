"""Which files the user's paths stand for."""

import re
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path
from urllib.parse import unquote

from streamci.errors import StreamciError

STDIN = Path("-")


def can_reread(paths: Sequence[Path]) -> bool:
    """Whether a second reading would give the same rows, as that of a pipe would not."""
    return all(path != STDIN and (path.is_file() or path.is_dir()) for path in paths)


def files_of(paths: Sequence[Path]) -> list[Path]:
    files: dict[Path, Path] = {}
    for path in paths:
        for file in _in_folder(path) if path != STDIN and path.is_dir() else [path]:
            if (place := file.resolve()) in files:
                raise StreamciError(
                    f"{str(file)!r} is given twice, and its rows would count twice."
                )
            files[place] = file
    return list(files.values())


def partition_of(file: Path) -> dict[str, str]:
    """The columns that Hive, Spark and Arrow keep in the names of folders: shop=North/."""
    folders = list(takewhile(lambda name: "=" in name, reversed(file.parent.parts)))
    return {
        unquote(name): "" if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
        for name, _, value in (folder.partition("=") for folder in reversed(folders))
    }


def _in_folder(folder: Path) -> list[Path]:
    if any(map(any, map(folder.glob, ("_delta_log", ".hoodie", "metadata/*.metadata.json")))):
        raise StreamciError(
            f"{str(folder)!r} is a Delta, Hudi or Iceberg table, whose files also hold deleted "
            "rows. Export it as plain Parquet."
        )
    # Writers keep their checksums and markers of success under such names.
    files = [
        path
        for path in folder.rglob("*")
        if path.is_file()
        and not any(re.match(r"\.|_[^=]*$", part) for part in path.relative_to(folder).parts)
    ]
    if not files:
        raise StreamciError(f"The directory {str(folder)!r} has no files to read.")
    if len(kinds := {path.suffix for path in files}) > 1:
        raise StreamciError(
            f"The directory {str(folder)!r} has files of several kinds, such as {min(kinds)!r} "
            f"and {max(kinds)!r}. Name the files to read."
        )
    # Numbers are padded, so that part-9 comes before part-10.
    return sorted(files, key=lambda path: re.sub(r"\d+", lambda n: n[0].zfill(20), str(path)))
