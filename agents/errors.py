"""Failures that we expect, and can explain in one line."""


class StreamciError(Exception):
    """Says what was wrong, where, and what to do. The command line prints it with no traceback."""
