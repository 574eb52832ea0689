"""From JSON records to a column for each field that a model names, with a row for each event.

An event lies in layers: Connect's envelope, Debezium's, the object that has the `each` list, and so
on. A path is followed from the innermost layer that has it.
"""

import numpy as np

from streamci import limits
from streamci.block.coded import Coded
from streamci.block.messages import Refusal, not_an_object

cimport cython
from libc.math cimport NAN, fabs
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memset

from streamci.block.column cimport Column
from streamci.block.json cimport as_json, is_named, member
from streamci.block.records cimport Record, Records, Span, copy_of
from streamci.block.texts cimport Texts, same
from streamci.block.yyjson cimport *
from streamci.formats.documents cimport Documents
from streamci.formats.headers cimport *

# The kinds of a value, as values.py numbers them.
cdef enum:
    NUMBER, BOOLEAN, TEXT, NESTED, MISSING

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

cdef enum:
    MOST_LAYERS = 32
    ELEMENT = -1  # starts a path that the name of the `each` list started
cdef Py_ssize_t BATCH_ROWS = limits.BATCH_ROWS


cdef struct Cell:
    double number
    int text, kind


cdef struct Row:
    int64_t record, outcome


@cython.final
cdef class Events:
    """The empty path gives the event itself. `wrapper` is the field in which a dump has it."""

    cdef readonly Records records
    cdef readonly dict refusals   # by row; one that lacks its `each` list has the outcome ROW
    cdef readonly set envelopes   # that were met
    cdef dict columns
    cdef list names
    cdef object each, decoder
    cdef bytes wrapper
    cdef list texts               # a table for each path
    cdef Documents documents
    cdef Column tops, layers, steps, each_steps, rows
    cdef list cells               # a column for each path, up to its last value
    cdef uint64_t sizes           # a bit for the length of each of `tops`
    cdef Py_ssize_t done, limit, width
    # These tell of the record that is being read.
    cdef Span headers[<int>HEADER_COUNT]
    cdef Value* element
    cdef Py_ssize_t depth, first_row

    def __cinit__(self, Records records not None, paths, each=None, wrapper="", limit=None):
        self.records, self.refusals, self.envelopes = records, {}, set()
        self.each, self.wrapper, self.limit = each, wrapper.encode(), limit or limits.MESSAGE_BYTES
        self.columns = {path: j for j, path in enumerate(dict.fromkeys(paths))}
        self.names, self.texts, self.documents = [], [Texts() for _ in self.columns], Documents()
        self.tops, self.steps, self.each_steps = (Column(sizeof(Span)) for _ in range(3))
        self.rows, self.width = Column(sizeof(Row)), len(self.columns)
        self.cells = [Column(sizeof(Cell)) for _ in self.columns]
        tops = [path[0] for path in (*self.columns, each and each.path) if path]
        tops = list(dict.fromkeys([*TELLING, *tops]))
        for name in tops:
            self.sizes |= size_bit(self.add_step(self.tops, name))
        self.layers = Column(sizeof(Value*))
        self.layers.add(MOST_LAYERS * len(tops))
        for path in self.columns:
            self.add_path(self.steps, path, tops, each.path if each else None)
        if each:
            self.add_path(self.each_steps, each.path, tops, None)

    cdef int add_path(self, Column steps, tuple path, list tops, tuple each) except -1:
        """A path is its length, the place of its first step among `tops`, and its other steps."""
        coded = [*map(tops.index, path[:1]), *path[1:]]
        if each and path[: len(each)] == each and int not in map(type, path[len(each) :][:1]):
            coded = [ELEMENT, *path[len(each) :]]
        for step in (len(coded), *coded):
            self.add_step(steps, step)

    cdef Py_ssize_t add_step(self, Column steps, step) except? -1:
        cdef Span span = Span(NULL, 0)
        if isinstance(step, str):
            self.names.append(name := step.encode())
            span = Span(name, len(name))
        else:
            span.size = step
        (<Span*>steps.add(1))[0] = span
        return span.size

    def read(self, decoder):
        """If `decoder` raises anything but a Refusal, another call goes on from that record."""
        self.decoder = decoder
        while self.done < self.records.entries.count:
            self.documents.opened.count = self.depth = 0
            self.element, self.first_row = NULL, self.rows.count
            try:
                self.read_record(self.records.at(self.done))
            except Refusal as refusal:
                self.refuse(refusal)
            self.done += 1

    def places(self):
        """For each row, the index of its record and its outcome."""
        found = np.frombuffer(self.rows.data[: self.rows.size()], np.int64)
        return found[::2].copy(), found[1::2].astype(np.uint8)

    def has(self, path):
        """Whether any row has a value there."""
        return (<Column>self.cells[self.columns[path]]).count > 0

    def column(self, path):
        """Its kinds, its numbers, and its texts. What is nested has its JSON as a text."""
        cdef Column column = self.cells[self.columns[path]]
        cdef Py_ssize_t i, count = self.rows.count
        cdef Cell* cells = <Cell*>column.data
        cdef uint8_t[::1] kinds = np.full(count, MISSING, np.uint8)
        cdef double[::1] numbers = np.full(count, NAN)
        cdef int[::1] codes = np.full(count, -1, np.int32)
        for i in range(column.count):
            kinds[i], numbers[i], codes[i] = cells[i].kind, cells[i].number, cells[i].text
        texts = Coded(np.asarray(codes), self.texts[self.columns[path]])
        return np.asarray(kinds), np.asarray(numbers), texts

    cdef int read_record(self, Record* record) except -1:
        cdef Value* root = NULL
        cdef Span value = record.value
        if value.size < 0:
            return self.add_row(TOMBSTONE, NULL)
        find_headers(record, self.headers)
        cdef bint names_schema = False
        for j in range(MESSAGE_TYPE):
            names_schema |= self.headers[j].size > 0
        if value.size <= self.limit and not names_schema:
            root = self.documents.parse(value, NULL)
        if self.wrapper and is_object(root):
            self.enter(root)
            root = member(root, self.wrapper, len(self.wrapper))
            if root == NULL:
                return self.add_row(TOMBSTONE, NULL)
            if is_text(root):
                value = Span(text_of(root), length_of(root))
                root = self.documents.parse(value, NULL)
        if root == NULL:
            headers = [copy_of(self.headers[j]) for j in range(MESSAGE_TYPE + 1)]
            root = self.parse(self.decoder.as_json(copy_of(value), *headers))
        return self.read_message(root, 0)

    cdef Value* parse(self, bytes text) except NULL:
        cdef Value* root = self.documents.parse(Span(text, len(text)), NULL)
        if root == NULL:
            raise not_an_object(text)
        return root

    cdef int read_message(self, Value* value, char op) except -1:
        """An event, a list of them, or the null that some converters write for a tombstone."""
        value = self.documents.content(value)
        if is_null(value):
            return self.add_row(TOMBSTONE, NULL)
        if is_list(value):
            return self.read_list(value, op, False)
        return self.read_event(value, op)

    cdef int read_list(self, Value* values, char op, bint is_each) except -1:
        cdef Py_ssize_t depth = self.depth, opened = self.documents.opened.count
        cdef Value* outer = self.element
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
            self.depth, self.documents.opened.count, self.element = depth, opened, outer
            value = after(value)

    cdef int read_element(self, Value* value) except -1:
        self.element = value
        return self.read_event(value, 0) if is_object(value) else self.add_row(ROW, value)

    cdef int read_event(self, Value* event, char op) except -1:
        """Open its envelopes. `op` is Debezium's operation, if an outer one has told it."""
        if not is_object(event):
            raise not_an_object(self.json_of(event))
        cdef Value** found = self.enter(event)
        if length_of(event) == 2 and self.open_connect(found):
            return self.read_message(found[PAYLOAD], op)
        if self.letter(found[CLOUD_OP]) and member(event, "data", 4) != NULL:
            return self.read_message(member(event, "data", 4), self.letter(found[CLOUD_OP]))
        if not op and self.element == NULL:
            op = operation_in(self.headers)
        cdef char own = self.letter(found[OP]) if found[OP] else op
        if own in b"crudtm" and is_change(found):
            self.envelopes.add("debezium")
            op = own
            if op in b"cr":
                event = self.documents.content(found[AFTER])
                if not is_object(event):
                    raise Refusal("bad_message", "Debezium's after must be an object")
                self.enter(event)
        else:
            op = self.unwrapped_op(event, found, op)
        # An update of a primary key comes as a delete, and then an insert that has this header.
        if op in b"um" or op == b"c" and self.headers[<int>OLD_KEY].size >= 0:
            return self.add_row(UPDATE, NULL)
        if op not in b"cr":
            return self.add_row(DELETE, NULL)
        if self.each is None or self.element != NULL:
            return self.add_row(ROW, event)
        return self.read_each(event)

    cdef int read_each(self, Value* event) except -1:
        cdef Span* path = <Span*>self.each_steps.data
        cdef Value* values = self.documents.content(self.look_up(path, path.size))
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
            around[k] = self.documents.content(self.look_up(path, k))
        for k in range(1, count):
            if is_object(around[k]):
                self.enter(around[k])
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
            convert = self.decoder.connect_reader(self.json_of(schema))
            if convert is not None:
                found[PAYLOAD] = self.parse(convert(self.json_of(found[PAYLOAD])))
        return True

    cdef char unwrapped_op(self, Value* event, Value** found, char op) except 0:
        """Debezium's ExtractNewRecordState can give it as a field or as a header."""
        cdef Value* deleted = self.documents.unwrapped(found[FLAT_DELETED])
        op = self.letter(found[FLAT_OP]) or op
        if op in b"crudt":
            self.envelopes.add("unwrapped")
            return op
        # The outbox router keeps the connector's headers, but its events are all inserts.
        if deleted or self.headers[<int>CONNECTOR].size >= 0 and self.headers[<int>OUTBOX_ID].size < 0:
            self.envelopes.add("unmarked")
        if found[DATABASE] and member(event, "table", 5) != NULL and member(event, "data", 4) != NULL:
            self.envelopes.add("maxwell")
        if deleted and (is_boolean(deleted) and truth_of(deleted) or is_true_text(deleted)):
            return b"d"
        return b"c"

    cdef inline char letter(self, Value* value) except? 0:
        if is_object(value):
            value = self.documents.unwrapped(value)
        return text_of(value)[0] if value != NULL and is_text(value) and length_of(value) == 1 else 0

    cdef bytes json_of(self, Value* value):
        cdef Texts scratch = Texts()
        return scratch.raw(as_json(value, scratch))

    cdef Value** enter(self, Value* parent) except NULL:
        """Add a layer, with the object's members that start a path."""
        if self.depth == MOST_LAYERS:
            raise Refusal("bad_message", "the event lies in too many envelopes")
        cdef Value** found = <Value**>self.layers.data + self.depth * self.tops.count
        cdef Value* key = parent + 1
        cdef Span* tops = <Span*>self.tops.data
        cdef Py_ssize_t j, size
        self.depth += 1
        memset(found, 0, self.tops.count * sizeof(Value*))
        for _ in range(length_of(parent)):
            size = length_of(key)
            if self.sizes & size_bit(size):
                for j in range(self.tops.count):
                    if tops[j].size == size and same(tops[j].start, text_of(key), size):
                        found[j] = key + 1
                        break
            key = after(key + 1)
        return found

    cdef inline Value* look_up(self, Span* path, Py_ssize_t length) except? NULL:
        cdef Py_ssize_t k, layer, top = path[1].size
        cdef Value* value = NULL
        cdef Value* inner
        for layer in range(self.depth - 1, -1, -1):
            if top == ELEMENT:
                value = self.element
            else:
                value = (<Value**>self.layers.data)[layer * self.tops.count + top]
            for k in range(2, length + 1):
                inner = NULL
                if is_object(value) and path[k].start != NULL:
                    inner = member(value, path[k].start, path[k].size)
                if inner == NULL and value != NULL:
                    inner = self.documents.follow(value, path[k])
                value = inner
            if value:
                break
        return value

    cdef int refuse(self, refusal) except -1:
        self.refusals[self.rows.count] = refusal.detached()
        return self.add_row(REFUSED, NULL)

    cdef int add_row(self, int outcome, Value* event) except -1:
        cdef Span* path = <Span*>self.steps.data
        cdef Py_ssize_t j
        cdef Cell cell
        (<Row*>self.rows.add(1))[0] = Row(self.done, outcome)
        for j in range(self.width if event != NULL else 0):
            cell = Cell(NAN, -1, MISSING)
            if path.size:
                self.read_value(self.look_up(path, path.size), &cell, <Texts>self.texts[j])
            else:
                cell = Cell(NAN, as_json(event, <Texts>self.texts[j]), NESTED)
            if cell.kind != MISSING:
                self.put(<Column>self.cells[j], cell)
            path += path.size + 1
        return 0

    cdef inline int put(self, Column column, Cell cell) except -1:
        if not column.count:
            column.grow(self.records.entries.count)
        while column.count < self.rows.count - 1:
            (<Cell*>column.add(1))[0] = Cell(NAN, -1, MISSING)
        (<Cell*>column.add(1))[0] = cell
        return 0

    cdef inline int read_value(self, Value* value, Cell* cell, Texts texts) except -1:
        if is_object(value):
            value = self.documents.unwrapped(value)
        if value == NULL or is_null(value):
            return 0
        if is_text(value) or is_raw(value):
            cell.kind, cell.text = TEXT, texts.code(text_of(value), length_of(value))
        elif is_boolean(value):
            cell.kind, cell.number = BOOLEAN, truth_of(value)
        elif is_counted_time(value):
            cell.kind, cell.number = NUMBER, number_of(value + 2)
            cell.text = texts.code(text_of(value + 4), length_of(value + 4))
        elif is_container(value):
            cell.kind, cell.text = NESTED, as_json(value, texts)
        elif is_real(value) or fabs(number_of(value)) < 2.0**53:
            cell.kind, cell.number = NUMBER, number_of(value)
        else:  # As a number, an id would lose its last digits.
            cell.kind, cell.text = TEXT, as_json(value, texts)
        return 0


cdef inline uint64_t size_bit(Py_ssize_t size) noexcept:
    return <uint64_t>1 << min(size, 63)


cdef inline bint is_change(Value** found) noexcept:
    cdef Value* source = found[SOURCE]
    if is_object(source) and member(source, "connector", 9) != NULL:
        return True
    return is_row(found[BEFORE]) or is_row(found[AFTER])


cdef inline bint is_row(Value* value) noexcept:
    return is_object(value) or is_null(value)


cdef inline bint is_counted_time(Value* value) noexcept:
    """Whether it is what `logical.counted_time` gives: a number, and the time that it means."""
    if not (is_object(value) and length_of(value) == 2 and is_named(value + 1, "$count", 6)):
        return False
    return not is_container(value + 2) and is_text(value + 4)


cdef inline bint is_true_text(Value* value) noexcept:
    return is_text(value) and length_of(value) == 4 and same(text_of(value), "true", 4)
