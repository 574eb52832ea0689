"""A seeded schedule of random faults against several workers, while rows keep arriving."""

import csv
import random
import shutil
import threading
import time
from collections import Counter, defaultdict
from contextlib import closing

import orjson

from tests.kafka import broker_faults, chaos_events
from tests.kafka.harness import placeless, streamci, until
from tests.kafka.pulse import Pulse
from tests.kafka.users import Users

CONFIG = """
kafka.fetch.wait.max.ms = 250  # spares the processors that several clusters share
[[model]]
keys = "*1"
loss = "logistic"
[[model]]
keys = "*2"
loss = "poisson"
[[model]]
keys = "*3"
loss = "quantile"
[[model]]
keys = "*4"
method = "asgd"
[[model]]
keys = "*5"
half_life = 1000
[[model]]
keys = "*6"
cluster = "user"
exposure = "visits"
lift = "c"
[[model]]
keys = "*7"
loss = "quantile"
cluster = "user"
[[model]]
""".replace("[[model]]", '[[model]]\nreference.c = "p"')  # or `fit` would choose one for all keys


def damage(folder, rng, pattern):
    for file in sorted(folder.rglob(pattern)):
        if file.is_file() and (data := bytearray(file.read_bytes())):
            for _ in range(3):
                data[rng.randrange(len(data))] ^= 0x55
            file.write_bytes(data[: rng.choice([len(data), len(data), len(data) // 2])])


def make_stream(rng, rows, keys):
    """The messages, how many of them are bad, and each key's rows since its last command."""

    def row(key):
        a, b = rng.gauss(0, 1), rng.random()
        y = a - b + rng.gauss(0, 1)
        y = {"1": float(y > 0), "2": float(max(0, round(y)))}.get(key[-1], y)
        return (
            a,
            b,
            rng.choices("pqrs", (60, 30, 10, 0.1))[0],
            y,
            rng.randrange(300),
            rng.randrange(3),
        )

    stream, bad, counted = [], 0, defaultdict(list)
    while rows > 0:
        key, kind = f"key-{rng.randrange(keys)}", rng.random()
        if kind < 0.002:
            stream.append((key, rng.choice([b"\xff{", None, {"x": {"a": "?"}}, {"y": [[]]}])))
            bad += 1
        elif kind < 0.0022:
            stream.append((key, {"command": rng.choice(["reset", "delete"])}))
            counted.pop(key, None)
        else:
            batch = [row(key) for _ in range(1 if kind < 0.9 else rng.randint(2, 60))]
            a, b, c, y, user, visits = (
                batch[0] if len(batch) == 1 else map(list, zip(*batch, strict=True))
            )
            x = {"a": a, "b": b, "c": c}
            stream.append((key, {"x": x, "y": y, "user": user, "visits": visits}))
            counted[key] += batch
            rows -= len(batch)
    return stream, bad, counted


class Chaos:
    def __init__(self, app, seed, sabotage=None, registry=None):
        self.app, self.rng, self.sabotage = app, random.Random(seed), sabotage
        self.done, self.events = Counter(), chaos_events.Events(app, seed, registry)
        self.users = Users(app, seed) if sabotage is None else None
        self.configure()
        for _ in range(3):
            app.worker("--standby-replicas", seed % 2, *self.events.flags, sabotage=sabotage)

    def run(self, faults, rows, keys, kinds):
        app = self.app
        stream, bad, counted = make_stream(self.rng, rows, keys)
        sent, share = 0, len(stream) / faults

        def feed():
            # A trickle that never ends before the faults do, and a rush after each fault.
            nonlocal sent
            while sent < len(stream):
                allowed = min(len(stream), round(share * self.done.total()))
                end = min(len(stream), sent + 10 + max(0, allowed - sent) // 3)
                app.send(stream[sent:end])
                self.events.send(end - sent)
                if self.users:
                    self.users.send(end / len(stream))
                sent = end
                time.sleep(0.5)

        feeder = threading.Thread(target=feed, daemon=True)
        feeder.start()
        schedule = (kinds * faults)[:faults]
        self.rng.shuffle(schedule)
        with closing(Pulse(app)) as pulse:
            brokers = broker_faults.BrokerFaults(app, pulse, self.rng)
            for kind in schedule:
                # Otherwise it strikes during recovery from the last one, and has no gap of its own.
                if alone := self.rng.random() < 0.5:
                    self.wait_for_workers()
                    pulse.flowing()
                time.sleep(self.rng.random())
                print(time.strftime("%T"), self.done.total(), kind, flush=True)
                if kind in broker_faults.KINDS:
                    (brokers.measure if alone else brokers.strike)(kind)
                elif kind in BLACK_HOLES:
                    self.wait_for_workers()
                    pulse.flowing()
                    struck = time.monotonic()
                    getattr(self, kind)()
                    pulse.flowing()
                    print(f"{kind}: updates paused for {pulse.gaps(struck)[0]:.1f} s", flush=True)
                else:
                    getattr(self.events if kind in chaos_events.KINDS else self, kind)()
                self.done[kind] += 1
        feeder.join()
        assert sent == len(stream)
        if self.done["change_config"]:
            self.events.removed.clear()
            self.roll_out(app.workers)

        self.events.source.settle(300)
        if self.users:
            print(self.users.check())
        app.assert_exact()
        print(self.events.check())
        assert sum("topic" not in each["source"] for each in app.dead_letters()) == bad
        assert self.fit(counted) == {
            key: placeless(update)
            for key, update in app.latest().items()
            if update["n"] and key.startswith("key-")
        }
        print(f"{dict(self.done)}; {len(counted)} keys, {bad} dead letters\n{brokers}")
        for log in app.folder.glob("worker-*.*"):
            assert "Traceback" not in log.read_text(), log.read_text()
        brokers.check()

    def configure(self):
        """A metric is out of the config for as long as some model is."""
        experiment = self.users.config(is_whole=not self.events.removed) if self.users else ""
        self.app.configure(CONFIG + self.events.models() + experiment)

    def wait_for_workers(self):
        self.pick()
        for worker in self.app.workers:
            if worker.running:
                worker.ready()

    def fit(self, counted):
        file = self.app.folder / "rows.csv"
        with file.open("w") as out:
            rows = ((key, *row) for key in counted for row in counted[key])
            csv.writer(out).writerows([("key", "a", "b", "c", "y", "user", "visits"), *rows])
        flags = "--target", "y", "--key", "key", "--config", self.app.config, "--json"
        run = streamci("fit", file, *flags, check=True)
        return {each["key"]: placeless(each) for each in map(orjson.loads, run.stdout.splitlines())}

    def pick(self):
        for worker in self.app.workers:
            assert worker.running or worker.process.returncode in (0, -9, -15), worker.log()
        return self.rng.choice([worker for worker in self.app.workers if worker.running])

    def restart(self, change=lambda folder: None, gently=None):
        worker = self.pick()
        (worker.stop if gently or (gently is None and self.rng.random() < 0.5) else worker.kill)()
        if worker.data_dir.exists():
            change(worker.data_dir)
        worker.start(sabotage=self.sabotage)

    def kill(self):
        self.restart(gently=False)

    def terminate(self):
        self.restart(gently=True)

    def change_config(self):
        """Often only some workers get it, and the others keep theirs until they next restart."""
        print(self.events.change(), flush=True)
        self.roll_out(self.rng.sample(self.app.workers, self.rng.choice([1, 2, 3, 3])))

    def roll_out(self, workers):
        self.configure()
        for worker in filter(lambda each: each.running, workers):
            self.rng.choice([worker.stop, worker.kill])()
            worker.start(sabotage=self.sabotage)

    def lose_connections(self):
        share = self.rng.choice([0.3, 1])
        self.app.broker.proxy.black_hole(lambda: self.rng.random() < share)

    def lose_answers(self):
        self.app.broker.proxy.black_hole(passes_requests=True)

    def lose_network(self):
        self.app.broker.proxy.black_hole(seconds=self.rng.uniform(5, 20))

    def delete_folder(self):
        self.restart(shutil.rmtree)

    def damage_folder(self):
        pattern = self.rng.choice(["*.sst", "*.log", "MANIFEST*", "*"])
        rng = random.Random(self.rng.random())
        self.restart(lambda folder: damage(folder, rng, pattern))

    def stale_folder(self):
        def swap(folder):
            old, new = self.app.folder / "stale", self.app.folder / "swapping"
            folder.rename(new)
            (old if old.exists() else shutil.copytree(new, old)).rename(folder)
            new.rename(old)

        self.restart(swap)

    def join_or_leave(self):
        worker = self.rng.choice(self.app.workers)
        if not worker.running:
            worker.start(sabotage=self.sabotage)
        elif sum(each.running for each in self.app.workers) > 1:
            worker.stop()
        else:
            next(each for each in self.app.workers if each != worker).start(sabotage=self.sabotage)

    def pause_worker(self):
        self.pause(self.pick(), self.rng.uniform(9, 14))

    def pause_broker(self):
        """Around the time after which the cluster gives it up."""
        self.pause(self.app.broker.nodes[self.rng.randint(1, 3)], self.rng.uniform(2, 12))
        self.app.broker.heal()

    def pause(self, process, seconds):
        process.pause()
        time.sleep(seconds)
        process.resume()

    def reject_writes(self):
        app, running = self.app, [worker for worker in self.app.workers if worker.running]
        topic = self.rng.choice([app.topics.changelog, app.topics.intervals])
        app.set(topic, max_message_bytes=100)
        until(lambda: not all(worker.running for worker in running), 180, app.logs)
        app.set(topic, max_message_bytes=8 << 20)
        for worker in running:
            worker.stop()
            worker.start(sabotage=self.sabotage)

    def abort_batch(self):
        producer = self.app.transactional_producer()
        producer.begin_transaction()
        row = {"x": {"a": 1, "b": 1, "c": "p"}, "y": 1}
        self.app.send([(f"key-{key}", row) for key in range(20)], producer=producer)
        producer.abort_transaction(120)


QUICK = ["kill", "terminate", "delete_folder", "damage_folder", "join_or_leave", "abort_batch"]
BLACK_HOLES = ["lose_connections", "lose_answers", "lose_network"]
ALL = [
    *QUICK * 6,
    *["change_config"] * 6,
    *chaos_events.KINDS * 2,
    *["stale_folder", "pause_worker", "pause_broker"] * 2,
    "reject_writes",
    *broker_faults.ONE_BROKER * 2,
    *broker_faults.ALL_BROKERS,
]
