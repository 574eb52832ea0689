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


def assert_same(state, expected, estimates=0.0, errors=0.0):
    """A later release may add fields, and another C library may round otherwise.

    Estimates may differ by so many standard errors, and standard errors by so large a share.
    """
    found = orjson.loads(orjson.dumps(report(state, 0)))
    found["warnings"] = [each for each in found["warnings"] if each["code"] != "other_settings"]
    for each, was in zip(found["coefficients"], expected.pop("coefficients"), strict=True):
        bounds = estimates + 3 * errors
        leeway = {"estimate": estimates, "std_error": errors, "lower": bounds, "upper": bounds}
        for name, value in was.items():
            if type(value) is float:
                value = pytest.approx(value, 1e-9, leeway.get(name, 0) * (was["std_error"] or 1))
            assert each[name] == value
    expected.pop("advice", None)
    assert found.items() >= expected.items()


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
    """`newton` now ends its batches elsewhere than in format 1, which redraws their noise."""
    stored, continued = orjson.loads(file.with_suffix(".json").read_bytes())
    has_fields = file.stem.endswith("-cluster") or file.stem in TIMED
    config = config_of(file.stem) if has_fields else ModelConfig()
    state = storage.decode(file.stem, config, file.read_bytes())
    is_migrated = file.parent.name == "format-1" and stored["method"] == "newton"
    estimates = 0.1 * (is_migrated and stored["loss"] != "linear")
    assert_same(state, stored, estimates, 0.01 * is_migrated)
    assert state.truth == ({} if file.stem == "iterates" else {"a": 1})
    assert_same(go_on(state), continued, estimates, 0.4 * is_migrated)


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
