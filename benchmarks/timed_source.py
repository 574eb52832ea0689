"""A worker that prints the time of its first event: python -m benchmarks.timed_source FLAGS...

If the variable GO names a file, it reads no event until that exists. So several start together.
"""

import os
import sys
import time
from pathlib import Path

from streamci.cli import main
from streamci.kafka.records import Fetch
from streamci.sources.topics.merge import Queue

take, wants = Queue.take, Queue.wants


def noting_the_first(queue: Queue, fetch: Fetch) -> None:
    if fetch.records:
        print("start", time.time(), flush=True)
        Queue.take = take
    take(queue, fetch)


def not_before_the_start(queue: Queue) -> int | None:
    if not Path(os.environ.get("GO", ".")).exists():
        return None
    Queue.wants = wants
    return queue.wants


Queue.take, Queue.wants = noting_the_first, property(not_before_the_start)
sys.exit(main(["worker", *sys.argv[1:]]))
