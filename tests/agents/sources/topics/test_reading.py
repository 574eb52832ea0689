"""How a model's schema is decided on a topic, under a backlog and as events trickle in."""

import pytest

from streamci.mapping.schema import CATEGORY, NUMERIC, SAMPLE_ROWS, Schema
from streamci.sources.topics import reading
from tests.topic import Topic


@pytest.fixture(autouse=True)
def no_patience(monkeypatch):
    monkeypatch.setattr(reading, "PATIENCE", 0)


def events(values, **more):
    return [{"v": i % 5, "f": each} | more for i, each in enumerate(values)]


@pytest.mark.parametrize("cut", [1, 2, 30, SAMPLE_ROWS + 5])
@pytest.mark.parametrize(("junk", "good", "kind"), [("test", 1.5, NUMERIC), (0, "A", CATEGORY)])
def test_junk_at_the_start_costs_only_itself(cut, junk, good, kind):
    topic = Topic(target="v", features=["f"]).send(events([junk] * 2 + [good] * 5000), [cut])
    assert topic.offsets.schema.kinds == {"f": kind} and topic.offsets.sample_start is None
    assert [at for at, _ in topic.refusals] == [0, 1] and len(topic.rows) == 5000
    assert not any(b"command" in value for _, value in topic.messages)


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize(("junk", "good"), [("test", 1.5), (0, "A")])
def test_a_slow_topic_is_answered_at_once_and_gets_over_its_junk(junk, good, restarts):
    topic = Topic(target="v", features=["f"], key="k").send(events([junk] * 2, k="junk"))
    assert len(topic.rows) == 2
    for event in events([good] * 10, k="good"):
        if restarts:
            topic.restart()
        topic.send([event])
    assert [(at, key) for at, key, _ in topic.rows] == [(at, "m/good") for at in range(2, 12)]
    lettered = [at for at, _ in topic.refusals]
    assert {0, 1} <= set(lettered) and len(lettered) == len(set(lettered))
    assert topic.tally.events.total() == 12


def test_a_model_waits_a_moment_for_a_second_event(monkeypatch):
    monkeypatch.setattr(reading, "PATIENCE", 60)
    topic = Topic(target="v", features=["f"]).send(events(["B"]))
    assert not topic.rows
    assert len(topic.send(events(["A"] * 200)).rows) == 201


def test_all_keys_get_one_reference_and_a_quiet_one_hears_of_a_change(new_key):
    topic = Topic(target="v", features=["f"], key="k")
    topic.send(events(["B", "control"] * 15, k="quiet")[:1])
    topic.send(events(["control", "B"] * 40, k="busy"))
    topic.send(events(["B", "control"] * 40, k="other"))
    topic.send(events(["B"] * 500, k="busy"))
    assert dict(topic.messages)[b"m/quiet"] == b'{"y":[],"streamci":{"references":{"f":"control"}}}'
    for name in "m/busy", "m/other":
        key = new_key(topic.config)
        assert not topic.apply(name, key)
        key.reload()
        assert key.names == ["intercept", "f[B]"] and key.update["status"] == "ok"


def test_a_feature_that_comes_late_gets_a_sample_of_its_own():
    topic = Topic(target="v", features=["f"], missing="zero")
    topic.send(events([None] * 5000 + [7] + ["A"] * 50), [5001])
    assert topic.offsets.schema.kinds == {"f": CATEGORY} and len(topic.rows) == 5050


def test_a_model_with_older_rows_keeps_its_kinds_and_its_keys_their_references(new_key):
    topic = Topic(target="v", features=["f", "g"])
    topic.offsets.schema, topic.offsets.has_rows = Schema({"f": CATEGORY, "g": NUMERIC}), True
    topic.restart()
    topic.send(events(["A", "A", "B"] * 50, g="3"))
    assert topic.offsets.schema.kinds == {"f": CATEGORY, "g": NUMERIC}
    key = new_key(topic.config)
    key.send({"x": {"f": "B", "g": 1}, "y": 1})
    assert not topic.apply("m", key)
    assert (key.update["n"], key.update["reference"]) == (151, {"f": "B"})


def test_a_filter_that_few_events_pass_does_not_hold_a_backlog_to_its_end(monkeypatch):
    monkeypatch.setattr("streamci.mapping.schema.SAMPLE_EVENTS", 50)
    topic = Topic(target="v", features=["f"], where="v == 1")
    topic.send(events(["A"] * 60 + [3] * 200), range(10, 260, 10))
    assert topic.offsets.schema == Schema({"f": CATEGORY}, {"f": "A"})
