"""The limits on input. Together they keep every message that we write under KAFKA_MESSAGE_BYTES."""

KAFKA_MESSAGE_BYTES = 8 << 20

MESSAGE_BYTES = 4 << 20
KEY_BYTES = 1024
BATCH_ROWS = 100_000
NAME_CHARACTERS = 256  # of a feature or a category's level
NAMES_BYTES = 1 << 20  # all of a key's column names, and likewise its `truth`, as JSON
LEVELS = 200
