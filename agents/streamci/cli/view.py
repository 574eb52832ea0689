import os
import signal
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter, Token

from streamci.cli.flags import KafkaFlags
from streamci.errors import StreamciError
from streamci.kafka.connection import Connection
from streamci.notices import set_up_logging

_HOST, _PORT = "127.0.0.1", 6065


# Only flags set the page's host and port. A variable or config key of those names is the worker's,
# whose port is taken and whose host could put the page on the network unasked.
def _host(_: type, tokens: Sequence[Token]) -> str:
    return tokens[0].value if tokens[0].source == "cli" else _HOST


def _port(_: type, tokens: Sequence[Token]) -> int:
    text = tokens[0].value if tokens[0].source == "cli" else str(_PORT)
    if not (text.isdecimal() and int(text) < 65536):
        raise StreamciError("--port must be from 0 to 65535.")
    return int(text)


def view(
    *,
    connection: KafkaFlags = None,
    port: Annotated[int, Parameter(converter=_port)] = _PORT,
    host: Annotated[str, Parameter(converter=_host)] = _HOST,
    config: Path | None = None,
) -> None:
    """Show every key's intervals in a browser, live, from the interval topic.

    Example: `streamci view --broker 127.0.0.1:9092`

    Parameters
    ----------
    port
        The page's port; 0 for a free one.
    host
        The address to serve it on. The page has no login.
    config
        The worker's TOML file, for the Kafka settings in it.
    """
    import uvloop  # like aiohttp, slow to import

    from streamci.view.server import serve

    def tell(address: str) -> None:
        print(f"The intervals are at {address}", flush=True)

    def leave(number: int, _: object) -> None:
        # The topic's reader may be waiting for an absent broker, and has nothing to save.
        sys.stdout.flush()
        os._exit(130 if number == signal.SIGINT else 0)

    set_up_logging()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, leave)
    uvloop.new_event_loop().run_until_complete(serve(connection or Connection(), host, port, tell))
