import pytest

from streamci.keys.state import KeyState
from streamci.sources.topics import merge
from streamci.sources.topics.arrivals import Arrivals
from streamci.sources.topics.reading import Reading
from streamci.worker import assignment
from tests.memory.history import History

QUICK = range(6)


@pytest.fixture
def search(simulate, monkeypatch):
    """With small blocks and budgets, so that rows are held and readers must wait."""
    monkeypatch.setattr(merge, "BLOCK", 64)
    monkeypatch.setattr(assignment, "_AHEAD_ROOM", 30_000)
    return lambda seed: simulate(lambda group: History(group, seed).run(steps=14))


@pytest.mark.parametrize(
    "seed", [*QUICK, *(pytest.param(e, marks=pytest.mark.slow) for e in range(QUICK.stop, 100))]
)
def test_every_event_has_one_outcome_and_every_key_is_under_its_own_model(search, seed):
    search(seed)


def start_filters_for_ever(monkeypatch):
    def only_later(self, batch, positions, unfiltered=Reading._from):
        return unfiltered(self, batch, positions) & (batch.times >= self.config.start_ms)

    monkeypatch.setattr(Reading, "_from", only_later)
    return "the rows of timed are not its events"


def rows_take_the_workers_model(monkeypatch):
    monkeypatch.setattr(KeyState, "belong_to", lambda *_: None)
    return "is under another model"


def expiry_goes_by_another_model(monkeypatch):
    async def at_once(*_):
        pass

    monkeypatch.setattr(Arrivals, "wait_for", at_once)
    return "a busy key has expired"


@pytest.mark.parametrize(
    "fault", [start_filters_for_ever, rows_take_the_workers_model, expiry_goes_by_another_model]
)
@pytest.mark.slow
def test_the_search_finds_the_faults_of_release_1_1(search, monkeypatch, fault):
    with pytest.raises(AssertionError, match=fault(monkeypatch)):
        for seed in QUICK:
            search(seed)
