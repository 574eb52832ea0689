import random
from itertools import pairwise

import orjson
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamci.block import Block, Records, by_key, decode
from streamci.block.messages import Refusal, read_key
from streamci.config import ModelConfig
from streamci.keys import storage
from streamci.keys.dead_letters import dead_letter
from streamci.keys.state import KeyState
from tests import streams
from tests.observations import apply, as_bytes


def decoded(*messages, paths=()):
    block = Block(paths)
    decode(Records((i, b"key", as_bytes(each)) for i, each in enumerate(messages)), block)
    return block


def rows(block):
    return [block.row(i) for i in range(block.rows)]


def outcome(records, cuts, fetch):
    """Stored states and dead letters, with a block between cuts and every key stored after it."""
    stored, letters = {}, {}
    for start, end in pairwise([0, *sorted(cuts), len(records)]):
        block = Block()
        for at in range(start, end, fetch):
            decode(Records(records[at : min(at + fetch, end)]), block)
        for group in by_key(block):
            try:
                key = read_key(group.key)
            except Refusal as refusal:
                group.refuse(refusal)
            else:
                state = storage.decode(key, streams.CONFIG.model_for(key), stored.get(key))
                for run in group.runs():
                    state.apply(run)
                stored[key] = storage.encode(state) if state.exists else None
            letters |= {
                each.offset: dead_letter(group.key, 0, each) for each in group.pop_refused()
            }
    return stored, letters


@settings(max_examples=25)
@given(st.integers(0, 999), st.sets(st.integers(1, 1499), max_size=20), st.integers(1, 500))
def test_any_cutting_gives_the_states_and_dead_letters_of_one_message_at_a_time(seed, cuts, fetch):
    records = [(i, *each) for i, each in enumerate(streams.stream(random.Random(seed), 1500))]
    stored, letters = outcome(records, cuts, fetch)
    assert (stored, letters) == outcome(records, range(1, 1500), 1)
    assert any(stored.values()) and 0 < len(letters) < 1500


def test_a_key_with_more_rows_than_a_run_loses_none_and_refuses_in_order():
    block = decoded(*({"y": i} if i % 1000 else b"{" for i in range(10_000)))
    (group,) = by_key(block)
    runs = [(run.last_offset, group.pop_refused()) for run in group.runs()]
    assert len(runs) > 1 and runs[-1][0] == 9999
    assert [each.offset for _, found in runs for each in found] == list(range(0, 10_000, 1000))


def test_any_path_can_be_a_field():
    paths = [("user", "id"), ("items", 1, "price"), ("tags",)]
    items = [{"price": 1}, {"price": 2.5}]
    block = decoded(
        {"y": 1, "user": {"id": 2**63 + 1}, "items": items, "tags": None},
        {"y": 1, "user": "7", "items": items[:1], "tags": {"a": 1}},
        {"y": [1, 2], "user": {"id": "é"}, "tags": [True, 3]},
        paths=paths,
    )
    assert rows(block) == [
        {"x": {}, "y": 1, "user.id": 2**63 + 1, "items.1.price": 2.5, "tags": None},
        {"x": {}, "y": 1, "tags": {}},
        {"x": {}, "y": 1, "user.id": "é", "tags": True},
        {"x": {}, "y": 2, "user.id": "é", "tags": 3},
    ]


@settings(max_examples=200)
@given(
    st.lists(
        st.tuples(
            st.text("ab\0é", max_size=10),
            st.none() | st.booleans() | st.text() | st.integers(-(2**63), 2**64 - 1) | st.floats(),
        )
    )
)
def test_features_are_read_as_orjson_reads_them(members):
    x = b"{%b}" % b",".join(b"%b:%b" % tuple(map(orjson.dumps, pair)) for pair in members)
    for row in rows(decoded({"x": {"b": 0, "a": 0}}, *[b'{"x":%b}' % x] * 2))[1:]:
        assert repr(row["x"]) == repr(orjson.loads(x))


@pytest.mark.parametrize(("depth", "causes"), [(1023, []), (1024, ["bad_json"])])
def test_nesting_is_limited(depth, causes):
    (group,) = by_key(decoded(b'{"y": 1, "z": %b%b}' % (b"[" * depth, b"]" * depth)))
    list(group.runs())
    assert [each.refusals[0].cause for each in group.pop_refused()] == causes


def test_a_table_comes_back_by_key():
    block = Block()
    block.extend(["p", None, "q", "p"], [2, 3, 4, 5], {"y": [1, 2, 3, 4]}, {"a": ["u", 0, 0, None]})
    assert {group.key: group.table() for group in by_key(block)} == {
        b"p": ([2, 5], {"y": [1, 4]}, {"a": ["u", None]}),
        b"q": ([4], {"y": [3]}, {"a": [0]}),
    }


def test_a_batchs_refused_rows_are_in_order_whichever_step_refused_them():
    state = KeyState("key", ModelConfig())
    (refused,) = apply(state, [{"x": {"a": [1, 1e60, None, 2, "b", 1e60, 3]}, "y": [0] * 7}])
    assert [each.row for each in refused.refusals] == [1, 2, 4, 5]
    assert state.rows == 3
