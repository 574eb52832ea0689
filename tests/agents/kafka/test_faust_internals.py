"""The private names that we lean on, so that a new pin says what moved.

What they do together is tested on Apache Kafka.
"""

import ast
import inspect
from importlib.metadata import requires, version
from pathlib import Path

import aiokafka
import faust
import pytest
from aiokafka.consumer import fetcher, group_coordinator
from faust.assignor import partition_assignor
from faust.stores import rocksdb
from faust.transport import consumer
from faust.transport.drivers import aiokafka as driver
from mode import services

import streamci
from streamci.kafka import client, faust_internals, frames

AGENTS = Path(streamci.__file__).parent
LEANING = {Path(module.__file__) for module in (client, faust_internals, frames)}


def private_names(file):
    """Attributes with an underscore that the file uses but does not define."""
    nodes = list(ast.walk(ast.parse(file.read_text())))
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    defined = {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
    defined |= {node.name for node in nodes if "FunctionDef" in type(node).__name__}
    return {
        node.attr
        for node in attributes
        if node.attr[0] == "_" != node.attr[1:2]
        and node.attr not in ("_fields", "_replace")  # which a named tuple has for all to use
        and not (node.attr in defined and ast.unparse(node.value) == "self")
    }


@pytest.mark.parametrize("name", sorted(set().union(*map(private_names, LEANING))))
def test_each_private_name_exists(name):
    homes = faust.app.base, faust.tables.manager, consumer, driver, rocksdb, partition_assignor
    homes += services, aiokafka.consumer.consumer, aiokafka.client, fetcher, group_coordinator
    homes += (aiokafka.conn,)
    source = "".join(map(inspect.getsource, homes))
    forms = "def {}(", "class {}(", "self.{} =", "self.{}:"
    assert any(form.format(name) in source for form in forms)


@pytest.mark.parametrize(
    ("ours", "overrides"),
    [
        (faust_internals.App, "_new_transport on_rebalance_start"),
        (faust_internals.WholeFetches, "loads_key loads_value"),
        (faust_internals._Tables, "on_start on_rebalance"),
        (faust_internals._Fetcher, "_update_fetch_positions"),
        (faust_internals._Thread, "on_start _create_worker_consumer"),
        (faust_internals._Consumer, "_new_consumer_thread verify_event_path"),
        (frames._Connection, "_create_reader_task"),
        (client.Client, "bootstrap _metadata_update _get_conn"),
    ],
)
def test_each_override_overrides_something(ours, overrides):
    overriding = {name for name in vars(ours) if hasattr(ours.__base__, name)}
    assert overriding >= set(overrides.split())


def test_no_other_module_of_the_worker_uses_a_private_name():
    folders = "checkpoint", "kafka", "monitoring", "worker"
    files = {file for folder in folders for file in (AGENTS / folder).glob("*.py")} - LEANING
    assert not {name for file in files for name in private_names(file) if not name.isupper()}


@pytest.mark.parametrize("package", ["faust-streaming", "mode-streaming", "aiokafka"])
def test_the_versions_are_pinned(package):
    (pin,) = [line for line in requires("streamci") if line.startswith(package)]
    assert pin.endswith(f"=={version(package)}")
