"""A worker with a fault built in: python -m tests.kafka.sabotage FAULT worker ..."""

import asyncio
import gc
import os
import signal
import sys
from itertools import count

from aiokafka.consumer.group_coordinator import GroupCoordinator, OffsetCommitRequest
from aiokafka.errors import KafkaConnectionError

from streamci.checkpoint import recovery
from streamci.checkpoint.checkpointer import Checkpointer
from streamci.checkpoint.replica import Replica
from streamci.checkpoint.writer import Writer
from streamci.cli import main
from streamci.keys.holders import Marked
from streamci.keys.state import KeyState
from streamci.sources.topics.source import Sources
from streamci.units.accounts import Accounts
from streamci.units.experiment import Experiment
from streamci.units.intake import Intake
from streamci.units.stage import Stage
from streamci.worker import assignment


def interrupt(owner, name, on_call, how=signal.SIGKILL, first=list):
    """Signal this process just before the method's nth call."""
    method, calls = getattr(owner, name), count(1)

    def interrupted(*arguments):
        if next(calls) == on_call:
            first()
            os.kill(os.getpid(), how)
        return method(*arguments)

    setattr(owner, name, interrupted)


def die_during_commit():
    call = Writer._call

    async def call_and_die(self, function, *arguments):
        if function.__name__ == "commit_transaction":
            self._thread.submit(function, *arguments)
            self._producer.flush()
            os.kill(os.getpid(), signal.SIGKILL)
        return await call(self, function, *arguments)

    Writer._call = call_and_die


def die_after_commit():
    commit = Writer.commit

    async def commit_and_die(*arguments):
        await commit(*arguments)
        os.kill(os.getpid(), signal.SIGKILL)

    Writer.commit = commit_and_die


def signal_with_all_written(how):
    call, commits = Writer._call, count(1)

    async def flush_and_signal(self, function, *arguments):
        has_rows = any(each.endswith(".intervals") for each in self._written)
        if function.__name__ == "commit_transaction" and has_rows and next(commits) == 1:
            self._producer.flush()
            os.kill(os.getpid(), how)
        return await call(self, function, *arguments)

    Writer._call = flush_and_signal


def die_with_uncommitted_state_on_disk():
    put = Replica.put

    def put_and_die(self, key, state):
        put(self, key, state)
        if self not in self._table.app.fetcher._cursors:  # in a checkpoint, not in recovery
            self._flush()
            os.kill(os.getpid(), signal.SIGKILL)

    Replica.put = put_and_die


def die_in_the_stage(owner, name, on_call=1):
    """Just before the method's nth call once the stage has rows, with all output sent."""
    drain, writers, fence = Intake.drain, [], Writer.fence

    async def noted(self):
        await fence(self)
        writers.append(self)

    def drain_and_arm(self, most_rows):
        drops, batch = drain(self, most_rows)
        if batch.rows:
            Intake.drain = drain
            interrupt(owner, name, on_call, first=lambda: [e._producer.flush() for e in writers])
        return drops, batch

    Intake.drain, Writer.fence = drain_and_arm, noted


def ignore_the_stored_position():
    """Start a little before it, as a consumer does whose commits lag behind its state."""

    async def recover(*arguments):
        ledger, is_lost = await recovery.recover(*arguments)
        ledger.position = max(0, ledger.position - 5)
        return ledger, is_lost

    assignment.recover = recover


def skip_the_wait_for_the_changelog():
    """Go on from the group's offset with whatever the data folder holds."""

    async def recover(replica, app, topic, place, _):
        replica._store = replica._table.data._db_for_partition(place.partition)
        position = await app.reported(place)
        return recovery.Ledger(*topic, position or 0), False

    def sources(number, models, topics, ledger, marked, context):
        """Without knowing that its models have had rows, or it would refuse to start."""
        return Sources(number, models, topics, ledger, Marked(upgraded=marked.upgraded), context)

    assignment.recover, assignment.Sources = recover, sources


def lose_a_group_commit():
    """It fails only once the worker has given up on it and begun the next."""
    send, commits, given_up = GroupCoordinator._send_req, count(1), asyncio.Event()

    async def send_or_lose(self, request):
        if isinstance(request, OffsetCommitRequest):
            if next(commits) == 1:
                await given_up.wait()
                raise KafkaConnectionError("closed")
            given_up.set()
            await asyncio.sleep(0.1)
            gc.collect()  # asyncio logs a task's unread error when it frees the task
        return await send(self, request)

    GroupCoordinator._send_req = send_or_lose


KILLS = {
    "before-any-write": lambda: interrupt(Writer, "begin", 1),
    "between-writes": lambda: interrupt(Writer, "send", 8),
    "before-commit": lambda: signal_with_all_written(signal.SIGKILL),
    "during-commit": die_during_commit,
    "after-commit": die_after_commit,
    "uncommitted-on-disk": die_with_uncommitted_state_on_disk,
}
STAGE_KILLS = {
    "before-the-join": lambda: die_in_the_stage(Experiment, "join"),
    "before-the-changes": lambda: die_in_the_stage(Accounts, "settle"),
    "before-its-records": lambda: die_in_the_stage(Accounts, "save"),
    "before-its-changelog": lambda: die_in_the_stage(Checkpointer, "store_in"),
    "before-its-watermark": lambda: die_in_the_stage(Stage, "_send_watermark"),
    "before-its-commit": lambda: die_in_the_stage(Writer, "commit"),
    "before-its-local-copy": lambda: die_in_the_stage(Replica, "write"),
    "between-the-local-copies": lambda: die_in_the_stage(Replica, "write", on_call=2),
    "before-the-keys-hear": lambda: die_in_the_stage(KeyState, "take"),
}
FAULTS = (
    KILLS
    | STAGE_KILLS
    | {
        "pause-before-commit": lambda: signal_with_all_written(signal.SIGSTOP),
        "lost-group-commit": lose_a_group_commit,
        "no-repeat-check": ignore_the_stored_position,
        "no-changelog-wait": skip_the_wait_for_the_changelog,
    }
)

if __name__ == "__main__":
    FAULTS[sys.argv[1]]()
    sys.exit(main(sys.argv[2:]))
