"""Reads a table, however it was saved, as columns of values. `fit` and `send` share it."""

from agents.files.batches import Rows
from agents.files.columns import Columns
from agents.files.messages import Batch, as_batches
from agents.files.paths import can_reread
from agents.files.reader import read_rows
from agents.files.skipped import Skipped

__all__ = ["Batch", "Columns", "Rows", "Skipped", "as_batches", "can_reread", "read_rows"]
