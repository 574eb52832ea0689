import pytest

from streamci.kafka.batches import read_batches
from tests.batches import CONTROL, batch, legacy_batch, marker, sealed


def read(*batches, start=0, aborted=()):
    records, position, damage, _ = read_batches(b"".join(batches), start, aborted)
    found = [(offset, value) for offset, _, value in records]
    return [*found, damage] if damage else found, position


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
    assert (first, position) == ((0, b"a"), 1) and "CRC" in last.problem
    assert "delete the records" in last.at("1")


def test_only_the_mock_brokers_markers_may_lack_a_crc():
    def has_damage(whole):
        return read_batches(whole[:17] + bytes(4) + whole[21:], 0, ()).damage is not None

    real = marker(0, 7, True)
    mocked = real[:21] + b"\x00\x30" + bytes(20) + real[43:]
    dated = mocked[:30] + b"\x01" + mocked[31:]
    assert [has_damage(each) for each in (mocked, dated, batch(0, [b"a"]))] == [False, True, True]


def test_redpandas_older_snappy_header_is_read():
    data = batch(0, [b"a" * 300], codec=2)
    header = b"SNAPPY\0" + b"\0\0\0\1" * 2
    assert header in data
    older = sealed(data.replace(header, b"SNAPPY\0" + b"\1\0\0\0" * 2))
    assert read(older) == ([(0, b"a" * 300)], 1)


def test_nobody_is_told_to_delete_a_batch_that_is_as_it_was_written():
    (damage,), _ = read(sealed(batch(0, [b"a" * 300], codec=2).replace(b"SNAPPY", b"SNOOPY")))
    assert "Keep its records" in damage.at("0")


def test_only_the_aborted_transactions_of_a_producer_are_left_out():
    batches = [
        batch(0, [b"aborted"], producer=7),
        batch(1, [b"other"], producer=8),
        marker(2, producer=7, commit=False),
        batch(3, [b"committed"], producer=7),
        marker(4, producer=7, commit=True),
        batch(5, [b"aborted"], producer=7),
        marker(6, producer=8, commit=False),
        batch(7, [b"aborted"], producer=7),
    ]
    assert read(*batches, aborted=[(7, 5), (7, 0)]) == ([(1, b"other"), (3, b"committed")], 8)


def test_a_compacted_batch_ends_where_its_header_says():
    data = bytearray(batch(4, [b"a"]))
    data[23:27] = (9).to_bytes(4)
    assert read(sealed(data)) == ([(4, b"a")], 14)


@pytest.mark.parametrize("magic", [0, 1])
@pytest.mark.parametrize("codec", [0, 1])
def test_the_formats_before_record_batches_are_read(magic, codec):
    found = read(legacy_batch([b"a", None, b"c"], magic, codec), batch(3, [b"d"]), start=1)
    assert found == ([(1, None), (2, b"c"), (3, b"d")], 4)


@pytest.mark.parametrize(
    ("at", "patch", "words"),
    [
        (8, (1 << 30).to_bytes(4), "cut short"),
        (8, (3).to_bytes(4), "impossible"),
        (8, b"\xff\xff\xff\xf4", "impossible"),
        (16, b"\3", "impossible"),
        (22, b"\5", "codec 5"),
        (57, (3).to_bytes(4), "cut short"),
        (57, (1).to_bytes(4), "after its last"),
        (61, b"\xff" * 10, "too long"),
    ],
)
def test_none_of_a_malformed_batch_is_used(at, patch, words):
    data = bytearray(batch(0, [b"a", b"b"]))
    data[at : at + len(patch)] = patch
    (damage,), position = read(sealed(data))
    assert words in damage.problem and position == 0


@pytest.mark.parametrize("codec", range(5))
def test_a_budget_ends_a_fetch_early_and_the_next_goes_on_from_there(codec):
    values = [b"%04d" % i * 250 for i in range(300)]
    data = b"".join(batch(at, values[at : at + 100], codec=codec) for at in (0, 100, 200))
    found = []
    while len(found) < len(values):
        records, position, damage, _ = read_batches(data, len(found), (), 20_000)
        assert not damage and 0 < len(records) <= 41
        found += [value for _, _, value in records]
        assert position == len(found)
    assert found == values
