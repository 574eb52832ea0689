import os
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from streamci.cli.flags import (
    EventFlags,
    KafkaFlags,
    RegistryFlags,
    TopicModelFlags,
    config_of,
    table_of,
)
from streamci.errors import StreamciError
from streamci.formats.registry import Registry
from streamci.kafka.connection import Connection
from streamci.notices import log, set_up_logging
from streamci.worker.options import Options


def worker(
    *,
    topic: Annotated[str | None, Parameter(group="Events")] = None,
    events: EventFlags = None,
    model: TopicModelFlags = None,
    connection: KafkaFlags = None,
    registry: RegistryFlags = None,
    options: Annotated[Options | None, Parameter(name="*", group="Worker")] = None,
    config: Path | None = None,
) -> None:
    """Turn events or observations into intervals, until stopped. Start several to share the keys.

    The Events and Model flags stand for one [[model]] table. Each other flag is also a variable
    (--app-id is STREAMCI_APP_ID) and a top-level key of the config (app_id), in that order of
    precedence.

    Example: `streamci worker --topic shop.events --target amount --features variant`

    Parameters
    ----------
    topic
        An existing topic to read, beside the observations.
    config
        A TOML file of [[model]] or [[experiment]] tables. Without one, every key is a linear model.
    """
    import uvloop  # like Faust, slow to import and needed by no other command

    from streamci.worker.app import Worker

    models = config_of(config, table_of(events, model) | ({"topic": topic} if topic else {}))
    running = Worker(
        connection or Connection(), options or Options(), models, registry or Registry()
    )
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
