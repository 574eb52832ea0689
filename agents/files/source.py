"""Opens a file or standard input, unpacks it, and tells its format from its content."""

import gzip
import io
import re
import shutil
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any, cast

from agents.errors import StreamciError
from agents.files.columns import Columns
from agents.files.delimited import read_delimited
from agents.files.skipped import Skipped
from agents.files.table import TOP_ROWS, Table
from agents.files.text import read_lines
from agents.files.typed import read_json_lines, read_parquet, read_xlsx

HEAD_BYTES = 1024
JSON_START = re.compile(r'(?:\s*(?:#|//|```).*\n)*\s*(\[\s*)?\{\s*["}]')


@contextmanager
def open_file(path: Path) -> Iterator[IO[bytes]]:
    """The file's bytes. A failure to read them, however late, becomes one line."""
    name = "standard input" if path == Path("-") else repr(str(path))
    try:
        if path == Path("-"):
            yield sys.stdin.buffer
        else:
            with path.open("rb") as file:
                yield file
    except (gzip.BadGzipFile, zipfile.BadZipFile, zlib.error, EOFError):
        raise StreamciError(f"Cannot unpack {name}: it is damaged or cut short.") from None
    except OSError as error:
        raise StreamciError(f"Cannot read {name}: {error.strerror or repr(str(error))}.") from None


def read_table(stream: IO[bytes], columns: Columns, skipped: Skipped, stack: ExitStack) -> Table:
    """The table in `stream`. What has to stay open while it is read goes on `stack`."""
    head = stream.read(HEAD_BYTES)
    whole = io.BufferedReader(_Rejoined(head, stream))
    if head.startswith(b"\x1f\x8b"):
        return read_table(cast(IO[bytes], gzip.GzipFile(fileobj=whole)), columns, skipped, stack)
    if not head.startswith((b"PAR1\x15", b"PK\x03\x04")):
        lines = read_lines(whole, head, columns.encoding, skipped.doubts)
        return _read_text(lines, columns, skipped)
    # These two formats have their index at the end, which a pipe cannot jump to.
    if not (isinstance(stream, io.BufferedReader) and stream.seekable()):
        stream = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        shutil.copyfileobj(whole, stream)
    if head.startswith(b"PAR1"):
        return read_parquet(stream, columns)
    archive = stack.enter_context(zipfile.ZipFile(stream))
    if "xl/workbook.xml" in archive.namelist():
        return read_xlsx(stream, columns, skipped)
    names = [name for name in archive.namelist() if not re.search("/$|^__MACOSX/", name)]
    if len(names) != 1:
        raise StreamciError(f"This zip archive holds {len(names)} files. Unpack the one to read.")
    try:
        member = stack.enter_context(archive.open(names[0]))
    except RuntimeError:  # a password, or a rare method of compression
        raise StreamciError("Cannot open the file in this zip archive. Unpack it first.") from None
    return read_table(member, columns, skipped, stack)


def _read_text(lines: Iterator[str], columns: Columns, skipped: Skipped) -> Table:
    top = list(islice(lines, TOP_ROWS))
    if not any(line.strip() for line in top):
        raise StreamciError("The file is empty.")
    if json := JSON_START.match("".join(top)[:HEAD_BYTES]):
        if json[1]:
            raise StreamciError("The file is a JSON array. Make it JSON Lines: jq -c '.[]' FILE")
        return read_json_lines(chain(top, lines), columns, skipped)
    return read_delimited(chain(top, lines), columns, skipped)


class _Rejoined(io.RawIOBase):
    """A stream with its first bytes put back, since a pipe cannot be rewound."""

    def __init__(self, head: bytes, rest: IO[bytes]) -> None:
        self._head = io.BytesIO(head)
        self._rest = cast(io.BufferedIOBase, rest)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return self._head.readinto(buffer) or self._rest.readinto1(buffer)
