from streamci.block import Records
from streamci.kafka.records import Fetch
from streamci.monitoring.progress import Progress
from streamci.worker.inbox import Inbox


def test_an_inbox_takes_only_the_fetch_that_comes_next_and_stops_when_full():
    records = Records([(0, b"a", b'{"y": 1}'.ljust(5000))])
    inbox = Inbox(10, lambda: 10_000, Progress())
    for start in (9, 11, 10, 10):
        inbox.take(Fetch(inbox, start, start + 1, records, None, None))
    assert inbox.wants == 11
    inbox.take(Fetch(inbox, 11, 12, records, None, None))
    assert inbox.wants is None
    assert inbox.drain().rows == 2
    assert inbox.wants == 12
