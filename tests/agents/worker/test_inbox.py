import asyncio

from streamci.block import Records
from streamci.kafka.metadata import Ends
from streamci.kafka.records import Fetch
from streamci.monitoring.progress import Progress
from streamci.worker.inbox import Inbox, Place


def test_an_inbox_takes_only_the_fetch_that_comes_next_and_stops_when_full():
    def records(offset):
        return Records([(offset, b"a", b'{"y": 1}'.ljust(5000))])

    inbox = Inbox(Place(10, {}), lambda: (10_000, 10_000), Progress())
    for start in (9, 11, 10, 10):
        inbox.take(Fetch(inbox, start, start + 1, records(start), None, None))
    assert inbox.wants == 11
    inbox.take(Fetch(inbox, 11, 12, records(11), None, None))
    assert inbox.wants is None
    assert inbox.drain().rows == 2
    assert inbox.wants == 12


def topped_up(keys, backlog=1000, closing=False):
    """The messages in an inbox when it is full, and when it has had its turn to take more."""
    progress = Progress()
    inbox = Inbox(Place(0, {}), lambda: (100_000, 300_000), progress)

    def feed():
        if (at := inbox.wants) is not None and at < backlog:
            value = b'{"y": 1}'.ljust(1000)
            records = Records((i, b"%d" % (i % keys), value) for i in range(at, at + 10))
            inbox.take(Fetch(inbox, at, at + 10, records, Ends(backlog, backlog), None))

    async def run():
        for _ in range(100):
            feed()
        assert inbox.is_full
        before = inbox.position
        inbox.is_closing, turn = closing, asyncio.create_task(inbox.top_up())
        while not turn.done():
            feed()
            await asyncio.sleep(0)
        return before, inbox.drain().rows

    return asyncio.run(run())


def test_under_a_backlog_an_inbox_takes_more_in_its_turn_if_its_keys_recur(monkeypatch):
    monkeypatch.setattr("streamci.worker.inbox._SECONDS_A_KEY", 60)
    before, after = topped_up(keys=20)
    assert 2.5 * before < after < 3.5 * before
    assert topped_up(keys=20, backlog=150)[1] == 150
    for before, after in topped_up(keys=1000), topped_up(keys=20, closing=True):
        assert before == after


def test_an_inbox_does_not_wait_on_for_a_backlog_that_does_not_come():
    inbox = Inbox(Place(0, {}), lambda: (10_000, 10_000), Progress())
    inbox.take(Fetch(inbox, 0, 1, Records([(0, b"a", b'{"y": 1}')]), Ends(9, 9), None))
    asyncio.run(inbox.top_up())
    assert inbox.drain().rows == 1
