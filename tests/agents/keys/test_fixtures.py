import numpy as np
import orjson
import pytest

from core import Model, Settings
from streamci.checkpoint.ledger import Ledger
from streamci.config import ModelConfig, read_model
from streamci.errors import StreamciError
from streamci.keys import storage
from streamci.keys.updates import report
from streamci.mapping.schema import CATEGORY, Schema
from streamci.sources.topics.offsets import SourceOffsets, check_mapping
from tests.fixtures import FOLDER, KINDS, TIMED, config_of, go_on


def assert_same(found, expected, except_for=()):
    """A later release may add fields, and another C library may round otherwise."""
    for each, was in zip(found["coefficients"], expected["coefficients"], strict=True):
        for name in was.keys() - except_for:
            value = pytest.approx(was[name], 1e-9, 0) if type(was[name]) is float else was[name]
            assert each[name] == value, (was["name"], name)
    for name in expected.keys() - {"coefficients", "advice"}:
        assert found[name] == expected[name], name


def update_of(state):
    found = orjson.loads(orjson.dumps(report(state, 0)))
    found["warnings"] = [each for each in found["warnings"] if each["code"] != "other_settings"]
    return found


def updates_from(file):
    """The stored key's updates on opening and after the second half of its stream."""
    has_fields = file.stem.endswith("-cluster") or file.stem in TIMED
    config = config_of(file.stem) if has_fields else ModelConfig()
    state = storage.decode(file.stem, config, file.read_bytes())
    assert state.truth == ({} if file.stem == "iterates" else {"a": 1})
    return update_of(state), update_of(go_on(state))


# Release 1.1.0 changed `newton`, which among other things ends its batches elsewhere. These are the
# only fields in which a key of format 1 departs from 1.0.0, on opening and after more rows.
SPREAD = {"std_error", "lower", "upper"}
FIT = SPREAD | {"estimate"}
CHANGED = {
    "frozen": ((), SPREAD),
    "linear-half-life": ((), SPREAD),
    "linear-newton-batch-means": ((), SPREAD),
    "linear-newton-plug-in": ((), SPREAD),
    "no-intercept": ((), SPREAD),
    "warming-up": ((), FIT),
    "quantile-newton-batch-means": (SPREAD, FIT),
    "logistic-newton-batch-means": (FIT, FIT),
    "poisson-newton-batch-means": (FIT, FIT),
}

each_stored_key = pytest.mark.parametrize(
    "file", sorted(FOLDER.glob("*/*.bin")), ids=lambda file: f"{file.parent.name}-{file.stem}"
)


@each_stored_key
def test_a_stored_key_has_other_settings_only_under_another_config(file):
    def codes(config):
        update = report(storage.decode(file.stem, config, file.read_bytes()))
        return [each["code"] for each in update["warnings"]]

    assert "other_settings" not in codes(config_of(file.stem))
    assert "other_settings" in codes(ModelConfig(settings=Settings(half_life=12_345)))


@each_stored_key
def test_a_stored_key_opens_and_goes_on(file):
    expected = orjson.loads(file.with_suffix(".json").read_bytes())
    changed = CHANGED.get(file.stem, ((), ())) if file.parent.name == "format-1" else ((), ())
    for found, was, fields in zip(updates_from(file), expected, changed, strict=True):
        assert_same(found, was, except_for=fields)


@pytest.mark.parametrize("file", sorted(FOLDER.glob("format-1/*.bin")), ids=lambda f: f.stem)
def test_a_key_of_format_1_goes_on_as_in_the_release_that_changed_newton(file):
    expected = orjson.loads((FOLDER / f"format-1-in-1.1.0/{file.stem}.json").read_bytes())
    for found, was in zip(updates_from(file), expected, strict=True):
        assert_same(found, was)


@pytest.mark.parametrize("file", sorted(FOLDER.glob("format-1/*.model")), ids=lambda f: f.stem)
def test_a_quantile_that_had_run_away_has_diverged_for_good(file):
    model, rng = Model.from_bytes(file.read_bytes()), np.random.default_rng(0)
    for _ in range(20):
        assert set(model.result().statuses) == {"diverged"}
        model.update(rng.integers(2, size=(5000, 1)), 100 * rng.lognormal(0, 0.3, 5000))
        model = Model.from_bytes(model.to_bytes())


def test_the_current_format_has_every_kind():
    assert {file.stem for file in FOLDER.glob(f"format-{storage.VERSION}/*.bin")} == KINDS.keys()


def test_a_stored_ledger_opens():
    stored = b'{"format":1,"topic_id":"abc","partitions":8,"position":5,"keys":2,"digest":77}'
    assert Ledger.from_bytes(stored) == Ledger("abc", partitions=8, position=5, keys=2, digest=77)


def test_a_stored_place_in_a_topic_opens():
    ledger = Ledger.from_bytes((FOLDER / "format-2/ledger.json").read_bytes())
    mark = SourceOffsets.load(ledger.bookmarks["sales"])
    assert (mark.positions, mark.has_rows, ledger.clock) == ([70, 0, 41], True, [[0.5, 0], [61, 5]])
    table = {"topic": "shop.events", "target": "amount", "features": ["variant"]}
    check_mapping(read_model(table | {"where": "type == 'purchase'"}), mark.mapping)
    with pytest.raises(StreamciError, match="when its where was"):
        check_mapping(read_model(table), mark.mapping)
    assert mark.schema == Schema({"variant": CATEGORY})
