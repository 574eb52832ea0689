"""How a partition's owner tells the page that it is keeping up.

The note goes in the metadata of the offset that it commits for its group, so it needs no topic.
"""

import math
import time

SECONDS = 2  # A partition's notes come about so often.


def write(read_at: float) -> str:
    """All the input that the partition had at that time is done.

    It ends in a null, as confluent-kafka reads an offset's metadata until it finds one.
    """
    return f"{(now := time.time()):.1f} {now - read_at:.1f}\0"


def read(note: str) -> tuple[float, float] | None:
    """When it was written, and the seconds that the partition was behind. None for another's."""
    try:
        written, behind = map(float, note.rstrip("\0").split())
    except ValueError:
        return None
    return (written, behind) if math.isfinite(written) else None
