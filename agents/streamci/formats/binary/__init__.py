"""Decodes Avro and Protobuf into the values that parsing their JSON would give.

A schema becomes a table of types, and is pruned to the paths that are wanted (`types`). That
makes a `plan`, which `avro` or `protobuf` follows over an event's bytes as it writes to a `tape`.
"""
