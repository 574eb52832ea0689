import random
import shutil
import threading
from contextlib import closing, contextmanager

import pytest

from tests.kafka.harness import App, Broker
from tests.kafka.registry import Apicurio
from tests.kafka.source import Source
from tests.kafka.trio import Trio


@pytest.fixture(scope="session")
def java():
    if missing := [tool for tool in ("java", "mvn") if not shutil.which(tool)]:
        pytest.skip(f"Apache Kafka needs Java 17 and Maven, and there is no {' or '.join(missing)}")


@pytest.fixture(scope="session")
def broker(java, tmp_path_factory):
    broker = Broker(tmp_path_factory.mktemp("kafka")).start()
    yield broker
    broker.kill()


@pytest.fixture
def app(broker, tmp_path):
    with closing(App(broker, tmp_path)) as app:
        yield app


@pytest.fixture
def source(app):
    return Source(app)


@pytest.fixture(scope="session")
def registry(java, tmp_path_factory):
    registry = Apicurio(tmp_path_factory.mktemp("registry")).start()
    yield registry
    registry.kill()


@pytest.fixture
def app_on_own_broker(java, tmp_path):
    broker = Broker(tmp_path / "kafka").start()
    try:
        with closing(App(broker, tmp_path)) as app:
            yield app
    finally:
        broker.kill()


@pytest.fixture
def trio(java, tmp_path):
    with closing(Trio(tmp_path)) as trio:
        yield trio.start()


@pytest.fixture
def app_on_three_brokers(trio, tmp_path):
    with closing(App(trio, tmp_path, partitions=6)) as app:
        yield app


@pytest.fixture
def traffic():
    """Gives the next messages of a stream for 20 keys: rows, with some commands and bad ones."""
    rng = random.Random(0)

    def message():
        if rng.random() < 0.01:
            return rng.choice([b"{", {"y": None}, {"command": "reset"}, {"command": "delete"}])
        a = rng.gauss(0, 1)
        return {"x": {"a": a, "kind": rng.choice("pqr")}, "y": 2 * a + rng.gauss(0, 1)}

    return lambda count=1000: [(f"key-{rng.randrange(20)}", message()) for _ in range(count)]


@pytest.fixture
def under_load(traffic):
    """A context in which messages keep arriving."""

    @contextmanager
    def load(app):
        def send():
            while not done.wait(0.05):
                app.send(traffic(40))

        done, sender = threading.Event(), threading.Thread(target=send, daemon=True)
        sender.start()
        try:
            yield
        finally:
            done.set()
        sender.join()

    return load
