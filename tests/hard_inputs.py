"""Inputs that break online regression, as messages, each with its right result.

The same cases go through a key's state, `streamci fit` and the worker.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from pytest import approx

CONFIG = """
[[model]]
keys = "logistic*"
loss = "logistic"
[[model]]
keys = "poisson*"
loss = "poisson"
[[model]]
keys = "asgd*"
method = "asgd"
[[model]]
keys = "sparse*"
missing = "zero"
[[model]]
keys = "forgetful*"
half_life = 300
"""


class Case(NamedTuple):
    messages: list
    check: Callable
    refused: tuple = ()  # (cause, words in the detail) for each dead letter
    as_file: bool = True  # whether a table can hold it, and `fit` reads it like the worker


def rows(y, **x):
    columns = {name: np.asarray(values).tolist() for name, values in x.items()}
    return [
        {"x": {name: values[i] for name, values in columns.items()}, "y": target}
        for i, target in enumerate(np.asarray(y).tolist())
    ]


def has(n=None, status="ok", **wanted):
    """Each coefficient has this status, this exact estimate, or an interval near this (value,)."""

    def check(update):
        assert (update["status"], update["n"]) == (status, n or update["n"]), update
        found = {each["name"].replace("[", "_").strip("]"): each for each in update["coefficients"]}
        for name, value in wanted.items():
            each = found[name]
            if isinstance(value, str):
                assert (each["status"], each["lower"], each["upper"]) == (value, None, None), update
            elif isinstance(value, tuple):
                assert abs(each["estimate"] - value[0]) < 4 * each["std_error"] < 1, update
            else:
                assert each["estimate"] == approx(value, rel=1e-7, abs=1e-12), update
                assert each["status"] == "ok" and each["std_error"] >= 0, update

    return check


def _cases():
    rng = np.random.default_rng(0)
    a, b, noise = rng.normal(size=(3, 6000))
    flag, y = rng.integers(2, size=6000), 1 + 2 * a + noise
    plain, labels = rows(y[:300], a=a[:300], b=b[:300]), a + noise > 0
    slope = np.linalg.lstsq(np.column_stack([np.ones(300), a[:300], b[:300]]), y[:300])[0][1]
    unchanged = has(300, a=slope)

    large = 1e12 + np.round(y + flag)
    design = np.column_stack([np.ones(6000), np.arange(6000), flag, a])
    _, time, dummy, tiny = np.linalg.lstsq(design, large - 1e12)[0]
    scales = rows(large, time=1.7e9 + np.arange(6000), flag=flag, tiny=1e-30 * a)
    yield "scales", Case(scales, has(time=time, flag=dummy, tiny=tiny * 1e30))

    for constant in (0, 7):
        late = np.where(np.arange(6000) < 5000, constant, b)
        waking = rows(y + late, a=a, late=late)
        yield f"constant-{constant}", Case(waking[:5000], has(a=(2,), late="unidentified"))
        yield f"constant-{constant}-varies", Case(waking, has(a=(2,), late=(1,)))
    twins = has(a=(2,), b="unidentified", c="unidentified", intercept=(1,))
    yield "collinear", Case(rows(y, a=a, b=b, c=3 * b), twins)
    trap = has(a=(2,), on="unidentified", off="unidentified", intercept="unidentified")
    yield "dummies", Case(rows(y, a=a, on=flag, off=1 - flag), trap)
    yield "identical-first", Case(rows([1] * 2000, a=[0] * 2000) + rows(y, a=a), has(a=(2,)))
    one_class = rows([0] * 2000, a=b[:2000]) + rows(rng.random(6000) < 0.5, a=a)
    yield "logistic-one-class-first", Case(one_class, has(8000, a=(0,)))

    many = rng.normal(size=(2, 50_000))
    old = rows(1 + 2 * many[0] + many[1], a=many[0], kind=["old"] * 50_000)
    new = rows(y[:300] + 1e4, a=a[:300], kind=["new"] * 300)
    yield "late-level", Case(old + new[:5], has(a=(2,), intercept=(1,), kind_new="too_few_rows"))
    yield "late-level-grown", Case(old + new, has(a=(2,), intercept=(1,), kind_new=(1e4,)))
    ids = rows(y[:203], user=[f"u{i}" for i in range(203)])
    yield "ids", Case(ids, has(200, "warming_up"), (("too_many_columns", "'user'"),) * 3, False)

    yield "exact", Case(rows(2 * a, a=a), has(a=2, intercept=0))
    yield "constant-y", Case(rows([5] * 6000, a=a), has(status="too_few_rows"))
    yield "logistic-separated", Case(rows(a > 0, a=a), has(status="separated", a="separated"))
    for name, coded in (("01", labels * 1), ("signs", labels * 2 - 1), ("booleans", labels)):
        yield f"logistic-{name}", Case(rows(coded, a=a), has(6000, a=(1.7,)))
    two = rows(labels, a=a) + rows([2], a=[0])
    yield "logistic-two", Case(two, has(6000), (("bad_value", "y is 2"),))
    counts = rows([*rng.poisson(2, 300), -1], a=a[:301])
    yield "poisson-negative", Case(counts, has(300), (("bad_value", "negative"),))

    x = {"a": 0, "b": 0}
    for name, message, cause, words, as_file in (
        ("y-absent", {"x": x}, "missing_value", "y is", True),
        ("y-null", {"x": x, "y": None}, "missing_value", "y is", True),
        ("x-null", {"x": x | {"b": None}, "y": 1}, "missing_value", "'b'", True),
        ("x-nan", b'{"x": {"a": 0, "b": NaN}, "y": 1}', "missing_value", "'b'", False),
        ("x-absent", {"x": {"a": 0}, "y": 1}, "missing_value", "'b'", True),
        ("x-unknown", {"x": x | {"c": 0}, "y": 1}, "unknown_feature", "'c'", False),
        ("x-word", {"x": x | {"b": "abc"}, "y": 1}, "bad_value", "'b' must be a number", True),
        ("x-huge", {"x": x | {"b": 1e300}, "y": 1}, "bad_value", "'b' is 1e+300", True),
        ("weight-negative", {"x": x, "y": 1, "weight": -1}, "bad_value", "weight is -1", True),
    ):
        messages = [*plain[:150], message, *plain[150:]]
        yield name, Case(messages, unchanged, ((cause, words),), as_file)
    yield "weight-zero", Case([*plain, {"x": x, "y": 1e9, "weight": 0}], unchanged)
    turned = [{"y": row["y"], "x": dict(reversed(row["x"].items()))} for row in plain]
    yield "other-order", Case(plain[:100] + turned[100:], unchanged)
    quoted = [{"y": row["y"], "x": row["x"] | {"a": repr(row["x"]["a"])}} for row in plain]
    yield "quoted", Case(plain[:100] + quoted[100:], unchanged)
    sparse = [
        {"y": row["y"], "x": {k: v for k, v in row["x"].items() if v}}
        for row in rows(y + flag, a=a, flag=flag)
    ]
    yield "sparse", Case(sparse, has(6000, a=(2,), flag=(1,)))
    first, second, targets = (np.insert(column[:300], 7, 0).tolist() for column in (a, b, y))
    batch = {"x": {"a": [*first[:7], None, *first[8:]], "b": second}, "y": targets}
    yield "bad-row", Case([batch], unchanged, (("missing_value", "row 7: 'a'"),), False)

    yield "two-rows", Case(plain[:2], has(2, "warming_up", a="warming_up"))
    yield "asgd-unscaled", Case(rows(y, a=1000 * a), has(status="diverged", a="diverged"))
    flipped = rows(y, a=np.where(np.arange(6000) < 3000, a, -a))
    yield "forgetful-flip", Case(flipped, has(a=(-2,)))


CASES = dict(_cases())
