import resource
from base64 import b64decode

import numpy as np

from streamci import limits
from tests.kafka.limit_cases import CASES, CONFIG


def test_just_under_and_far_over_each_limit(app):
    app.configure(CONFIG)
    worker = app.worker().ready()
    # A hang or a runaway allocation ends the worker, and so the test.
    resource.prlimit(worker.process.pid, resource.RLIMIT_CPU, (60, 60))
    resource.prlimit(worker.process.pid, resource.RLIMIT_DATA, (2 << 30, 2 << 30))
    app.send((key, value) for key, (value, _, _) in CASES.items())
    # The largest state: the most columns, and all the rows that a model may keep whole.
    rng = np.random.default_rng(0)
    full = {"x": rng.integers(9, size=(511, 256)).tolist(), "y": rng.integers(2, size=511).tolist()}
    app.send([("logistic-full", full)])
    app.settle()

    latest, letters = app.latest(), {letter["key"]: letter for letter in app.dead_letters()}
    assert latest["logistic-full"]["n"] == 511 and len(app.states()[b"logistic-full"]) > 1 << 20
    for key, (value, rows, cause) in CASES.items():
        assert latest.get(key, {"n": 0})["n"] == rows, key[:30]
        if cause is None:
            assert key not in letters or key.startswith("kk"), letters[key]["detail"]
        else:
            letter = letters[key[: limits.KEY_BYTES]]
            assert letter["cause"] == cause, key[:30]
            assert b64decode(letter["value_base64"]) == value[: limits.MESSAGE_BYTES]
            assert letter["truncated"] == (len(value) > limits.MESSAGE_BYTES)
