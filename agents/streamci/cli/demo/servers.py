"""The broker, the worker and the page that the demo starts, and stops again."""

import re
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from os import environ
from pathlib import Path

from confluent_kafka import Producer

from streamci.errors import StreamciError
from streamci.kafka.connection import PASSWORD_VARIABLE, Connection

PATIENCE = 30  # seconds


@contextmanager
def embedded_broker() -> Iterator[str]:
    owner = Producer({"test.mock.num.brokers": 1, "log_level": 0})  # it lives as long as this does
    (broker,) = owner.list_topics(timeout=PATIENCE).brokers.values()
    yield f"{broker.host}:{broker.port}"


@contextmanager
def running_worker(connection: Connection, port: int | None, config: str) -> Iterator[int]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = port or int(probe.getsockname()[1])
    with tempfile.TemporaryDirectory(prefix="streamci-") as folder:
        file = Path(folder, "demo.toml")
        file.write_text(config)
        arguments = ["worker", "--port", str(port), "--config", str(file)]
        with _running(connection, arguments, r"Ready\."):
            yield port


@contextmanager
def running_view(connection: Connection) -> Iterator[str]:
    """Gives the page's address."""
    arguments = ["view", "--port", "0"]
    with _running(connection, arguments, r"(?<= are at )\S+/") as address:
        yield address


@contextmanager
def _running(connection: Connection, arguments: list[str], ready: str) -> Iterator[str]:
    """One of our commands, from when its output matches `ready`. Gives that match."""
    with tempfile.TemporaryDirectory(prefix="streamci-") as folder:
        settings = asdict(connection) | {"data_dir": folder}
        variables = {
            name: value
            for name, value in environ.items()
            if name == PASSWORD_VARIABLE or not name.startswith("STREAMCI_")
        }
        variables |= {f"STREAMCI_{name.upper()}": str(x) for name, x in settings.items() if x}
        log = Path(folder, "log")
        with log.open("w") as output:
            command = [sys.executable, "-P", "-m", "streamci.cli", *arguments]
            process = subprocess.Popen(command, env=variables, stdout=output, stderr=output)
        try:
            deadline = time.monotonic() + PATIENCE
            while not (found := re.search(ready, log.read_text())):
                if process.poll() is not None or time.monotonic() > deadline:
                    last = log.read_text().strip().rpartition("\n")[2]
                    raise StreamciError(f"The {arguments[0]} did not start: {last}")
                time.sleep(0.1)
            yield found[0]
        finally:
            process.terminate()
            process.wait()
