"""The JSON Schemas and the example consumer, against a real worker's messages."""

import random
import sys
from contextlib import closing
from typing import get_args

import pytest

from streamci import limits
from streamci.block.messages import Cause
from streamci.keys.advice import STATUSES
from tests.kafka.harness import ROOT, App, Process, until
from tests.schemas import schema

pytestmark = pytest.mark.xdist_group("consumers")  # they share a worker

CONFIG = """
[[model]]
keys = "full"
half_life = 5000
lift = "kind"
contrasts = {gap = {a = 1, "kind[q]" = -1}, absent = {z = 1}}
region = {a = 2}
stop = "width"
tolerance = 10

[[model]]
keys = "median"
loss = "quantile"
region = {z = 0}

[[model]]
keys = "sparse"
missing = "zero"

[[model]]
keys = "timed"
period = "1h"
time = "at"
window = "1d"
lift = "kind"
gate = {worse = "lower"}
"""
ACCEPTED = [
    ("named", {"x": {"a": 1.5, "kind": "p", "on": True}, "y": 1, "truth": {"a": 2}, "id": [7]}),
    ("listed", {"x": [0.3, -1.2], "y": "1e3", "weight": 2}),
    ("mean", {"y": False}),
    ("timed", {"y": 1, "at": "2026-01-31T12:00:00Z"}),
    ("sparse", {"x": {"a": None, "b": 1}, "y": 1}),
    ("columns", {"x": {"a": [1, 2]}, "y": [1, 2], "weight": [1, 0]}),
    ("rows", {"x": [[1], [2]], "y": [1, 2], "weight": 3}),
    ("objects", {"x": [{"a": 1}], "y": [1]}),
    ("path", {"iterate": [0.98, 0.51]}),
    ("named", {"command": "reset"}),
    ("listed", {"command": "delete"}),
]
REFUSED = [
    [1],
    {"x": [1]},
    {"x": 1, "y": 1},
    {"x": {"a": [1]}, "y": 1},
    {"x": {"a": 1}, "y": [1]},
    {"y": "many"},
    {"y": [1, None]},
    {"y": 1, "weight": -1},
    {"y": 1, "truth": {"a": "2"}},
    {"iterate": []},
    {"iterate": [1], "y": 1},
    {"command": "drop"},
]


@pytest.fixture(scope="module")
def served(broker, tmp_path_factory):
    """An application whose worker has answered messages of every shape."""
    rng = random.Random(0)
    a, kind = [rng.gauss(0, 1) for _ in range(2000)], rng.choices("pq", k=2000)
    rows = {"x": {"a": a, "kind": ["p", *kind[1:]]}, "y": [2 * x + rng.gauss(0, 1) for x in a]}
    with closing(App(broker, tmp_path_factory.mktemp("consumers"), partitions=2)) as app:
        app.configure(CONFIG)
        app.send([*ACCEPTED, ("full", rows), ("median", rows)])
        app.send([("path", {"iterate": [x, -x]}) for x in a])
        app.send((f"wrong-{number}", message) for number, message in enumerate(REFUSED))
        app.send([(None, {"y": 1}), (b"\xff", {"y": 1}), ("wrong", None), ("wrong", b"{")])
        app.send([("wrong", b" " * (limits.MESSAGE_BYTES + 1))])
        for partition in (0, 1):
            app.send([("split", rows)], partition)
        worker = app.worker()
        app.settle()
        worker.stop()
        yield app


def test_the_observation_schema_agrees_with_the_worker(served):
    observation = schema("observation")
    refused = {letter["key"] for letter in served.dead_letters()}
    for key, message in ACCEPTED:
        observation.validate(message)
        assert key not in refused
    for number, message in enumerate(REFUSED):
        assert not observation.is_valid(message) and f"wrong-{number}" in refused, message


def test_real_updates_fit_their_schema_and_wrong_ones_do_not(served):
    validator, updates, good = schema("update"), served.updates(), served.latest()["full"]
    for update in updates:
        validator.validate(update)
    only_for_experiments = {"unassigned"}
    assert set().union(*updates) == validator.schema["properties"].keys() - only_for_experiments
    assert {update["status"] for update in updates} >= {"ok", "warming_up", "split", "deleted"}
    assert set(validator.schema["$defs"]["status"]["examples"]) >= set(STATUSES)
    validator.validate(good | {"status": "new", "new": 1})
    unbounded = good["coefficients"][0] | {"lower": None}
    for wrong in ({"schema": 2}, {"n": "1"}, {"source": {}}, {"coefficients": [unbounded]}):
        assert not validator.is_valid(good | wrong), wrong


def test_real_dead_letters_fit_their_schema_and_wrong_ones_do_not(served):
    validator, letters = schema("dead-letter"), served.dead_letters()
    only_for_events = {"field", "models", "mapped"}
    for letter in letters:
        validator.validate(letter)
        assert letter.keys() == validator.schema["properties"].keys() - only_for_events
    assert any(each["truncated"] for each in letters) and any(each["rows"] for each in letters)
    assert validator.schema["properties"]["cause"]["examples"] == list(get_args(Cause))
    validator.validate(letters[0] | {"cause": "new", "new": 1})
    for wrong in ({"cause": None}, {"rows": [-1]}, {"source": None}):
        assert not validator.is_valid(letters[0] | wrong), wrong


def test_the_example_consumer_acts_once_on_each_new_committed_ok_update(served, tmp_path):
    good, topic = served.latest()["full"], served.cluster.connection.app_id + ".copy"
    served.cluster.ensure(topic, 1)

    def update(n, offset, partition=0, **changes):
        return "full", good | {
            "n": n,
            "source": {"partition": partition, "offset": offset},
        } | changes

    aborting = served.transactional_producer()
    aborting.begin_transaction()
    served.send([update(1, offset=99)], topic=topic, producer=aborting)
    aborting.abort_transaction(30)
    repeated, stale, unknown = update(2, 10), update(3, 9), update(4, 11, status="new")
    same_offset, moved = update(5, 11), update(6, 0, partition=1)
    served.send([repeated, repeated, stale, unknown, same_offset, moved], topic=topic)

    command = [sys.executable, ROOT / "examples/consumer.py", served.broker.address, topic]
    example = Process(tmp_path / "output").run(command)
    try:
        until(lambda: "n=6 'kind[q]'" in example.log() or not example.running, 30, example.log)
    finally:
        example.kill()
    interval = "{lower:.4g} to {upper:.4g}".format(**good["coefficients"][1])
    printed = [line for line in example.log().splitlines() if "'a'" in line]
    assert printed == [f"'full' n={n} 'a': {interval}" for n in (2, 5, 6)], example.log()
