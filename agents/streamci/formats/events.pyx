"""From records to a column for each field that a model names, with a row for each event.

This module opens the envelopes around an event and decides its outcome. `bodies` parses a record's
value, `layers` follows paths, and `cells` holds what they lead to.
"""

import numpy as np

from streamci import limits
from streamci.block.messages import Refusal, not_an_object
from streamci.formats.binary.types import Wanted

cimport cython
from libc.stdint cimport int64_t

from streamci.block.column cimport Column
from streamci.block.json cimport as_json, member
from streamci.block.records cimport Record, Records, Span, prefetch
from streamci.block.texts cimport Texts, same
from streamci.block.yyjson cimport *
from streamci.formats.bodies cimport Bodies
from streamci.formats.cells cimport Cells
from streamci.formats.documents cimport Documents
from streamci.formats.headers cimport *
from streamci.formats.layers cimport MOST_LAYERS, Layers

cdef enum:
    ROW, UPDATE, DELETE, TOMBSTONE, REFUSED, EMPTY_LIST
OUTCOMES = "row", "update", "delete", "tombstone", "refused", "filtered"

# The names by which envelopes are known come first among those that are looked for.
cdef enum:
    SCHEMA, PAYLOAD, OP, BEFORE, AFTER, SOURCE, FLAT_OP, FLAT_DELETED, CLOUD_OP, DATABASE
cdef tuple TELLING = (
    "schema", "payload", "op", "before", "after", "source", "__op", "__deleted", "iodebeziumop",
    "database",
)
# Avro and Protobuf are decoded only where a path leads, so these lead to all that this module looks
# at. No field is named "", so a path that ends in it asks for a value but for none of its members.
cdef frozenset TELLING_PATHS = frozenset([
    ("op",), ("__op",), ("__deleted",), ("iodebeziumop",), ("before", ""),
    ("source", "connector", ""), ("database", ""), ("table", ""),
])
cdef tuple DOORS = ("after", "data")  # These hold an event within an envelope.

cdef Py_ssize_t BATCH_ROWS = limits.BATCH_ROWS


cdef struct Row:
    int64_t record, outcome
    int64_t inherited  # Bit j is set if this is an element of the `each` list, and lacks top j.


