"""The stream that is measured, and what the right answers to it are."""

from collections.abc import Iterator

import numpy as np
import orjson

from core import Model
from core.arrays import Floats

FEATURES = "price", "distance", "hour", "temperature", "discount"
REGIONS = np.array(["north", "south", "east", "west"])
CHECKED_KEYS = 1000


class Rows:
    """A million rows of five features, dealt out to the keys in turn, and again from the start."""

    def __init__(self, keys: int, rows_a_message: int = 1):
        rng = np.random.default_rng(0)
        X = (rng.normal(size=(1_000_000, 5)) * [5, 300, 4, 8, 0.1] + [20, 1000, 12, 15, 0]).round(3)
        y = (X @ [-3, 0.05, 1, 0.5, 40] + rng.normal(0, 10, len(X))).round(3)
        self.keys = [f"key-{key}".encode() for key in range(keys)]
        self.X, self.y = X.reshape(-1, rows_a_message, 5), y.reshape(-1, rows_a_message)
        shaped = (X, y) if rows_a_message == 1 else (self.X.transpose(0, 2, 1), self.y)
        self.values = [
            _json({"x": dict(zip(FEATURES, x.tolist(), strict=True)), "y": target.tolist()})
            for x, target in zip(*shaped, strict=True)
        ]
        self.is_good = np.ones(len(self.values), bool)

    def records(self, start: int, end: int) -> Iterator[tuple[bytes, bytes]]:
        keys, values = self.keys, self.values
        return ((keys[i % len(keys)], values[i % len(values)]) for i in range(start, end))

    def good(self, messages: int) -> int:
        return int(np.resize(self.is_good, messages).sum())

    def check(self, latest: dict[bytes, bytes], messages: int) -> None:
        """Every key's n, and to the last bit the intervals of the first thousand."""
        for key, own in self._counted(latest, messages, lambda update: orjson.loads(update)["n"]):
            model = Model()
            model.update(self.X[own].reshape(-1, 5), self.y[own].ravel())
            found = [each["upper"] for each in orjson.loads(latest[key])["coefficients"]]
            np.testing.assert_array_equal(np.array(found, float), model.result().upper)

    def check_estimates(self, latest: dict[bytes, bytes], messages: int) -> None:
        """Every key's n, and the estimates of the first thousand against least squares."""
        for key, own in self._counted(latest, messages, lambda update: orjson.loads(update)["n"]):
            found = {e["name"]: e["estimate"] for e in orjson.loads(latest[key])["coefficients"]}
            expected = np.linalg.lstsq(self._design(own), self.y[own].ravel())[0][1:6]
            np.testing.assert_allclose([found[name] for name in FEATURES], expected, 1e-6, 1e-9)

    def check_sums(self, latest: dict[bytes, bytes], messages: int) -> None:
        """Every key's n, and the sums of products of the first thousand."""
        for key, own in self._counted(latest, messages, lambda sums: np.frombuffer(sums, ">f8")[0]):
            table = np.column_stack([self._design(own), self.y[own].ravel()])
            expected = (table.T @ table)[np.tril_indices(7)]
            np.testing.assert_allclose(np.frombuffer(latest[key], ">f8"), expected, 1e-9, 1e-6)

    def _counted(self, latest, messages, n_of) -> Iterator[tuple[bytes, np.ndarray]]:
        """The keys to check in full, each with the positions of its good messages."""
        good = np.resize(self.is_good, messages).reshape(-1, len(self.keys)).sum(axis=0)
        assert [n_of(latest.get(key)) for key in self.keys] == (good * self.y.shape[1]).tolist()
        for number, key in enumerate(self.keys[:CHECKED_KEYS]):
            own = np.arange(number, messages, len(self.keys)) % len(self.values)
            yield key, own[self.is_good[own]]

    def _design(self, own: np.ndarray) -> Floats:
        X = self.X[own].reshape(-1, 5)
        return np.column_stack([np.ones(len(X)), X])


class RoughRows(Rows):
    """With a category as a sixth feature, and one message in a hundred bad in one of four ways."""

    def __init__(self, keys: int):
        super().__init__(keys)
        rng, count = np.random.default_rng(1), len(self.values)
        self.regions, self.is_good = rng.choice(REGIONS, count), rng.random(count) > 0.01
        self.is_good[:keys] = True  # a key's first row sets its features
        for i, region in enumerate(self.regions.tolist()):
            value = self.values[i].replace(b'},"y"', b',"region":"%b"},"y"' % region.encode())
            self.values[i] = value if self.is_good[i] else _spoilt(value, rng.integers(4))

    check = Rows.check_estimates

    def _design(self, own: np.ndarray) -> Floats:
        return np.column_stack([super()._design(own), self.regions[own, None] == REGIONS[1:]])


class UserRows(Rows):
    """Each row also names one of 100,000 users."""

    def __init__(self, keys: int):
        super().__init__(keys)
        users = np.random.default_rng(2).integers(100_000, size=len(self.values)).tolist()
        pairs = zip(self.values, users, strict=True)
        self.values = [value[:-1] + b',"user":"u%d"}' % user for value, user in pairs]


def _spoilt(value: bytes, way: int) -> bytes:
    message = orjson.loads(value)
    message["x"] |= ({}, {"hour": None}, {"price": "n/a"}, {"typo": 1})[way]
    return _json(message) if way else value[:-9]


def _json(message: object) -> bytes:
    return bytes(memoryview(orjson.dumps(message)))  # orjson's own hold 4 kB each
