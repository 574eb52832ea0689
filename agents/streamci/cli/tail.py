import sys
import time
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from core.comparison import Against
from streamci.cli.comparison import Comparison
from streamci.cli.consuming import follow, parse
from streamci.cli.show import Table, print_json, printable
from streamci.cli.spreadsheet import Csv
from streamci.errors import StreamciError
from streamci.kafka.cluster import Cluster, Topic
from streamci.kafka.connection import Connection
from streamci.keys.dead_letters import place_of
from streamci.keys.updates import Update

_MOST_WAITING = 4096


def tail(
    *,
    connection: Annotated[Connection | None, Parameter(name="*", group="Kafka")] = None,
    keys: str = "*",
    once: bool = False,
    dead_letters: bool = False,
    json: bool = False,
    csv: bool = False,
    compare: str | None = None,
    against: Against | None = None,
    config: Path | None = None,
) -> None:
    """Show each key's latest intervals, and then each change.

    Example: `streamci tail --broker 127.0.0.1:9092 --keys "U*" --once`

    Parameters
    ----------
    keys
        A glob for the keys to show.
    once
        Stop at the end of the topic.
    dead_letters
        Show the refused messages instead.
    json
        Print every message from the topic's start, as lines of JSON.
    csv
        With --once, print one row of CSV for each key and coefficient.
    compare
        With --once, say which keys differ in this coefficient, contrast or "lift of NAME",
        allowing for how many there are.
    against
        What to compare them with: zero, which is the default, or the fleet's median.
    config
        The worker's TOML file, for the Kafka settings in it.
    """
    comparison = Comparison.of(compare, against, json=json, csv=csv)
    if (csv or comparison) and (dead_letters or not once):
        raise StreamciError("--csv and --compare need --once, and are not for --dead-letters.")
    connection, json = connection or Connection(), json and not comparison
    name = connection.topics.dead_letters if dead_letters else connection.topics.intervals
    topic = _find(Cluster(connection), name, wait=not once)
    # A bar would garble lines that are printed to the same terminal while it is shown.
    shows_progress = sys.stderr.isatty() and not ((json or dead_letters) and sys.stdout.isatty())
    changes, due = _Changes(comparison or (Csv() if csv else Table())), 0.0
    for values, caught_up in follow(connection, name, topic.partitions, shows_progress):
        for value in values:
            message = parse(value, name, "cause" if dead_letters else "coefficients")
            if not fnmatchcase(message["key"] or "", keys):
                continue
            if json:
                print_json(value)
            elif dead_letters:
                print(
                    printable("{key} ({0}) {cause}: {detail}".format(place_of(message), **message))
                )
            else:
                changes.put(message)
        if (changes or csv or comparison) and caught_up and (once or time.monotonic() > due):
            changes.print()
            changes, due = _Changes(Table()), time.monotonic() + 1
        sys.stdout.flush()
        if once and caught_up:
            return


class _Changes:
    """Each key's latest update. Only some are held whole, as a table's rows take far less room."""

    def __init__(self, table: Table | Csv | Comparison) -> None:
        self._table = table
        self._waiting: dict[str, Update] = {}  # One that is soon replaced is never formatted.

    def __bool__(self) -> bool:
        return bool(self._waiting)

    def put(self, update: Update) -> None:
        if len(self._waiting) == _MOST_WAITING and update["key"] not in self._waiting:
            self._format()
        self._waiting[update["key"]] = update

    def print(self) -> None:
        self._format()
        self._table.print(by_key=True)

    def _format(self) -> None:
        for update in self._waiting.values():
            self._table.put(update)
        self._waiting.clear()


def _find(cluster: Cluster, name: str, wait: bool) -> Topic:
    absent = f"There is no topic {name}. A worker with this --app-id creates it."
    if not (topic := cluster.describe(name)):
        if not wait:
            raise StreamciError(absent)
        print(f"{absent} Waiting.", file=sys.stderr)
    while not topic:
        time.sleep(0.5)
        topic = cluster.describe(name)
    return topic
