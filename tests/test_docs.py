"""The manual's examples run, its links lead somewhere, and it names everything."""

import doctest
import re
import tomllib
from base64 import b64decode
from dataclasses import fields
from pathlib import Path
from typing import get_args

import jsonschema
import orjson
import pytest

import core
from streamci.block import messages
from streamci.config import ModelConfig, config_from, experiment, load_config
from streamci.keys import advice, warnings
from streamci.keys.dead_letters import dead_letter
from streamci.keys.state import KeyState
from tests.observations import apply

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
REFERENCE = (ROOT / "docs/reference.md").read_text()


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", REFERENCE, re.DOTALL)


def test_the_python_examples():
    failed, tried = doctest.testfile(str(ROOT / "docs/python.md"), module_relative=False)
    assert tried and not failed


def test_the_example_messages():
    observations, update, letter = blocks("json")
    for line in observations.splitlines():
        state = KeyState("key", ModelConfig())
        assert not apply(state, [line.encode()]) and state.exists
    schema = orjson.loads((ROOT / "schemas/update.json").read_bytes())
    jsonschema.validate(orjson.loads(update), schema)
    letter = orjson.loads(letter)
    value = b64decode(letter["value_base64"])
    (refused,) = apply(KeyState("UA", ModelConfig()), [value], letter["source"]["offset"])
    assert dead_letter(b"UA", letter["source"]["partition"], refused) == letter


def test_the_example_config(tmp_path):
    (tmp_path / "config").write_text(*blocks("toml"))
    assert load_config(tmp_path / "config").model_for("UA").name == "delays"


def test_the_example_experiment_and_its_settings():
    page = (ROOT / "docs/walkthrough.md").read_text()
    config = config_from(tomllib.loads(re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1]))
    assert config.model_for("shop/exp-7/revenue").name == "shop/revenue"
    page = (ROOT / "docs/users.md").read_text()
    for name in {*experiment._OF_AN_EXPERIMENT, *experiment._OF_A_METRIC} - {"metric"}:
        assert re.search(rf"^\|[^|]*`{name}`", page, re.MULTILINE), name


def test_every_setting_status_cause_and_public_name_is_described():
    settings = {each.name for each in (*fields(ModelConfig), *fields(core.Settings))} - {"settings"}
    for name in (*settings, *advice.STATUSES, *get_args(messages.Cause)):
        assert re.search(rf"^\|[^|]*`{name}`", REFERENCE, re.MULTILINE), name
    for code in warnings.CODES:
        assert f"\n| `{code}` |" in (ROOT / "docs/baselines.md").read_text(), code
    page = (ROOT / "docs/python.md").read_text()
    members = [name for kind in (core.Model, core.Result, core.Region) for name in dir(kind)]
    assert not [n for n in (*core.__all__, *members) if n[0] != "_" and f"`{n}" not in page]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text()):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]
