"""A schema as a table of types, and which parts of it a set of paths needs."""

from collections.abc import Callable
from typing import Any, NamedTuple

from streamci.formats.binary.plan import Conversion, Kind
from streamci.formats.documents import is_wrapper
from streamci.mapping.syntax import Path

_WHOLE: frozenset[Path] = frozenset([()])


class Member(NamedTuple):
    """A field, a union's branch, an enum's symbol, or what an array or a map holds."""

    type: int = 0  # This is a place in the table, so a recursive schema makes no reference cycle.
    name: str = ""
    number: int = 0  # This and the rest are for Protobuf.
    may_be_absent: bool = False
    oneof: int = 0  # The fields that exclude one another share a positive number.


class Type(NamedTuple):
    kind: Kind
    members: tuple[Member, ...] = ()
    size: int = 0  # This is its length in bytes in Avro, if that is fixed.
    conversion: Conversion = Conversion.AS_IT_IS
    scale: int = 0  # This is a decimal's scale, or the nanoseconds in a time's unit.
    function: Callable[[Any], object] | None = None  # It converts what the compiled code cannot.
    is_taken: bool = True


class Wanted(NamedTuple):
    """The paths to decode. Each may start at the event, or inside a field that `doors` names."""

    paths: frozenset[Path]
    doors: frozenset[str | int]


class _Need(NamedTuple):
    rests: frozenset[Path]  # These are the remaining steps of the paths that have led here.
    is_layer: bool = False  # Paths may start here: it is the event, or a door leads to it.


def pruned(types: list[Type], root: int, wanted: Wanted) -> list[Type]:
    """A table that starts with the root as it is wanted, and then the root with nothing taken.

    A type is there once for each way in which it is needed. No need means that it is skipped.
    """
    queue: list[tuple[int, _Need | None]] = [(root, _Need(wanted.paths, True)), (root, None)]
    places, found = {each: place for place, each in enumerate(queue)}, []
    for index, need in queue:
        own, members = types[index], []
        if need and (() in need.rests or _is_indivisible(own)):
            need = _Need(_WHOLE)
        for member in own.members:
            inner = need and _need_of(member, own.kind, need, wanted)
            if need and not inner and own.kind in (Kind.MESSAGE, Kind.GROUP):
                continue  # Protobuf can skip a field without knowing it.
            if (member.type, inner) not in places:
                places[member.type, inner] = len(queue)
                queue.append((member.type, inner))
            members.append(member._replace(type=places[member.type, inner]))
        found.append(own._replace(members=tuple(members), is_taken=need is not None))
    return found


def _is_indivisible(own: Type) -> bool:
    """Wrappers and Connect's envelope are known by how many members they have, so none may go."""
    if own.conversion != Conversion.AS_IT_IS:
        return True
    if own.kind not in (Kind.RECORD, Kind.MESSAGE, Kind.GROUP):
        return own.kind not in (Kind.ARRAY, Kind.UNION)
    names = {each.name for each in own.members}
    return names >= {"schema", "payload"} or any(is_wrapper(each.encode()) for each in names)


def _need_of(member: Member, parent: Kind, need: _Need, wanted: Wanted) -> _Need | None:
    if need.rests == _WHOLE or parent == Kind.UNION:
        return need
    if parent == Kind.ARRAY:  # A path through the `each` list has no index.
        return need._replace(rests=frozenset(e[isinstance(e[0], int) :] for e in need.rests))
    rests = frozenset(path[1:] for path in need.rests if path[0] == member.name)
    if need.is_layer and member.name in wanted.doors:
        return _Need(rests | wanted.paths, True)
    # Any field of a oneof must be seen, as it clears the others.
    return _Need(rests) if rests or member.oneof else None
