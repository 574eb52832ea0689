import orjson
import pytest

from agents.checkpoint.ledger import Ledger
from agents.config import ModelConfig
from agents.keys import storage
from agents.keys.updates import report
from tests.fixtures import FOLDER, KINDS, go_on


def assert_same(state, expected):
    """A later release may add fields, and another C library may round otherwise."""
    found = orjson.loads(orjson.dumps(report(state, 0)))
    for each, was in zip(found["coefficients"], expected.pop("coefficients"), strict=True):
        for name, value in was.items():
            assert each[name] == (pytest.approx(value, 1e-9) if type(value) is float else value)
    expected.pop("advice", None)
    assert found.items() >= expected.items()


@pytest.mark.parametrize("file", sorted(FOLDER.glob("*/*.bin")), ids=lambda file: file.stem)
def test_a_stored_key_opens_and_goes_on(file):
    stored, continued = orjson.loads(file.with_suffix(".json").read_bytes())
    state = storage.decode(file.stem, ModelConfig(), file.read_bytes())
    assert_same(state, stored)
    assert state.truth == ({} if file.stem == "iterates" else {"a": 1})
    assert_same(go_on(state), continued)


def test_the_current_format_has_every_kind():
    assert {file.stem for file in FOLDER.glob(f"format-{storage.VERSION}/*.bin")} == KINDS.keys()


def test_a_stored_ledger_opens():
    stored = b'{"format":1,"topic_id":"abc","partitions":8,"position":5,"keys":2,"digest":77}'
    assert Ledger.from_bytes(stored) == Ledger("abc", partitions=8, position=5, keys=2, digest=77)
