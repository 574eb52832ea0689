import numpy as np
import pytest
from aiokafka.record.default_records import DefaultRecordBatchBuilder

from streamci.kafka.batches import read_batches
from streamci.kafka.metadata import Ends
from streamci.kafka.records import Fetch
from streamci.sources.topics import merge
from streamci.sources.topics.merge import Merge, Usage


def fetch(queue, times, count):
    start, builder = queue.position, DefaultRecordBatchBuilder(2, 0, False, -1, 0, 0, 1 << 30)
    for step, time in enumerate(times[start : start + count].tolist()):
        builder.append(step, time, None, b"{}", [])
    data = start.to_bytes(8) + bytes(builder.build())[8:] if start < len(times) else b""
    records, end, *_ = read_batches(data, start, [])
    queue.take(Fetch(queue, start, end, records, Ends(len(times), len(times)), None))


def drained(stamps, rng):
    """Each released record's partition and offset. Leaders answer in any order."""
    merged, found = Merge(Usage()), []
    queues = [merged.add(number, 0) for number in range(len(stamps))]
    while any(q.released < len(times) for q, times in zip(queues, stamps, strict=True)):
        if queues[number := rng.integers(len(queues))].wants is not None:
            fetch(queues[number], stamps[number], rng.integers(1, 3000))
        found.append(merged.release(merge.BLOCK)[0].places()[:2])
    return np.concatenate(found, axis=1)


@pytest.mark.parametrize("wrong_clocks", [0, 0.01])
def test_a_backlog_comes_in_time_order_and_each_partition_in_its_own(wrong_clocks):
    rng = np.random.default_rng(0)
    true = [np.sort(rng.integers(10**9, 2 * 10**9, size)) for size in (60_000, 20_000, 300, 0)]
    stamps = [
        np.where(rng.random(len(each)) < wrong_clocks, rng.choice([1, 10**13], len(each)), each)
        for each in true
    ]
    partitions, offsets = drained(stamps, rng)
    for number, each in enumerate(true):
        assert offsets[partitions == number].tolist() == list(range(len(each)))
    times = np.array([true[p][offset] for p, offset in zip(partitions, offsets, strict=True)])
    assert np.quantile(abs(times - np.sort(times)), 0.99) <= 10**9 * wrong_clocks


def test_all_wait_for_a_silent_partition_but_not_for_ever(monkeypatch):
    merged = Merge(Usage())
    queues = [merged.add(number, 0) for number in range(2)]
    fetch(queues[0], np.arange(10), 10)
    assert not merged.release(merge.BLOCK)[0]
    monkeypatch.setattr(merge, "_PATIENCE", 0)
    assert len(merged.release(merge.BLOCK)[0]) == 10
