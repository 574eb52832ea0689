"""The stored form of a key. docs/guarantees.md describes the layout.

Released versions must stay readable: change it, or core's, only with a new VERSION and a migration.
"""

import struct
import zlib
from dataclasses import fields
from functools import lru_cache

import orjson

from core import Iterates, Model, StateError
from streamci.config import ModelConfig, Stream
from streamci.errors import StreamciError
from streamci.keys.features import Features
from streamci.keys.history import History
from streamci.keys.interactions import Crossed
from streamci.keys.state import KeyState
from streamci.keys.users import Users

VERSION = 3
_MAGIC = b"SCIK"
_HEADER = struct.Struct("<4sHBqII")  # magic, version, kind, offset, lengths of features and notes
_KINDS = (type(None), Model, Iterates, Users)


def encode(state: KeyState) -> bytes:
    features = state.features.as_json if state.features else b""
    estimator = state.estimator or state.users
    notes = state.history.as_dict()
    if state.truth:
        notes["truth"] = state.truth
    if state.references is not None and features:
        notes["references"] = state.references
    if state.mapped_by:
        notes["model"] = state.mapped_by.definition
    text, kind = orjson.dumps(notes, option=orjson.OPT_SORT_KEYS), _KINDS.index(type(estimator))
    header = _HEADER.pack(_MAGIC, VERSION, kind, state.offset, len(features), len(text))
    start, rest = header + features + text, estimator.to_bytes() if estimator else b""
    return b"".join((start, rest, _checksum(state.key.encode() + start, rest)))


def decode(key: str, config: ModelConfig, data: bytes | None) -> KeyState:
    """The key's state: new if there is no data, and parked if the data is damaged."""
    if data is None:
        return KeyState(key, config)
    try:
        if not is_intact(key.encode(), data):
            raise StateError("it fails its checksum")
        magic, version, kind, offset, features_length, notes_length = _HEADER.unpack_from(data)
        if magic != _MAGIC:
            raise StateError("it is no key's")
        if version > VERSION:
            raise newer_release(f"The state of key {key!r}", version)
        middle = _HEADER.size + features_length
        notes = orjson.loads(data[middle : (end := middle + notes_length)])
        truth, notes = (notes.pop("truth", {}), notes) if version > 2 else (notes, {})
        state = KeyState(key, config, offset, references=notes.pop("references", None), exists=True)
        if truth != {}:
            state.truth = {name: float(x) for name, x in truth.items()}
        if "model" in notes:
            state.belong_to(notes.pop("model"))
        if _KINDS[kind] is Users:
            state.users = Users.from_bytes(data[end:-4])
            if not isinstance(state.mapped_by, Stream):
                raise StateError("its users are of no experiment")
        elif kind:
            state.features = _decode_features(data[_HEADER.size : middle], version)
            state.estimator = (Model, Iterates)[kind - 1].from_bytes(data[end:-4])
            if state.features.width != state.estimator._width:
                raise StateError("its features do not match its model")
        state.history = History(**notes)
    except (ValueError, TypeError, LookupError, AttributeError, struct.error) as error:
        return KeyState(key, config, exists=True, damage=f"the stored state is unreadable: {error}")
    return state


def last_offset(data: bytes) -> int:
    """The offset of the last message that changed the key. The state must be intact."""
    return int(_HEADER.unpack_from(data)[3])


def is_intact(key: bytes, data: bytes) -> bool:
    """Whether a key's state, or a record of the per-user stage, passes its checksum."""
    return data[-4:] == _checksum(key, memoryview(data)[:-4])


def newer_release(what: str, version: int) -> StreamciError:
    return StreamciError(f"{what} has format {version}, from a newer release. Upgrade streamci.")


def _checksum(start: bytes, rest: bytes | memoryview) -> bytes:
    """The checksum of the key and then the state, however the two arguments divide them."""
    # Not CRC-32 again: that of a body which ends in its own CRC-32 ignores the body's content.
    return zlib.adler32(rest, zlib.adler32(start)).to_bytes(4, "little")


@lru_cache(maxsize=64)
def _decode_features(text: bytes, version: int) -> Features:
    parts = orjson.loads(text)
    if version == 2:  # It had no field for the time.
        parts.insert(7, None)
    features = (Crossed if len(parts) > len(fields(Features)) else Features)(*parts)
    if sorted(features.coefficients.values()) != list(range(len(features.coefficients))):
        raise StateError("its columns are misnumbered")
    return features
