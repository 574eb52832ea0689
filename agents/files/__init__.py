"""Reads a table, however it was saved, as batch messages. `fit` and `send` share it."""

from agents.files.batches import Batch, read_batches
from agents.files.columns import Columns
from agents.files.skipped import Skipped

__all__ = ["Batch", "Columns", "Skipped", "read_batches"]
