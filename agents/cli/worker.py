import os
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from streamci.config import load_config
from streamci.errors import StreamciError
from streamci.kafka.connection import Connection
from streamci.notices import log, set_up_logging
from streamci.worker.options import Options


def worker(
    *,
    connection: Annotated[Connection | None, Parameter(name="*", group="Kafka")] = None,
    options: Annotated[Options | None, Parameter(name="*", group="Worker")] = None,
    config: Path | None = None,
) -> None:
    """Turn observations into intervals, until stopped. Start several to share the keys.

    Each flag is also a variable (--app-id is STREAMCI_APP_ID) and a top-level key of the config
    (app_id), in that order of precedence.

    Example: `streamci worker --broker 127.0.0.1:9092 --config models.toml`

    Parameters
    ----------
    config
        A TOML file of [[model]] tables. Without one, every key is a linear model.
    """
    import uvloop  # like Faust, slow to import and needed by no other command

    from streamci.worker.app import Worker

    running = Worker(connection or Connection(), options or Options(), load_config(config))
    set_up_logging()
    status = 1
    try:
        uvloop.new_event_loop().run_until_complete(running.run())
        status = 0
    except StreamciError as error:
        log.error("%s", error)
    except BaseException:
        log.exception("Stopping on an unexpected error. The last checkpoint is safe.")
    # Threads that wait for an absent broker would hold up an exit, and have nothing to save.
    os._exit(status)
