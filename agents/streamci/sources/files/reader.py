"""Takes one file after another, and gives its batches to the mapper."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache, partial
from itertools import chain, islice
from pathlib import Path

from streamci.errors import StreamciError
from streamci.formats.batch import Batch
from streamci.formats.contents import Contents
from streamci.formats.skipped import Skipped
from streamci.formats.tables.cells import as_text, values_of
from streamci.formats.tables.columns import Binding, Columns
from streamci.formats.tables.decimal_mark import DecimalMark
from streamci.formats.tables.numbers import Cell, is_missing
from streamci.mapping.syntax import named
from streamci.sources.files.checks import starts_like_yes_or_no
from streamci.sources.files.opening import EmptyFile, open_file
from streamci.sources.files.paths import can_reread, files_of
from streamci.sources.files.rows import Needs, RowMaker, Rows


def read_rows(
    path: Path | Sequence[Path],
    columns: Columns,
    skipped: Skipped,
    needs: Needs = Needs(),  # noqa: B008
    on_progress: Callable[[int, int | None], None] | None = None,
) -> Iterator[Rows]:
    """Stream files and folders, or standard input for "-", and tally the rows that are unusable.

    `on_progress` gets the bytes read and the size of all files, or for a pipe the lines and None.
    """
    files = files_of([path] if isinstance(path, Path) else path)
    size = sum(file.stat().st_size for file in files) if can_reread(files) else None
    maker, done, given = None, 0, columns
    for part in files:
        skipped.file = str(part) if len(files) > 1 else ""
        with _as_part(skipped.file), open_file(part, columns, skipped) as (contents, file):
            start = list(islice(contents.batches, 2))
            if not start:
                continue
            if maker is None:
                is_whole = len(start) == len(files) == 1
                rest = None if size is None and not is_whole else _reread(files, columns)
                binding = _choose_features(contents.binding, columns, start, rest, needs)
                columns = columns.with_features(binding.features)  # Later files must have these.
                binding = _with_countries(binding, start[0], partial(_cells, files, columns))
                maker = RowMaker(binding, contents.is_json, given, needs, skipped)
            maker.check_is_alike(contents)
            batches: Iterator[Batch] = chain(start, contents.batches)
            if columns.fill_down:
                batches = _filled_down(batches, contents.binding)
            mark = _decimal_marks(contents, columns, partial(_cells, [part], columns), skipped)
            for batch in batches:
                yield from maker.add(replace(batch, decimal_mark=mark))
                if on_progress:
                    on_progress(done + file.tell() if size else int(batch.offsets[-1]), size)
        done += part.stat().st_size if size else 0
    if maker is None:
        told = [*skipped.summary(), *skipped.warnings.values()]
        raise StreamciError(" ".join(["The file has no rows to read below its header.", *told]))
    yield from maker.finish()
    skipped.file = ""
    if on_progress and size:
        on_progress(size, size)


@contextmanager
def _as_part(name: str) -> Iterator[None]:
    """When there are several files, pass over an empty one, and name the file in other errors."""
    try:
        yield
    except StreamciError as error:
        if not name:
            raise
        if not isinstance(error, EmptyFile):
            raise StreamciError(str(error) if name in str(error) else f"{name}: {error}") from None


def _choose_features(
    binding: Binding,
    columns: Columns,
    start: list[Batch],
    everything: Iterator[Batch] | None,
    needs: Needs,
) -> Binding:
    """Unless features were named, drop the empty columns. A long pipe keeps all, unchecked."""
    features, most = binding.features, needs.most_features
    if columns.features is None and everything:
        empty, batches = set(features) - set(binding.categories), chain(start, everything)
        while empty and (batch := next(batches, None)):
            empty = {name for name in empty if all(map(is_missing, _cells_of(batch, name)))}
        features = [name for name in features if name not in empty]
    if len(features) > most:
        raise StreamciError(
            f"{len(features)} features are too many. Name up to {most} in --features."
        )
    return binding._replace(features=features)


def _with_countries(
    binding: Binding, first: Batch, reread: Callable[[str], Iterator[list[Cell]]]
) -> Binding:
    """Make a category of a column that only starts like yes or no, as NO for Norway may."""
    names = [e for e in binding.features if e not in (*binding.derived, *binding.categories)]
    found = [e for e in names if starts_like_yes_or_no(_cells_of(first, e), partial(reread, e))]
    return binding._replace(categories=binding.categories + found)


def _decimal_marks(
    contents: Contents,
    columns: Columns,
    reread: Callable[[str], Iterator[list[Cell]]],
    skipped: Skipped,
) -> Callable[..., str]:
    @cache
    def mark_of(name: str) -> DecimalMark:
        return DecimalMark(name, contents, columns.mark, partial(reread, name), skipped)

    return lambda field, cells, is_plain: mark_of(contents.binding.column_of(field)).of(
        cells, is_plain=is_plain
    )


def _filled_down(batches: Iterator[Batch], binding: Binding) -> Iterator[Batch]:
    """Fill each empty key from above. This precedes `where`, which may drop the row with it."""
    above: dict[str, Cell] = dict.fromkeys(binding.columns_of(binding.keys), "")

    def filled(batch: Batch) -> Batch:
        cells: dict[str, list[Cell]] = {name: [] for name in above}
        for name, column in cells.items():
            for cell in _cells_of(batch, name):
                above[name] = cell if as_text(cell) else above[name]
                column.append(above[name])
        own = {name: values_of(column, None) for name, column in cells.items()}
        return replace(batch, column=lambda e: own.get(binding.column_of(e)) or batch.column(e))

    return map(filled, batches)


def _reread(files: list[Path], columns: Columns) -> Iterator[Batch]:
    columns = replace(columns, keep_totals=True)
    for path in files if can_reread(files) else ():
        # The first reading will come to any fault, and tell it.
        with suppress(StreamciError), open_file(path, columns, Skipped()) as (contents, _):
            yield from contents.batches


def _cells(files: list[Path], columns: Columns, name: str) -> Iterator[list[Cell]]:
    return (_cells_of(batch, name) for batch in _reread(files, columns))


def _cells_of(batch: Batch, name: str) -> list[Cell]:
    with suppress(KeyError):  # Another file may lack a column that no flag has named.
        return batch.column(named(name).value).cells
    return []
