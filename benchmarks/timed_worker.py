"""A worker that prints the time of its first record: python timed_worker.py PACKAGE FLAGS...

It imports nothing from this checkout by name, so that it can run an earlier release too.
"""

import sys
import time
from importlib import import_module

package, *flags = sys.argv[1:]
Inbox = import_module(f"{package}.worker.inbox").Inbox
take = Inbox.take


def noting_the_first(inbox: object, fetch: object) -> None:
    if fetch.records:
        print("start", time.time(), flush=True)
        Inbox.take = take
    take(inbox, fetch)


Inbox.take = noting_the_first
sys.exit(import_module(f"{package}.cli").main(["worker", *flags]))
