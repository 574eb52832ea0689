import re
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import streamci

AGENTS = Path(streamci.__file__).parent
LAYERS = ["kafka", "monitoring", "checkpoint", "worker"]


def imports(file):
    """Also those that are only for type checks."""
    found = re.findall(
        r"^ *from streamci\.([\w.]+) import (\(.*?\)|.*?$)", file.read_text(), re.M | re.S
    )
    modules = {module for module, _ in found}
    return modules | {f"{at}.{name}" for at, names in found for name in re.findall(r"\w+", names)}


@pytest.mark.parametrize("folder", LAYERS)
def test_imports_go_one_way(folder):
    graph = {f"{folder}.{file.stem}": imports(file) for file in (AGENTS / folder).glob("*.py")}
    used = {name.partition(".")[0] for name in TopologicalSorter(graph).static_order()}
    assert folder in used and not used & set(LAYERS[LAYERS.index(folder) + 1 :])


def test_the_model_comes_without_kafka_and_nothing_is_installed_as_agents(tmp_path):
    program = """
import sys
from importlib.util import find_spec
from streamci import Model
import core
assert Model is core.Model and not find_spec("agents")
assert not {"aiokafka", "confluent_kafka", "faust"} & sys.modules.keys()
"""
    subprocess.run([sys.executable, "-I", "-c", program], cwd=tmp_path, check=True)
