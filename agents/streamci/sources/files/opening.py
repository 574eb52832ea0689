"""Opens a file or standard input, unpacks it, and tells its format from its content."""

import bz2
import gzip
import io
import lzma
import re
import shutil
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any, cast

import cramjam

from streamci.errors import StreamciError
from streamci.formats.contents import Contents, of_table
from streamci.formats.json_lines import is_json_lines, read_json_lines
from streamci.formats.skipped import Skipped
from streamci.formats.tables.columns import Columns
from streamci.formats.tables.delimited import read_delimited
from streamci.formats.tables.parquet import read_parquet
from streamci.formats.tables.table import TOP_ROWS
from streamci.formats.tables.text import read_lines
from streamci.formats.tables.xlsx import read_xlsx
from streamci.sources.files.paths import STDIN, partition_of


@contextmanager
def _unpack_zstd(stream: IO[bytes]) -> Iterator[IO[bytes]]:
    """Unpack by way of the disk, since cramjam streams only from one named file to another."""
    with tempfile.NamedTemporaryFile() as packed, tempfile.NamedTemporaryFile() as plain:
        shutil.copyfileobj(stream, packed)
        packed.flush()
        cramjam.zstd.decompress_into(cramjam.File(packed.name), cramjam.File(plain.name))
        yield plain


HEAD_BYTES = 1024
UNPACKED: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
    b"\\(\xb5/\xfd|[P-_]\\*M\x18": _unpack_zstd,
}
UNREAD = {
    b".{257}ustar": "a tar archive. Unpack it, and name its folder",
    b'7z\xbc\xaf|Rar!\x1a|\x04"M\x18': "packed with 7-Zip, RAR or LZ4. Unpack it first",
    b"\xd0\xcf\x11\xe0": "an old xls workbook, or has a password. Save it as xlsx or CSV",
    b"Obj\x01|ARROW1|SQLite format": "Avro, Arrow or SQLite. Save it as Parquet or CSV",
}
DAMAGE = (
    *(gzip.BadGzipFile, zipfile.BadZipFile, zlib.error, lzma.LZMAError),
    *(cramjam.DecompressionError, EOFError),
)


class EmptyFile(StreamciError):
    """The file has no content, which is no fault if it is one of several."""


@contextmanager
def open_file(
    path: Path, columns: Columns, skipped: Skipped
) -> Iterator[tuple[Contents, IO[bytes]]]:
    """Give the contents, and the bytes that they come from. Any failure becomes one line."""
    name = "standard input" if path == STDIN else repr(str(path))
    try:
        with ExitStack() as stack:
            file = sys.stdin.buffer if path == STDIN else stack.enter_context(path.open("rb"))
            yield _read(file, path, columns, skipped, stack), file
    except DAMAGE:
        raise StreamciError(f"Cannot unpack {name}: it is damaged or cut short.") from None
    except OSError as error:
        raise StreamciError(f"Cannot read {name}: {error.strerror or repr(str(error))}.") from None


def _read(
    stream: IO[bytes], path: Path, columns: Columns, skipped: Skipped, stack: ExitStack
) -> Contents:
    """What has to stay open while the table is read goes on `stack`."""
    head = stream.read(HEAD_BYTES)
    whole = io.BufferedReader(_Rejoined(head, stream))
    for magic, unpack in UNPACKED.items():
        if re.match(magic, head):
            return _read(stack.enter_context(unpack(whole)), path, columns, skipped, stack)
    for magic, what in UNREAD.items():
        if re.match(magic, head, re.DOTALL) and b"\0" in head:
            raise StreamciError(f"The file is {what}.")
    if not head.startswith((b"PAR1\x15", b"PK\x03\x04")):
        return _read_text(read_lines(whole, head, columns.encoding, skipped), columns, skipped)
    # These two formats have their index at the end, which a pipe cannot jump to.
    if not (isinstance(stream, io.BufferedReader) and stream.seekable()):
        stream = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        shutil.copyfileobj(whole, stream)
    if head.startswith(b"PAR1"):
        return of_table(read_parquet(stream, columns, partition_of(path)), columns, skipped)
    archive = stack.enter_context(zipfile.ZipFile(stream))
    if "xl/workbook.xml" in archive.namelist():
        return of_table(read_xlsx(stream, columns, skipped), columns, skipped)
    names = [name for name in archive.namelist() if not re.search("/$|^__MACOSX/", name)]
    if len(names) != 1:
        raise StreamciError(f"This zip archive holds {len(names)} files. Unpack the ones to read.")
    try:
        member = stack.enter_context(archive.open(names[0]))
    except RuntimeError:  # a password, or a rare method of compression
        raise StreamciError("Cannot open the file in this zip archive. Unpack it first.") from None
    return _read(member, path, columns, skipped, stack)


def _read_text(lines: Iterator[str], columns: Columns, skipped: Skipped) -> Contents:
    top = list(islice(lines, TOP_ROWS))
    if not any(line.strip() for line in top):
        raise EmptyFile("The file is empty.")
    if is_json_lines(top, columns):
        return read_json_lines(chain(top, lines), columns, skipped)
    return of_table(read_delimited(chain(top, lines), columns, skipped), columns, skipped)


class _Rejoined(io.RawIOBase):
    """A stream with its first bytes put back, since a pipe cannot be rewound."""

    def __init__(self, head: bytes, rest: IO[bytes]) -> None:
        self._head = io.BytesIO(head)
        self._rest = cast(io.BufferedIOBase, rest)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return self._head.readinto(buffer) or self._rest.readinto1(buffer)
