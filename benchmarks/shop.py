"""The events of an online shop, and their schemas in Avro and Protobuf."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import orjson

from benchmarks.rows import FEATURES
from tests.kafka.registry import Apicurio

DISTINCT, KEYS = 200_000, 1000
AGENT = "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/131.0"
PROTOBUF = """
message Event {
  message User { int64 id = 1; string tier = 2; bool bot = 3; string agent = 4; }
  message Geo { string country = 1; string city = 2; string zip = 3; }
  message Page { string path = 1; string referrer = 2; }
  message Basket {
    double price = 1; double distance = 2; double hour = 3; double temperature = 4;
    double discount = 5;
  }
  string id = 1; string type = 2; int64 at = 3; string experiment = 4; User user = 5; Geo geo = 6;
  Page page = 7; repeated string tags = 8; Basket basket = 9; double amount = 10;
  string variant = 11;
}"""


class Shop:
    """Events of about 500 bytes as JSON, which are sent again and again."""

    def __init__(self, purchases: float):
        rng = np.random.default_rng(0)
        self.X = (
            rng.normal(size=(DISTINCT, 5)) * [5, 300, 4, 8, 0.1] + [20, 1e3, 12, 15, 0]
        ).round(3)
        self.y = (self.X @ [1, 0.01, 0, -0.2, 30] + rng.normal(size=DISTINCT)).round(2)
        self.users, self.keys = rng.integers([100_000, KEYS], size=(DISTINCT, 2)).T
        self.is_purchase = rng.random(DISTINCT) < purchases

    def events(self) -> Iterator[dict[str, object]]:
        for i, (user, key) in enumerate(zip(self.users.tolist(), self.keys.tolist(), strict=True)):
            yield {
                "id": f"{i * 0x9E3779B97F4A7C15F39CC0605CEDC835 % 2**128:032x}",
                "type": "purchase" if self.is_purchase[i] else "visit",
                "at": 1_767_225_600_000 + 7 * i,
                "experiment": f"exp-{key}",
                "variant": "AB"[user % 2],
                "user": {"id": user, "tier": "free", "bot": False, "agent": AGENT},
                "geo": {"country": "DE", "city": "Hamburg", "zip": f"{user:05}"},
                "page": {
                    "path": f"/checkout/step/{i % 4}",
                    "referrer": f"/search?q=item-{i % 997}",
                },
                "tags": ["web", "returning"],
                "basket": dict(zip(FEATURES, self.X[i].tolist(), strict=True)),
                "amount": float(self.y[i]),
            }

    def check_sums(self, latest: dict[bytes, bytes], repeats: int) -> None:
        """Every key's sums, as Kafka Streams writes them."""
        for key, rows in self._by_key():
            expected = repeats * (rows[:, :7].T @ rows[:, :7])[np.tril_indices(7)]
            found = np.frombuffer(latest[b"shop/exp-%d" % key], ">f8")
            np.testing.assert_allclose(found, expected, 1e-9, 1e-6)

    def check_estimates(self, latest: dict[bytes, bytes], repeats: int, model: Any) -> None:
        """Every key's n and estimates, by least squares."""
        names = ["intercept", *(f"basket.{name}" for name in FEATURES), "amount", "variant"]
        columns = [0, *map(names.index, model["features"])]
        for key, rows in self._by_key():
            update = orjson.loads(latest[f"{model['name']}/exp-{key}".encode()])
            assert update["n"] == repeats * len(rows)
            expected = np.linalg.lstsq(rows[:, columns], rows[:, names.index(model["target"])])[0]
            estimates = [each["estimate"] for each in update["coefficients"]]
            np.testing.assert_allclose(estimates, expected, 1e-6, 1e-8)

    def _by_key(self) -> Iterator[tuple[int, np.ndarray]]:
        table = np.column_stack([np.ones(DISTINCT), self.X, self.y, self.users % 2])
        return ((key, table[self.is_purchase & (self.keys == key)]) for key in range(KEYS))


def rows_in(update: bytes) -> int:
    """The count of rows in one of our updates, or in the sums that Kafka Streams writes."""
    if update[:2] != b'{"':
        return np.frombuffer(update, ">f8")[0]
    return int(update.partition(b',"n":')[2].partition(b",")[0])


def avro_schema(shop: Shop) -> dict[str, object]:
    """Every field is nullable, the nested ones too, as Connect and Debezium would have them."""
    return _record_of(next(shop.events()), "event")


def _record_of(example: dict[str, object], name: str) -> dict[str, object]:
    kinds = {str: "string", int: "long", float: "double", bool: "boolean"}
    kinds |= {list: {"type": "array", "items": "string"}}
    fields = []
    for each, value in example.items():
        kind = _record_of(value, each) if isinstance(value, dict) else kinds[type(value)]
        fields.append({"name": each, "type": ["null", kind], "default": None})
    return {"type": "record", "name": name.title(), "fields": fields}


def protobuf_writer(registry: Apicurio, topic: str) -> Callable[[dict[str, object]], bytes]:
    """It frames each event as Confluent's serializer does, and registers the schema at first."""
    return registry.protobuf(topic, "Event", {"shop.proto": PROTOBUF})
