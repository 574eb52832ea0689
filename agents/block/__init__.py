"""Rows held as columns, from a fetch or a file to the kernel, with no object for a message."""

from agents.block.block import Block
from agents.block.decoder import decode
from agents.block.records import Records
from agents.block.runs import Group, Run, by_key

__all__ = ["Block", "Group", "Records", "Run", "by_key", "decode"]
