"""The existing topic of a schedule of faults: its events, its own faults, and its check."""

import random
import time
from collections import Counter, defaultdict

import orjson

from tests.kafka.registry import Door
from tests.kafka.source import Source

KINDS = ["add_partition", "registry_down"]
MODELS = {
    "sales": """
where = "type == 'purchase'"
key = "shop"
target = "amount"
features = ["variant"]
cluster = "user"
""",
    "gated": """
where = "type == 'purchase'"
target = "amount"
loss = "quantile"
features = ["variant"]
lift = "variant"
window = "20s"
gate = {worse = "lower", margin = 0.1}
""",
    "all": """
target = "serial"
""",
}
_TYPES = {"serial": "long", "type": "string", "shop": "int", "variant": "string", "user": "int"}


class Events:
    """In JSON; and with a registry half of them in Avro, whose schema changes while it is down."""

    def __init__(self, app, seed, registry=None):
        self.app, self.rng, self.source = app, random.Random(seed), Source(app)
        self.registry, self.door = registry, registry and Door(registry)
        self._models, self.removed, self._loss, self._level = dict(MODELS), set(), "linear", 0.95
        self.flags = ["--schema-registry", self.door.url] if registry else []
        self._sent, self._writers = [], [orjson.dumps]
        if registry:
            self._evolve()

    def models(self):
        """A key keeps the loss that its first row was mapped under."""
        more = {"all": f'loss = "{self._loss}"\n', "sales": f"level = {self._level}\n"}
        return "".join(
            f'[[model]]\nname = "{name}"\ntopic = "{self.source.name}"{lines}{more.get(name, "")}'
            for name, lines in self._models.items()
            if name not in self.removed
        )

    def change(self):
        kind = self.rng.choice(["remove", "remove", "add", "loss", "level"])
        if self.removed and self.rng.random() < 0.6:
            return f"restore {self.removed.pop()}"
        if kind == "remove":
            self.removed.add(self.rng.choice(list(MODELS)))
        elif kind == "add":
            self._models[f"all{len(self._models)}"] = MODELS["all"]
        elif kind == "loss":
            self._loss = "quantile" if self._loss == "linear" else "linear"
        else:
            self._level = 1.85 - self._level
        return kind

    def _evolve(self):
        types = _TYPES | {"amount": ["null", "double"]}
        fields = [{"name": name, "type": kind} for name, kind in types.items()]
        fields.append({"name": f"new{self.rng.getrandbits(32)}", "type": "int", "default": 0})
        schema = {"type": "record", "name": "Event", "fields": fields}
        self._writers = [orjson.dumps, self.registry.avro(self.source.name, schema)]

    def send(self, count):
        rng, start = self.rng, len(self._sent)
        self._sent += (
            {
                "serial": start + step,
                "type": rng.choice(["visit", "purchase"]),
                "shop": rng.randrange(12),
                "variant": rng.choice("AB"),
                "user": rng.randrange(500),
                "amount": None if rng.random() < 0.01 else rng.gauss(20, 3),
            }
            for step in range(count)
        )
        self.source.send((str(e["user"]), rng.choice(self._writers)(e)) for e in self._sent[start:])

    def add_partition(self):
        self.source.add_partition()

    def registry_down(self):
        self.door.status = self.rng.choice([0, 404, 503])
        self._evolve()
        time.sleep(self.rng.uniform(3, 10))
        self.door.status = None

    def check(self):
        """Each event is one row or one dead letter, and each partition's are in its order."""
        places = self.source.mapped()
        targets = {key: [row["y"] for row in own] for key, own in self.source.rows().items()}
        latest = self.app.latest()
        for name in (each for each in self._models if each.startswith("all")):
            assert sorted(targets.pop(name)) == list(range(len(self._sent)))
            assert latest[name]["n"] == len(self._sent)
        expected, bad = defaultdict(list), 0
        for event in (each for each in self._sent if each["type"] == "purchase"):
            if event["amount"] is None:
                bad += 1
            else:
                expected[f"sales/{event['shop']}"].append(event["amount"])
                expected["gated"].append(event["amount"])
        assert {k: sorted(y) for k, y in targets.items()} == {
            k: sorted(y) for k, y in expected.items()
        }
        for key in expected.keys() - {"gated"}:
            own = latest[key]
            assert (own["n"], own["covariance"]) == (len(expected[key]), "cluster")
        assert any(
            each["gate"]["verdict"] == "pass" for each in self.app.updates() if "gate" in each
        )
        for own in places.values():
            assert sorted(own, key=lambda place: place[0]) == sorted(own)
        letters = [each for each in self.app.dead_letters() if "topic" in each["source"]]
        refusals = Counter((str(e["source"]), model) for e in letters for model in e["models"])
        assert len(refusals) == refusals.total() == 2 * bad
        if self.door:
            self.door.close()
        return f"{len(self._sent)} events on {self.source.partitions} partitions, {bad} refused"
