"""The private names that we lean on, so that a new pin says what moved.

What they do together is tested on Apache Kafka.
"""

import ast
import asyncio
import inspect
from importlib.metadata import requires, version
from pathlib import Path

import aiokafka
import faust
import pytest
from aiokafka.consumer import fetcher, group_coordinator
from aiokafka.record.default_records import DefaultRecordBatchBuilder
from aiokafka.record.memory_records import MemoryRecords
from faust.assignor import partition_assignor
from faust.stores import rocksdb
from faust.transport import consumer
from faust.transport.drivers import aiokafka as driver
from mode import services

import agents
from agents.worker import faust_internals
from agents.worker.faust_internals import Fetch
from agents.worker.inbox import Inbox


def private_names(file):
    """Attributes with an underscore that are looked up on something other than self."""
    return {
        node.attr
        for node in ast.walk(ast.parse(file.read_text()))
        if isinstance(node, ast.Attribute)
        and node.attr[0] == "_" != node.attr[1:2]
        and (file.name == "faust_internals.py" or ast.unparse(node.value) != "self")
    }


@pytest.mark.parametrize("name", sorted(private_names(Path(faust_internals.__file__))))
def test_each_private_name_exists(name):
    homes = faust.app.base, faust.tables.manager, consumer, driver, rocksdb, partition_assignor
    homes += services, aiokafka.consumer.consumer, fetcher, group_coordinator
    source = "".join(map(inspect.getsource, homes))
    assert f"def {name}(" in source or f"self.{name} =" in source or f"self.{name}:" in source


@pytest.mark.parametrize(
    "name", ["_Tables", "_Thread", "_Consumer", "_PartitionRecords", "WholeFetches", "App"]
)
def test_each_override_overrides_something(name):
    ours = getattr(faust_internals, name)
    new = {"fetch", "crashed", "leave_group", "other_owner", "report"}
    methods = {name for name, value in vars(ours).items() if inspect.isfunction(value)}
    assert methods - set(dir(ours.__base__)) <= new


def test_no_other_worker_module_uses_a_private_name():
    files = {*Path(agents.__file__).parent.glob("worker/*.py")} - {Path(faust_internals.__file__)}
    used = {name for file in files for name in private_names(file)}
    assert {name for name in used if not name.isupper()} <= {"_PARTITION_EOF"}


@pytest.mark.parametrize("package", ["faust-streaming", "aiokafka"])
def test_the_versions_are_pinned(package):
    (pin,) = [line for line in requires("streamci") if line.startswith(package)]
    assert pin.endswith(f"=={version(package)}")


def test_an_emptied_transaction_marker_is_passed_over():
    builder = DefaultRecordBatchBuilder(2, 0, 1, 7, 0, 0, 1024)
    batch = builder.build()
    batch[22] |= 0x20  # the control flag
    records = fetcher.PartitionRecords(
        None, MemoryRecords(bytes(batch)), [], 0, None, None, False, 1
    )
    assert list(records) == []


def test_an_inbox_takes_only_the_fetch_that_comes_next_and_stops_when_full():
    async def check():
        record = type("Record", (), {"key": b"a", "value": b"." * 5000, "offset": 0})
        inbox = Inbox(10, room=10_000)
        for start in (9, 11, 10, 10):
            inbox.take(Fetch(inbox, start, start + 1, [record], None, False))
        assert (inbox.wants, inbox.records[b"a"]) == (11, [record.value, 0])
        inbox.take(Fetch(inbox, 11, 12, [record], None, False))
        assert inbox.wants is None
        inbox.drain()
        assert inbox.wants == 12

    asyncio.run(check())
