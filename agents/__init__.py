"""Everything around the maths: messages, files, the worker and the command line."""
