import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import agents

AGENTS = Path(agents.__file__).parent
LAYERS = ["kafka", "monitoring", "checkpoint", "worker"]


def imports(file):
    """Also those that are only for type checks."""
    found = re.findall(
        r"^ *from agents\.([\w.]+) import (\(.*?\)|.*?$)", file.read_text(), re.M | re.S
    )
    modules = {module for module, _ in found}
    return modules | {f"{at}.{name}" for at, names in found for name in re.findall(r"\w+", names)}


@pytest.mark.parametrize("folder", LAYERS)
def test_imports_go_one_way(folder):
    graph = {f"{folder}.{file.stem}": imports(file) for file in (AGENTS / folder).glob("*.py")}
    used = {name.partition(".")[0] for name in TopologicalSorter(graph).static_order()}
    assert folder in used and not used & set(LAYERS[LAYERS.index(folder) + 1 :])
