import secrets
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from http.client import HTTPConnection
from itertools import chain, count
from os import environ
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import orjson
from confluent_kafka import Producer
from cyclopts import Parameter
from prometheus_client.parser import text_string_to_metric_families

from agents.cli.consuming import follow
from agents.cli.producing import Sender
from agents.cluster import Cluster
from agents.connection import PASSWORD_VARIABLE, Connection
from agents.errors import StreamciError
from agents.keys.updates import Update

SHOPS = 100
TOTALS = (30, 60, 125, 250, 500, 1000, 1500, 2000)  # each shop's rows after each round
PATIENCE = 30


@dataclass(frozen=True, kw_only=True)
class _Flags(Connection):
    broker: str = ""
    """A real cluster's HOST:PORT, instead of the embedded broker."""
    app_id: str = ""
    """Only send the stream, to this application's running workers."""

    def __post_init__(self) -> None:
        """Checked once the blanks are filled."""


def demo(
    *,
    flags: Annotated[_Flags | None, Parameter(name="*", group="Kafka")] = None,
    stay: bool = False,
    port: int | None = None,
) -> None:
    """Stream simulated shops through Kafka and a real worker, and check the intervals.

    It needs no Java, Docker or network, and removes whatever it made.

    Example: `streamci demo --stay --port 6066`

    Parameters
    ----------
    stay
        Keep streaming until Ctrl-C.
    port
        The worker's HTTP port; a free one if not given.
    """
    flags = flags or _Flags()
    if flags.app_id and not flags.broker:
        raise StreamciError("--app-id needs the --broker that its workers use.")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with ExitStack() as stack:
        filled = replace(
            flags,
            broker=flags.broker or stack.enter_context(_embedded_broker()),
            app_id=flags.app_id or f"streamci-demo-{secrets.token_hex(3)}",
        )
        # Running workers may have had an earlier demo's rows, which must not come again.
        cluster, shops = Cluster(Connection(**asdict(filled))), _Shops(repeatable=not flags.app_id)
        if flags.broker and not flags.app_id:
            stack.callback(cluster.delete_own_topics)
        sender = Sender(cluster)
        if flags.app_id:
            print(f"Sending {SHOPS} simulated shops to {sender.topic}.", flush=True)
            for total in TOTALS:
                shops.send(sender, total)
        else:
            port = stack.enter_context(_worker(cluster.connection, port))
            _show_narrowing(cluster, shops, sender)
            _show_coverage(port)
            if stay:
                print(f"\nKafka is on {filled.broker}, with the app ID {filled.app_id}.")
                print(f"See http://127.0.0.1:{port}/metrics. Ctrl-C stops.", flush=True)
        with suppress(KeyboardInterrupt):
            while stay:
                shops.send(sender, shops.rows + 50)
                time.sleep(1)


class _Shops:
    """Daily sales, on raw features and with noise that grows with the visitors."""

    def __init__(self, repeatable: bool):
        self.rows = 0
        self._rng = np.random.default_rng(0)
        centres = np.array([200, -3, 0.05, -12])
        self.truths = (centres * self._rng.uniform(0.5, 1.5, (SHOPS, 4))).round(3)
        if not repeatable:
            self._rng = np.random.default_rng()

    def send(self, sender: Sender, total: int) -> None:
        rng, size = self._rng, total - self.rows
        for shop, truth in enumerate(self.truths):
            price, visitors = rng.uniform(10, 30, size).round(2), rng.integers(500, 5000, size)
            rain = rng.random(size) < 0.3
            noise = visitors / 100 * rng.standard_normal(size)
            sales = truth @ [np.ones(size), price, visitors, rain] + noise
            names = ("intercept", "price", "visitors", "rain")
            batch = {
                "x": {"price": price, "visitors": visitors, "rain": rain},
                "y": sales.round(2),
                "truth": dict(zip(names, truth.tolist(), strict=True)),
            }
            sender.send(f"shop-{shop}", batch)
        sender.flush()
        self.rows = total


def _show_narrowing(cluster: Cluster, shops: _Shops, sender: Sender) -> None:
    truth, name = shops.truths[0, 1], cluster.connection.topics.intervals
    print(
        f"{SHOPS} simulated shops stream through Kafka. Price's true effect in shop-0 is {truth}."
    )
    print("\n rows   95% interval", flush=True)
    topic = cluster.ensure(name, 1)
    arrivals = follow(cluster.connection, name, topic.partitions)
    latest: dict[str, Update] = {}
    for total in TOTALS:
        shops.send(sender, total)
        deadline = time.monotonic() + PATIENCE
        while sum(update["n"] for update in latest.values()) < SHOPS * total:
            if time.monotonic() > deadline:
                raise StreamciError(f"The worker gave no update within {PATIENCE} s.")
            latest |= {update["key"]: update for update in map(orjson.loads, next(arrivals)[0])}
        print(f"{total:5,}  {_draw(latest['shop-0']['coefficients'][1], truth)}", flush=True)


def _draw(interval: dict[str, Any], truth: float) -> str:
    if interval["status"] != "ok":
        return str(interval["status"])
    lower, upper = interval["lower"], interval["upper"]
    first, last = (round(24 + 10 * (bound - truth)) for bound in (lower, upper))
    bar = "".join("|" if i == 24 else "=" if first <= i <= last else " " for i in range(56))
    return f"{lower:6.2f} to {upper:5.2f}  {bar}".rstrip()


def _show_coverage(port: int) -> None:
    deadline = time.monotonic() + PATIENCE
    while time.monotonic() < deadline:
        families = text_string_to_metric_families(_get(port, "/metrics") or "")
        samples = chain.from_iterable(family.samples for family in families)
        found = {(each.name, each.labels.get("basis")): each.value for each in samples}
        if found.get(("streamci_rows_total", None)) == SHOPS * TOTALS[-1]:
            print("\nCoverage, from /metrics:")
            for basis, what in (
                ("truth", "hold the truth"),
                ("later_data", "agree with later rows"),
            ):
                share, total = (found[f"streamci_coverage{x}", basis] for x in ("", "_intervals"))
                print(f"  {share:.1%} of {total:.0f} intervals {what}")
            return
        time.sleep(0.1)
    raise StreamciError("The worker's metrics do not show all the rows.")


@contextmanager
def _embedded_broker() -> Iterator[str]:
    owner = Producer({"test.mock.num.brokers": 1, "log_level": 0})  # it lives as long as this does
    (broker,) = owner.list_topics(timeout=PATIENCE).brokers.values()
    yield f"{broker.host}:{broker.port}"


@contextmanager
def _worker(connection: Connection, port: int | None) -> Iterator[int]:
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
            command = [sys.executable, "-P", "-m", "agents.cli", "worker"]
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


def _get(port: int, path: str) -> str | None:
    with suppress(OSError):
        request = HTTPConnection("127.0.0.1", port, timeout=5)
        request.request("GET", path)
        return request.getresponse().read().decode()
    return None
