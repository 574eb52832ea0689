from types import SimpleNamespace

from agents.kafka.faust_internals import Fetch
from agents.monitoring.progress import Progress
from agents.worker.inbox import Inbox


def test_an_inbox_takes_only_the_fetch_that_comes_next_and_stops_when_full():
    record = SimpleNamespace(key=b"a", value=b"." * 5000, offset=0)
    inbox = Inbox(10, 10_000, Progress())
    for start in (9, 11, 10, 10):
        inbox.take(Fetch(inbox, start, start + 1, [record], None, None))
    assert (inbox.wants, inbox.records[b"a"]) == (11, [record.value, 0])
    inbox.take(Fetch(inbox, 11, 12, [record], None, None))
    assert inbox.wants is None
    inbox.drain()
    assert inbox.wants == 12
