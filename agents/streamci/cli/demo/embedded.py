"""The `streamci` command, for a worker on the embedded broker.

That broker, librdkafka's mock, ends each transaction with a marker whose CRC it leaves at zero,
so a worker would stop there as it does at a damaged batch. This expects a zero in those markers,
which hold no data. Every other batch is checked as usual.
"""

import sys

import google_crc32c

from streamci.cli import main
from streamci.kafka import batches

# These are the attributes of a transaction's marker, and a last offset and two times of zero.
_MARKER = b"\x00\x30" + bytes(20)


def expected_crc(batch: bytes) -> int:
    """`batch` starts at its attributes."""
    return 0 if batch.startswith(_MARKER) else int(google_crc32c.value(batch))


if __name__ == "__main__":
    vars(batches)["crc32c"] = expected_crc
    sys.exit(main())