@cython.final
cdef class Events:
    """The events in some records, with a column for each path.

    The empty path gives the event itself. `wrapper` is the field in which a dump has the message.
    """

    cdef readonly Records records
    cdef readonly dict refusals   # by row; one that lacks its `each` list has the outcome ROW
    cdef readonly set envelopes   # the kinds of envelope that were met
    cdef dict columns
    cdef object each
    cdef bytes wrapper
    cdef Documents documents
    cdef Bodies bodies
    cdef Layers layers
    cdef Cells cells
    cdef Column rows
    cdef Py_ssize_t done
    # These tell of the record that is being read.
    cdef Span headers[<int>HEADER_COUNT]
    cdef Py_ssize_t first_row, element_layer

    def __cinit__(self, Records records not None, paths, each=None, wrapper="", limit=None):
        self.records, self.refusals, self.envelopes = records, {}, set()
        self.each, self.wrapper, self.rows = each, wrapper.encode(), Column(sizeof(Row))
        self.columns = {path: j for j, path in enumerate(dict.fromkeys(paths))}
        each_path = each.path if each else ()
        wanted = Wanted(TELLING_PATHS.union(self.columns), frozenset(DOORS + each_path))
        self.documents = Documents()
        self.bodies = Bodies(self.documents, wanted, limit or limits.MESSAGE_BYTES)
        self.layers = Layers(self.documents, TELLING, list(self.columns), each_path)
        self.cells = Cells(len(self.columns), len(records))

    def read(self, decoder, Py_ssize_t most_rows=1 << 60):
        """Read records until there are over `most_rows` rows, and give how many have been read.

        If `decoder` raises anything but a Refusal, another call goes on from that record.
        """
        self.bodies.use(decoder)
        while self.done < self.records.entries.count and self.rows.count <= most_rows:
            self.documents.opened.count = self.layers.depth = 0
            self.layers.element, self.first_row = NULL, self.rows.count
            prefetch(self.records.at(min(self.done + 2, self.records.entries.count - 1)).value)
            try:
                self.read_record(self.records.at(self.done))
            except Refusal as refusal:
                self.refuse(refusal)
            self.done += 1
        return self.done

    def places(self):
        """For each row, the index of its record and its outcome."""
        found = np.frombuffer(self.rows.data[: self.rows.size()], np.int64)
        return found[::3].copy(), found[1::3].astype(np.uint8)

    def is_inherited(self, path):
        """Which rows are elements of the `each` list that look this path up in what is around."""
        top = self.layers.top_of(self.columns[path])
        bits = np.frombuffer(self.rows.data[: self.rows.size()], np.int64)[2::3]
        return bits >> min(top, 62) & 1 == 1 if top >= 0 else np.zeros(len(bits), bool)

    def has(self, path):
        """Whether any row has a value there."""
        return self.cells.has(self.columns[path])

    def column(self, path):
        """The kinds, numbers and texts at a path. What is nested has its JSON as a text."""
        return self.cells.column(self.columns[path], self.rows.count)

    cdef int read_record(self, Record* record) except -1:
        cdef Span value = record.value
        if value.size < 0:
            return self.add_row(TOMBSTONE, NULL)
        find_headers(record, self.headers)
        cdef Value* root = self.bodies.plain(value, self.headers)
        if is_object(root) and self.wrapper:
            self.layers.enter(root)
            root = member(root, self.wrapper, len(self.wrapper))
            if root == NULL:
                return self.add_row(TOMBSTONE, NULL)
            if is_text(root):
                value = Span(text_of(root), length_of(root))
                root = self.documents.parse(value, NULL)
        return self.read_message(root if root else self.bodies.decoded(value, self.headers), 0)

    cdef int read_message(self, Value* value, char op) except -1:
        """An event, a list of them, or the null that some converters write for a tombstone."""
        value = self.documents.content(value)
        if is_null(value):
            return self.add_row(TOMBSTONE, NULL)
        if is_list(value):
            return self.read_list(value, op, False)
        return self.read_event(value, op)

    cdef int read_list(self, Value* values, char op, bint is_each) except -1:
        cdef Py_ssize_t depth = self.layers.depth, opened = self.documents.opened.count
        cdef Value* outer = self.layers.element
        cdef Value* value = values + 1
        if self.rows.count - self.first_row + length_of(values) > BATCH_ROWS:
            raise Refusal("too_large", f"the message has over {BATCH_ROWS:,} events")
        if not length_of(values):
            return self.add_row(EMPTY_LIST, NULL)
        for _ in range(length_of(values)):
            try:
                if is_each:
                    self.read_element(self.documents.content(value))
                else:
                    self.read_event(self.documents.content(value), op)
            except Refusal as refusal:
                self.refuse(refusal)
            self.layers.depth, self.layers.element = depth, outer
            self.documents.opened.count = opened
            value = after(value)

    cdef int read_element(self, Value* value) except -1:
        self.layers.element, self.element_layer = value, self.layers.depth
        return self.read_event(value, 0) if is_object(value) else self.add_row(ROW, value)

    cdef int read_event(self, Value* event, char op) except -1:
        """Open its envelopes. `op` is Debezium's operation, if an outer one has told it."""
        if not is_object(event):
            raise not_an_object(self.json_of(event))
        cdef Value** found = self.layers.enter(event)
        if length_of(event) == 2 and self.open_connect(found):
            return self.read_message(found[PAYLOAD], op)
        if self.letter(found[CLOUD_OP]) and member(event, "data", 4) != NULL:
            return self.read_message(member(event, "data", 4), self.letter(found[CLOUD_OP]))
        if not op and self.layers.element == NULL:
            op = operation_in(self.headers)
        cdef char own = self.letter(found[OP]) if found[OP] else op
        if own in b"crudtm" and is_change(found):
            self.envelopes.add("debezium")
            op = own
            if op in b"cr":
                event = self.documents.content(found[AFTER])
                if not is_object(event):
                    raise Refusal("bad_message", "Debezium's after must be an object")
                self.layers.enter(event)
        else:
            op = self.unwrapped_op(event, found, op)
        # An update of a primary key comes as a delete, and then an insert that has this header.
        if op in b"um" or op == b"c" and self.headers[<int>OLD_KEY].size >= 0:
            return self.add_row(UPDATE, NULL)
        if op not in b"cr":
            return self.add_row(DELETE, NULL)
        if self.each is None or self.layers.element != NULL:
            return self.add_row(ROW, event)
        return self.read_each(event)

    cdef int read_each(self, Value* event) except -1:
        cdef Span* path = <Span*>self.layers.each.data
        cdef Value* values = self.documents.content(self.layers.look_up(path, path.size))
        cdef Value* around[<int>MOST_LAYERS]
        cdef Py_ssize_t k, count = min(path.size, MOST_LAYERS)
        if not (is_list(values) or is_object(values)):
            name = self.each.name
            if values == NULL or is_null(values):
                refusal = Refusal("missing_value", f"{name} is absent or null", field=name)
            else:
                refusal = Refusal("bad_value", f"{name} must be a list", field=name)
            self.refusals[self.rows.count] = refusal
            return self.add_row(ROW, event)
        for k in range(1, count):
            around[k] = self.documents.content(self.layers.look_up(path, k))
        for k in range(1, count):
            if is_object(around[k]):
                self.layers.enter(around[k])
        return self.read_list(values, 0, True) if is_list(values) else self.read_element(values)

    cdef bint open_connect(self, Value** found) except -1:
        """Whether it is Connect's envelope. If so, its payload is converted as its schema says."""
        cdef Value* schema = found[SCHEMA]
        if found[PAYLOAD] == NULL:
            return False
        if not (is_null(schema) or is_object(schema) and member(schema, "type", 4) != NULL):
            return False
        self.envelopes.add("connect")
        if is_object(schema) and not is_null(found[PAYLOAD]):
            convert = self.bodies.decoder.connect_reader(self.json_of(schema))
            if convert is not None:
                found[PAYLOAD] = self.bodies.parse(convert(self.json_of(found[PAYLOAD])))
        return True

    cdef char unwrapped_op(self, Value* event, Value** found, char op) except 0:
        """The operation, which Debezium's ExtractNewRecordState gives as a field or a header."""
        cdef Value* deleted = found[FLAT_DELETED]
        if deleted:
            deleted = self.documents.unwrapped(deleted)
        op = self.letter(found[FLAT_OP]) or op
        if op in b"crudt":
            self.envelopes.add("unwrapped")
            return op
        # The outbox router keeps the connector's headers, but its events are all inserts.
        cdef bint is_outbox = self.headers[<int>OUTBOX_ID].size >= 0
        if deleted or self.headers[<int>CONNECTOR].size >= 0 and not is_outbox:
            self.envelopes.add("unmarked")
        if found[DATABASE] and member(event, "table", 5) and member(event, "data", 4):
            self.envelopes.add("maxwell")
        if deleted and (is_boolean(deleted) and truth_of(deleted) or is_true_text(deleted)):
            return b"d"
        return b"c"

    cdef inline int letter(self, Value* value) except -1:
        if is_object(value):
            value = self.documents.unwrapped(value)
        return text_of(value)[0] if value and is_text(value) and length_of(value) == 1 else 0

    cdef bytes json_of(self, Value* value):
        cdef Texts scratch = Texts()
        return scratch.raw(as_json(value, scratch))

    cdef int refuse(self, refusal) except -1:
        self.refusals[self.rows.count] = refusal.detached()
        return self.add_row(REFUSED, NULL)

    cdef int add_row(self, int outcome, Value* event) except -1:
        cdef int64_t own = self.layers.tops_from(self.element_layer) if self.layers.element else -1
        (<Row*>self.rows.add(1))[0] = Row(self.done, outcome, ~own)
        return self.cells.add_row(self.rows.count - 1, event, self.layers) if event else 0


cdef inline bint is_change(Value** found) noexcept:
    cdef Value* source = found[SOURCE]
    if is_object(source) and member(source, "connector", 9) != NULL:
        return True
    return is_row(found[BEFORE]) or is_row(found[AFTER])


cdef inline bint is_row(Value* value) noexcept:
    return is_object(value) or is_null(value)


cdef inline bint is_true_text(Value* value) noexcept:
    return is_text(value) and length_of(value) == 4 and same(text_of(value), "true", 4)
