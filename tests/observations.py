"""Observations on their way to a key's state, with no Kafka."""

import struct
from collections import defaultdict

import orjson

from streamci.block import Block, Records, by_key, decode
from streamci.block.messages import Refused
from streamci.config import Config
from streamci.keys.state import KeyState, usable_key
from streamci.repartition.merger import Merger
from streamci.repartition.messages import KEY


def as_bytes(message):
    return message if isinstance(message, bytes | None) else orjson.dumps(message)


def apply(state, messages, first_offset=0):
    """As one block. Gives the messages of which something was refused."""
    block, refused = Block(Config(fallback=state.config).paths), []
    numbered = enumerate(map(as_bytes, messages), first_offset)
    decode(Records((offset, state.key.encode(), value) for offset, value in numbered), block)
    for group in by_key(block):
        for run in group.runs():
            state.apply(run)
        refused += group.pop_refused()
    return refused


def replay(config, partitions):
    """Apply each partition's offsets, keys and values, a message at a time.

    Gives the states, the places of the refused observations, and each key's n by offset.
    """
    states, refused, counts = {}, [], defaultdict(dict)
    for number, messages in partitions.items():
        merger = Merger({}, 0)
        for message in messages:
            merger.take(Records([message]), block := Block(config.paths))
            for group in by_key(block):
                if key := usable_key(group) and group.key.decode():
                    state = states.get(key) or KeyState(key, config.model_for(key))
                    for run in group.runs():
                        state.apply(run)
                    if (states.setdefault(key, state)).offset >= 0:
                        counts[key][state.offset] = n_of(state)
                if any(isinstance(each, Refused) for each in group.pop_refused()):
                    refused.append((number, message[0]))
    return states, refused, counts


def n_of(state):
    if state.users:
        return state.users.sums.cells[:, :, 0].sum()
    return state.estimator.n if state.estimator else 0


def mapped_rows(key, value):
    """The keys and rows in a message, read by the documented layouts and not by the product."""
    if key != KEY and b'"events":' in (value or b""):  # Release 1.1.0 wrote it.
        batch = orjson.loads(value)
        columns = batch.pop("events") | {"y": batch["y"]}
        for values in zip(*columns.values(), strict=True):
            yield key.decode(), dict(zip(columns, values, strict=True))
    if key != KEY or not value.startswith(b"SCR3"):
        return
    at = 8 + struct.unpack_from("<I", value, 4)[0]
    header, (rows, count) = orjson.loads(value[8:at]), struct.unpack_from("<II", value, at)
    names = ["order", "timestamp", "partition", "offset", "element", "key"]
    names += header["fields"] + header["x"]
    end = at + 8 + 8 * rows * len(names)
    ends, letters = struct.unpack_from(f"<{count}I", value, end), value[end + 4 * count :]
    texts = [letters[a:b].decode() for a, b in zip((0, *ends), ends, strict=False)]
    for numbers in struct.iter_unpack(f"<{len(names)}d", value[at + 8 : end]):
        row = {}
        for j, (name, x) in enumerate(zip(names, numbers, strict=True)):
            is_text = j == 5 or j - 6 in header["texts"]
            row[name] = None if x != x else texts[int(x)] if is_text else int(x) if j < 5 else x
        yield row.pop("key"), row
