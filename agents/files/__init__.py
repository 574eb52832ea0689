"""Reads a table, however it was saved, as batch messages. `fit` and `send` share it."""

from agents.files.batches import Batch
from agents.files.columns import Columns
from agents.files.paths import can_reread
from agents.files.reader import read_batches
from agents.files.skipped import Skipped

__all__ = ["Batch", "Columns", "Skipped", "can_reread", "read_batches"]
