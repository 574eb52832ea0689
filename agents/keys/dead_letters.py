"""What is written about a message that could not be used."""

from base64 import b64encode
from typing import Any

from streamci import limits
from streamci.block.messages import Refused
from streamci.keys.updates import SCHEMA

_DETAILS = 10


def dead_letter(key: bytes | None, partition: int, refused: Refused) -> dict[str, Any]:
    """One letter for each message, whether all of it was refused or some of its rows."""
    offset, value, refusals = refused
    first = refusals[0]
    details = [f"row {each.row}: {each.detail}" for each in refusals[:_DETAILS]]
    if len(refusals) > _DETAILS:
        details.append(f"and {len(refusals) - _DETAILS:,} more")
    kept = None if value is None else b64encode(value[: limits.MESSAGE_BYTES]).decode()
    return {
        "schema": SCHEMA,
        "key": None if key is None else key[: limits.KEY_BYTES].decode(errors="replace"),
        "cause": first.cause,
        "detail": first.detail if first.row is None else "; ".join(details),
        "rows": None if first.row is None else [each.row for each in refusals],
        "source": {"partition": partition, "offset": offset},
        "value_base64": kept,
        "truncated": len(value or b"") > limits.MESSAGE_BYTES,
    }
