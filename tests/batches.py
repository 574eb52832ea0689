"""Record batches as a broker would send them, written by aiokafka."""

from aiokafka.record.default_records import DefaultRecordBatchBuilder
from aiokafka.record.legacy_records import LegacyRecordBatchBuilder
from aiokafka.record.util import calc_crc32c

CONTROL = 0x20


def batch(start, values, header="name", codec=0, producer=-1, flags=0, key=b"key"):
    """A header named ???? gets a name that is not UTF-8."""
    builder = DefaultRecordBatchBuilder(2, codec, producer >= 0, producer, 0, 0, 1 << 20)
    for step, value in enumerate(values):
        builder.append(step, 0, key, value, [(header, b"x")])
    data = builder.build().replace(b"????", b"\xff\xfe\xfd\xfc")
    data[:8] = start.to_bytes(8)
    data[22] |= flags
    return sealed(data)


def marker(offset, producer, commit):
    return batch(offset, [bytes(6)], producer=producer, flags=CONTROL, key=commit.to_bytes(4))


def sealed(data):
    """With the checksum that its content has now."""
    return bytes(data[:17] + calc_crc32c(data[21:]).to_bytes(4) + data[21:])


def legacy_batch(values, magic, codec):
    builder = LegacyRecordBatchBuilder(magic, codec, 1 << 20)
    for offset, value in enumerate(values):
        builder.append(offset, 0, b"key", value)
    data = builder.build()
    if codec:  # the broker gives the wrapper the offset of its last message
        data[:8] = (len(values) - 1).to_bytes(8)
    return bytes(data)
