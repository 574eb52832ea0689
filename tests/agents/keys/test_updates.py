import numpy as np
import pytest

from core import Model, Settings
from streamci.config import ModelConfig, read_model
from streamci.errors import StreamciError
from streamci.keys import storage, updates
from tests import data, hard_inputs

X, Y = data.rows(n=3000, d=2)
ROWS = hard_inputs.rows(Y, a=X[:, 0], b=X[:, 1])


def test_contrasts_and_the_region_are_the_models(new_key):
    contrasts = {"sum": {"a": 1, "b": 1}, "typo": {"c": 1}}
    key, model = new_key(contrasts=contrasts, region={"b": 0.5, "a": -0.5}), Model()
    key.send(*ROWS)
    model.update(X, Y)
    total, typo = key.update["contrasts"]
    expected = model.result().contrast([0, 1, 1])
    assert total == {"name": "sum", **expected._asdict(), "p_value": expected.p_value}
    assert (typo["status"], typo["estimate"]) == ("unavailable", None)
    region = model.result().region([2, 1])
    assert key.update["region"] == {
        "status": "ok",
        "point": {"b": 0.5, "a": -0.5},
        "contains": region.contains([0.5, -0.5]),
        "volume": region.volume,
    }


def test_a_singular_region_has_a_status_and_no_number(new_key):
    key = new_key(method="asgd", region={f"x{j}": 0 for j in range(8)})
    wide, y = data.rows(n=1000, d=8)
    key.send({"x": wide.tolist(), "y": y.tolist()})
    region = key.update["region"]
    assert (region["status"], region["contains"], region["volume"]) == ("singular", None, None)


def test_a_frozen_key_keeps_its_rows_and_its_columns(new_key):
    key = new_key(stop="width", tolerance=0.08, freeze=True, missing="zero")
    key.send(*ROWS[:100])
    assert key.update["stop"] == {"rule": "width", "met": False, "n": None, "frozen": False}
    key.send(*ROWS[100:], {"x": {"c": 1}, "y": 1})
    assert key.update["stop"] == {
        "rule": "width",
        "met": True,
        "n": key.update["n"],
        "frozen": True,
    }
    assert key.update["n"] < 3000 and key.names == ["intercept", "a", "b"]


def test_a_key_keeps_its_fit_and_takes_new_reporting_settings(new_key):
    key = new_key(half_life=1000)
    key.send(*ROWS)
    before = key.update
    assert updates.outdated_settings(key.state) == []
    key.reload(ModelConfig(settings=Settings(loss="poisson", level=0.99, always_valid=True)))
    after = key.update
    assert updates.outdated_settings(key.state) == ["loss", "half_life"]
    assert (after["loss"], after["level"], after["always_valid"]) == ("linear", 0.99, False)
    assert after["coefficients"][1]["lower"] < before["coefficients"][1]["lower"]
    key.send({"command": "reset"}, {"y": 3})
    assert key.update["loss"] == "poisson"


@pytest.mark.parametrize(
    ("table", "had", "has"),
    [
        ({"loss": "logistic"}, 'loss = "linear"', 'loss = "logistic"'),
        ({"half_life": 500}, "half_life not set", "half_life = 500.0"),
        ({"features": ["a", "b"]}, "features not set", 'features = ["a", "b"]'),
        (
            {"missing": "zero", "exposure": "visits"},
            'missing = "refuse" and exposure not set',
            'missing = "zero" and exposure = "visits"',
        ),
    ],
)
def test_an_update_warns_of_other_settings_until_its_key_is_reset(new_key, table, had, has):
    key = new_key()
    key.send(*ROWS)
    key.reload(read_model({"level": 0.9, "always_valid": True}))
    assert key.update["warnings"] == []
    key.reload(read_model(table))
    text = f"The key started with {had}, but the config has {has}. Reset the key to change that."
    assert key.update["warnings"] == [{"code": "other_settings", "text": text}]
    assert not key.send({"command": "reset"}, {"x": {"a": 1, "b": 2}, "y": 1, "visits": 1})
    assert key.update["n"] == 1 and key.update["warnings"] == []


def test_a_weight_multiplies_the_rows_loss(new_key):
    key = new_key()
    key.send({"y": Y.tolist(), "weight": np.exp(X[:, 0]).tolist()})
    mean = np.average(Y, weights=np.exp(X[:, 0]))
    assert key.update["coefficients"][0]["estimate"] == pytest.approx(mean, rel=1e-12)


def test_state_from_a_newer_release_is_never_taken_for_damage(new_key):
    body = b"SCIK" + (storage.VERSION + 1).to_bytes(2, "little") + new_key().stored[6:-4]
    with pytest.raises(StreamciError, match="from a newer release"):
        storage.decode("key", ModelConfig(), body + storage._checksum(b"key", body))
