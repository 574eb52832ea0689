"""JSON Lines, and dumps of a Kafka topic. Each line is read as a topic's record is."""

import difflib
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain

from streamci import limits
from streamci.block import Records
from streamci.errors import StreamciError
from streamci.formats import dumps, observations
from streamci.formats.batch import Batch, batch_of, is_the_records, paths_of
from streamci.formats.contents import Contents
from streamci.formats.decoder import Decoder
from streamci.formats.events import OUTCOMES, Events
from streamci.formats.skipped import Skipped
from streamci.formats.survey import ROW, Survey
from streamci.formats.tables.columns import Columns, bind, fold, named, names_within
from streamci.formats.tables.numbers import is_number
from streamci.formats.tables.table import CHUNK_ROWS
from streamci.formats.tables.typed import by_name
from streamci.mapping.roles import list_field
from streamci.mapping.syntax import Field, Path, path_of

JSON_START = re.compile(r'(?:\s*(?:[#%]|//|```).*\n)*\s*(\[\s*)?\{\s*["}]')
Read = Callable[[Records, Iterable[Path]], Events]


def is_json_lines(top: list[str], columns: Columns) -> bool:
    if start := JSON_START.match("".join(line[:1024] for line in top)[:1024]):
        lines = [line for line in top if line.strip()]
        if start[1] and not (len(lines) > 1 and dumps.load(f'{{"line": {lines[0]}}}')):
            raise StreamciError("The file is a JSON array. Make it JSON Lines: jq -c '.[]' FILE")
        return True
    others = [e for e in top if e.strip() and not (_is_json(e) or dumps.value_start(e))]
    # A table with JSON in its last column has a header, but a broken line of JSON is none.
    targets = set(map(fold, [columns.target, *names_within(columns.target)]))
    names = (re.split(r'\s*["\t,;|]\s*', fold(each)) for each in others if '":' not in each)
    has_header = any(map(targets.intersection, names))
    return 2 * len(others) < sum(bool(line.strip()) for line in top) and not has_header


def _is_json(line: str) -> bool:
    return line.startswith(('{"', '[{"', '"{\\"'))


def read_json_lines(lines: Iterator[str], columns: Columns, skipped: Skipped) -> Contents:
    blocks, wrapper = dumps.read_records(lines)
    read, top = _reader(columns.each, wrapper), next(blocks)
    first = read(top, [ROW])
    _check_has_events(first)
    if is_ours := observations.are_observations(first, columns):
        opened = (read(each, [ROW]) for each in chain([top], blocks))
        blocks = filter(None, (observations.as_rows(each, skipped) for each in opened))
        top = next(blocks, Records())
        first = _reader(None, "")(top, [ROW])
        if not columns.key and len(set(top.keys())) > 1:
            skipped.warn("keys", "The messages have keys. For a model of each, add --key _key.")
    read_rows = _reader(None, "") if is_ours else read
    find_fields = observations.fields_of if is_ours else _leaves
    survey = _surveyed(first)
    paths = find_fields(survey)
    if is_ours and not columns.weight:  # The backticks tell it from a feature of that name.
        columns = replace(columns, weight="`weight`" if "weight" in paths else "weight")
    fields = _with_named(paths, read_rows, top, columns)
    header = list(fields)
    binding = bind(header, columns)
    used = {name: fields[header[binding.positions[name]]] for name in binding.used}
    if is_ours:  # In an observation a string is a level, even if it is all digits.
        starts = {name: survey.paths.get(used[name].path, [])[:1] for name in used}
        words = [name for name in binding.features if str in map(type, starts.get(name, ()))]
        binding = binding._replace(categories=binding.categories + words)

    def as_batch(records: Records) -> Batch:
        events = read_rows(records, [*paths_of(used.values()), *[ROW] * (columns.features is None)])
        if columns.features is None and records is not top:
            _refuse_late(find_fields(_surveyed(events)), paths, records[0][0])
        batch = batch_of(events)
        return replace(
            batch,
            column=lambda field: batch.column(used[binding.column_of(field)]),
            is_inherited=lambda field: batch.is_inherited(used[binding.column_of(field)]),
        )

    return Contents(binding, map(as_batch, filter(None, chain([top], blocks))), is_json=True)


def _reader(each: str | None, wrapper: str) -> Read:
    try:
        field, decoder = list_field(each), Decoder(limit=limits.LINE_BYTES)
    except ValueError as error:
        raise StreamciError(f"{error}.") from None

    def read(records: Records, paths: Iterable[Path]) -> Events:
        events = Events(records, paths, field, wrapper, limits.LINE_BYTES)
        events.read(decoder)
        return events

    return read


def _check_has_events(events: Events) -> None:
    outcomes = {OUTCOMES[each] for each in set(events.places()[1].tolist())}
    if outcomes <= {"refused"}:
        raise StreamciError("No line is a whole JSON object. JSON Lines has one object a line.")
    if "row" not in outcomes and len(events.records) < CHUNK_ROWS:
        raise StreamciError("The file has only updates, deletes or empty messages, and no rows.")


def _surveyed(events: Events) -> Survey:
    survey = Survey()
    survey.add(events)
    return survey


def _leaves(survey: Survey) -> dict[str, Path]:
    """Where a field is an object in some events and a value in others, the majority decides."""
    counts = {path: len(each) for path, each in survey.paths.items() if int not in map(type, path)}
    outvoted = set()
    for path, count in counts.items():
        for outer in (path[:length] for length in range(1, len(path))):
            if outer in counts:
                outvoted.add(outer if count > counts[outer] or not counts[outer] else path)
    return by_name(e for e in counts if e not in outvoted and not is_the_records(Field("", e)))


def _with_named(
    paths: dict[str, Path], read: Read, top: Records, columns: Columns
) -> dict[str, Field]:
    """Add the fields that are read only when they are named, such as items[0].price or _key."""
    seen, asked = list(map(fold, paths)), list(reversed(named(columns)))
    others = [Field(e, path_of(e) or (e,)) for e in asked if fold(e) not in seen]
    # An expression is a field only if one has that very name.
    others = [Field(e.name, (e.name,)) if names_within(e.name) else e for e in others]
    batch, more = batch_of(read(top, paths_of(others))), {}
    for field in others:
        # Writers leave null fields out, so a name that is not just a typo may yet turn up.
        may_come = len(top) >= CHUNK_ROWS and not difflib.get_close_matches(
            fold(field.name), [e for e in seen if not fold(field.name).startswith(f"{e}.")], 1, 0.8
        )
        may_come &= not any(fold(each) in seen or each in more for each in names_within(field.name))
        may_come &= not (field.name.startswith("+") and is_number(field.name))  # It is a constant.
        if may_come or batch.column(field).is_given.any():
            more[field.name] = field
    # With after.amount as the target, amount must not be a feature by default.
    aliases = {each.path[start:] for each in more.values() for start in range(1, len(each.path))}
    wanted = set(map(fold, asked))
    own = {
        n: Field(n, path) for n, path in paths.items() if path not in aliases or fold(n) in wanted
    }
    return own | more


def _refuse_late(found: dict[str, Path], known: dict[str, Path], line: int) -> None:
    """Stop at a field that the first block lacked, unless it is a known object that is null."""
    outer = {path[:length] for path in known.values() for length in range(1, len(path) + 1)}
    if late := [name for name, path in found.items() if path not in outer]:
        raise StreamciError(
            f"The field {min(late)!r} first appears after line {line - 1}. "
            "Name the fields to use with --features."
        )
