"""The limits on input. Together they keep every message that we write under KAFKA_MESSAGE_BYTES."""

KAFKA_MESSAGE_BYTES = 8 << 20

MESSAGE_BYTES = 4 << 20
BATCH_BYTES = 128 << 20  # This is of a producer's record batch, once it is decompressed.
KEY_BYTES = 1024
BATCH_ROWS = 100_000
NAME_CHARACTERS = 256  # of a feature or a category's level
NAMES_BYTES = 1 << 20  # all of a key's column names, and likewise its `truth`, as JSON
LEVELS = 200
VARIANTS = 20  # in one key of an experiment
EXPERIMENT_KEYS = 10_000  # of one [[experiment]] table
METRICS = 100  # likewise
OVERFLOW = (
    f"Some assignments were left out, as an [[experiment]] has at most {EXPERIMENT_KEYS:,} keys, "
    f"with {VARIANTS} variants in each. Is its key or its variant an ID?"
)
EXPRESSION_CHARACTERS = 4000
EXPRESSION_DEPTH = 50

# Of a file. A longer line or cell is more likely a fault than data, and would fill the memory.
LINE_CHARACTERS = 1 << 26
LINE_BYTES = 4 * LINE_CHARACTERS
CELL_CHARACTERS = 1 << 24
