"""A file as the messages that `send` makes of it."""

from streamci.files import as_batches, read_rows


def read_batches(paths, columns, skipped, **options):
    for rows in read_rows(paths, columns, skipped, **options):
        yield from as_batches(rows, skipped)
