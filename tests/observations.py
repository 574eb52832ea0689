"""Observations on their way to a key's state, with no Kafka."""

import orjson

from streamci.block import Block, Records, by_key, decode
from streamci.config import Config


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
