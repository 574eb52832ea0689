"""The broker and the worker that the demo starts, and stops again."""

import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from itertools import count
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
def running_worker(connection: Connection, port: int | None) -> Iterator[int]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = port or int(probe.getsockname()[1])
    with tempfile.TemporaryDirectory(prefix="streamci-") as folder:
        settings = asdict(connection) | {"port": port, "data_dir": folder}
        variables = {
            name: value
            for name, value in environ.items()
            if name == PASSWORD_VARIABLE or not name.startswith("STREAMCI_")
        }
        variables |= {f"STREAMCI_{name.upper()}": str(x) for name, x in settings.items() if x}
        log = Path(folder, "log")
        with log.open("w") as errors:
            command = [sys.executable, "-P", "-m", "streamci.cli", "worker"]
            process = subprocess.Popen(command, env=variables, stderr=errors)
        try:
            for waited in count():
                if "Ready." in log.read_text():
                    break
                if process.poll() is not None or waited > 10 * PATIENCE:
                    last = log.read_text().strip().rpartition("\n")[2]
                    raise StreamciError(f"The worker did not start: {last}")
                time.sleep(0.1)
            yield port
        finally:
            process.terminate()
            process.wait()
