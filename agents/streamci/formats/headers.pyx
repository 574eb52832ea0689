"""The headers in which serializers name a record's schema, and Debezium its operation."""

import orjson

from streamci.block.records cimport sized, varint
from streamci.block.texts cimport same

cdef tuple NAMES = (
    b"__value_schema_id", b"apicurio.value.globalId", b"apicurio.value.contentId",
    b"apicurio.value.msgType", b"__op", b"op", b"ce_iodebeziumop", b"__debezium.oldkey",
    b"__debezium.context.connectorName", b"id",
)
cdef Span WANTED[<int>HEADER_COUNT]
for index, name in enumerate(NAMES):
    WANTED[index] = Span(name, len(name))


cdef int find_headers(Record* record, Span* found) except -1:
    """Fill `found` with the last header of each name. An absent one has a negative size."""
    cdef Span rest = Span(record.value.start + max(0, record.value.size), record.header_bytes)
    cdef Span name, value
    cdef int j
    for j in range(HEADER_COUNT):
        found[j].size = -1
    if rest.size > 1:
        try:
            for _ in range(varint(&rest)):
                name, value = sized(&rest), sized(&rest)
                for j in range(HEADER_COUNT):
                    if name.size == WANTED[j].size and same(name.start, WANTED[j].start, name.size):
                        found[j] = value
        except ValueError:
            pass
    return 0


cdef char operation_in(Span* headers) except -1:
    """Debezium's letter for the operation, or 0.

    A header named just op may be anyone's, so it counts only beside another sign of Connect.
    """
    cdef Span header = headers[FLAT_OP_HEADER]
    if header.size <= 0:
        header = headers[CLOUD_OP_HEADER]
    if header.size <= 0 and headers[BARE_OP].size > 0:
        if headers[CONNECTOR].size >= 0 or headers[BARE_OP].start[0] == b"{":
            header = headers[BARE_OP]
    if header.size <= 0:
        return 0
    cdef char letter = header.start[header.size > 2 and header.start[0] == b'"']
    if header.start[0] == b"{":  # Connect's JsonConverter puts each header in its envelope.
        try:
            letter = orjson.loads(header.start[: header.size])["payload"].encode("ascii")[0]
        except (ValueError, LookupError, AttributeError):
            return 0
    return letter if letter in b"crudt" else 0
