import secrets
import signal
import time
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass, replace
from typing import Annotated

from cyclopts import Parameter

from streamci.cli.demo import display
from streamci.cli.demo.coverage import read_coverage
from streamci.cli.demo.script import play
from streamci.cli.demo.servers import embedded_broker, running_view, running_worker
from streamci.cli.demo.shops import SHOPS, TOTALS, Shops
from streamci.cli.demo.topics import EventTopics
from streamci.cli.demo.traffic import Traffic
from streamci.cli.producing import Sender
from streamci.errors import StreamciError
from streamci.kafka.cluster import Cluster
from streamci.kafka.connection import Connection


@dataclass(frozen=True, kw_only=True)
class _Flags(Connection):
    broker: str = ""
    """A real cluster's HOST:PORT, instead of the embedded broker."""
    app_id: str = ""
    """Only send the shops' rows, to this application's running workers."""

    def __post_init__(self) -> None:
        """Checked once the blanks are filled."""


def demo(
    *,
    flags: Annotated[_Flags | None, Parameter(name="*", group="Kafka")] = None,
    stay: bool = False,
    port: int | None = None,
) -> None:
    """Watch an experiment reach a decision, and a broken canary fail its gate.

    Simulated events stream through Kafka to a real worker, which also fits shops with known
    coefficients to check its intervals. If an answer does not come within 30 s, the demo says so,
    and still exits with 0. It needs no Java, Docker or network, and removes whatever it made.

    Example: `streamci demo --stay --port 6066`

    Parameters
    ----------
    stay
        Keep streaming until Ctrl-C, and serve a page that shows the intervals live.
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
            broker=flags.broker or stack.enter_context(embedded_broker()),
            app_id=flags.app_id or f"streamci-demo-{secrets.token_hex(3)}",
        )
        cluster = Cluster(Connection(**asdict(filled)))
        if flags.app_id:
            _send_shops(cluster, stay)
            return
        topics = EventTopics.of(filled.app_id)
        if flags.broker:
            stack.callback(cluster.delete_own_topics, *topics)
        traffic = Traffic(cluster, topics)
        port = stack.enter_context(running_worker(cluster.connection, port, traffic.config))
        story = play(cluster, traffic)
        display.show_experiment(story)
        display.show_canary(story)
        display.show_coverage(read_coverage(port))
        if stay:
            print(f"\nKafka is on {filled.broker}, with the app ID {filled.app_id}.")
            print(f"The worker's metrics are at http://127.0.0.1:{port}/metrics.")
            page = stack.enter_context(running_view(cluster.connection))
            print(f"Watch the intervals at {page} (Ctrl-C stops).", flush=True)
        with suppress(KeyboardInterrupt):
            while stay:
                traffic.send_rows(50)
                traffic.send_users(50)
                traffic.send_requests(story.is_broken)
                time.sleep(1)


def _send_shops(cluster: Cluster, stay: bool) -> None:
    """Only the shops can go to running workers, whose config has no experiment or canary."""
    # Those workers may have had an earlier demo's rows, which must not come again.
    shops, sender = Shops(repeatable=False), Sender(cluster)
    print(f"Sending {SHOPS} simulated shops to {sender.topic}.", flush=True)
    for total in TOTALS:
        shops.send(sender, total)
    with suppress(KeyboardInterrupt):
        while stay:
            shops.send(sender, shops.rows + 50)
            time.sleep(1)
