import pytest
from aiokafka.record.default_records import DefaultRecordBatchBuilder
from aiokafka.record.util import calc_crc32c

from agents.kafka import records
from agents.kafka.records import Unreadable

CONTROL = 0x20


def batch(start, values, header="name", codec=0, producer=-1, flags=0):
    builder = DefaultRecordBatchBuilder(2, codec, producer >= 0, producer, 0, 0, 1 << 20)
    for step, value in enumerate(values):
        builder.append(step, 0, b"key", value, [(header, b"x")])
    data = builder.build().replace(b"????", b"\xff\xfe\xfd\xfc")
    data[:8] = start.to_bytes(8)
    data[22] |= flags
    data[17:21] = calc_crc32c(data[21:]).to_bytes(4)
    return bytes(data)


def read(*batches, start=0, aborted=()):
    fetched = records._Fetched(b"".join(batches))
    reader = records.PartitionRecords(None, fetched, list(aborted), start, None, None, True, 1)
    found = [each if isinstance(each, Unreadable) else (each.offset, each.value) for each in reader]
    return found, reader.next_fetch_offset


def test_an_emptied_transaction_marker_is_passed_over():
    assert read(batch(0, [], producer=7, flags=CONTROL), batch(1, [b"a"])) == ([(1, b"a")], 2)


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("codec", range(5))
@pytest.mark.parametrize("odd", range(5))
def test_a_header_name_that_is_not_utf_8_changes_nothing(start, codec, odd):
    contents = [b"a", b"b" * 500], [None, b"d" * 500], [b"e", b""], [b"g", b"h"], [b"x", b"x"]
    batches = [
        batch(
            2 * i, values, "????" if i == odd else "name", codec * (i != odd), 7 if i == 4 else -1
        )
        for i, values in enumerate(contents)
    ]
    found = read(*batches, batch(10, [b"cut short"])[:-3], start=start, aborted=[(7, 8)])
    committed = [value for values in contents[:4] for value in values]
    assert found == (list(enumerate(committed))[start:], 10)


def test_reading_stops_at_a_damaged_batch_and_passes_nothing_over():
    damaged = batch(1, [b"bbbb"]).replace(b"bbbb", b"bbbc")
    (first, last), position = read(batch(0, [b"a"]), damaged, batch(2, [b"c"]))
    assert (first, position) == ((0, b"a"), 1) and "CRC" in last.reason
