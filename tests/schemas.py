"""The JSON Schemas of our messages."""

import json
from pathlib import Path

from jsonschema import Draft202012Validator


def schema(name):
    loaded = json.loads((Path(__file__).parents[1] / f"schemas/{name}.json").read_text())
    Draft202012Validator.check_schema(loaded)
    return Draft202012Validator(loaded)
