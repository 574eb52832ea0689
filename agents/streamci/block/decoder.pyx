"""From records whose values are observations in JSON to a block's columns."""

from streamci import limits
from streamci.block.messages import Refusal, in_an_envelope, mend, not_an_object, shown, too_large

cimport cython
from libc.math cimport fabs
from libc.stdio cimport snprintf

from streamci.block.block cimport *
from streamci.block.column cimport Column
from streamci.block.json cimport as_json, is_named, member, parse
from streamci.block.records cimport Record, Records, Span, copy_of
from streamci.block.yyjson cimport *

cdef Py_ssize_t MESSAGE_BYTES = limits.MESSAGE_BYTES, BATCH_ROWS = limits.BATCH_ROWS
cdef int MOST_OTHERS = 64  # A block remembers the names of this many fields beside x and y.
cdef double EXACT_INTEGERS = 2.0**53


# One step of a path: a name, or with none an index. A path ends with a step that has neither.
cdef struct Step:
    const char* name
    Py_ssize_t size


cdef struct Member:
    int name
    Value* value


# The members of a message that have a meaning, each the last of its name, or NULL.
cdef struct Known:
    Value* x
    Value* y
    Value* command
    Value* truth
    Value* iterate
    Value* remarks


# Where among an object's members a name was last seen.
cdef struct Sighting:
    Py_ssize_t object, position


def decode(Records records not None, Block block not None, Py_ssize_t start=0, stop=None):
    """Add these records to the block. What is wrong whatever the model is refused at once."""
    cdef Py_ssize_t i, end = len(records) if stop is None else min(stop, len(records))
    if start >= end:
        return
    cdef Decoder decoder = Decoder(block)
    if not (block.buffers and block.buffers[len(block.buffers) - 1] is records.buffers):
        block.buffers.append(records.buffers)
        block.held += sum(map(len, records.buffers))
    with nogil:
        for i in range(max(0, start), end):
            decoder.add(records.at(i))


@cython.final
cdef class Decoder:
    cdef Block block
    cdef list step_names
    cdef Column steps, memory
    cdef Column members, sightings, positional
    cdef Py_ssize_t objects

    def __cinit__(self, Block block):
        self.block, self.step_names = block, []
        self.steps, self.memory = Column(sizeof(Step)), Column(1)
        self.members, self.sightings = Column(sizeof(Member)), Column(sizeof(Sighting))
        self.positional = Column(sizeof(int))
        for path in block.paths:
            for step in (*path, -1):
                if isinstance(step, str):
                    self.step_names.append(name := step.encode())
                    (<Step*>self.steps.add(1))[0] = Step(name, len(name))
                else:
                    (<Step*>self.steps.add(1))[0] = Step(NULL, step)

    cdef int add(self, Record* record) except -1 nogil:
        cdef int key = NONE
        if record.key.size >= 0:
            key = self.block.keys.code(record.key.start, record.key.size)
        cdef Message* message = self.block.add_message(key, record.offset, record.value)
        cdef Value* root = parse(record.value, MESSAGE_BYTES, self.memory, 0)
        if not is_object(root):
            root = self.mend_or_refuse(message)
        if root == NULL:
            return 0

        cdef Known known = known_of(root)
        cdef Value* y = known.y
        cdef Value* note = known.command
        if note and y:
            return self.refuse_command(message)
        if note:
            message.form, message.note = COMMAND, as_json(note, self.block.texts)
            return 0
        if known.truth:
            message.note = as_json(known.truth, self.block.texts)
        if known.remarks:
            message.remarks = as_json(known.remarks, self.block.texts)
        cdef Value* x = known.iterate
        if x:
            message.form = ITERATES
            if not is_list(x) or not length_of(x) or y:
                return self.refuse_iterate()
        else:
            x = known.x
            if not y and (member(root, "payload", 7) or member(root, "op", 2)):
                if self.refuse_envelope(message, root):
                    return 0
        cdef bint has_more = length_of(root) > (x != NULL) + (y != NULL)
        if has_more:
            self.note_others(root, x, y)
        if is_list(y):
            message.is_batch = True
            return self.add_batch(root, x, length_of(y))
        cdef Cell* fields = <Cell*>self.block.fields.add(self.block.field_count)
        if has_more or self.block.field_count > WEIGHT + 1:
            self.read_fields(fields, root)
        else:
            self.read(fields + Y, y, NAMELESS)
            self.read(fields + WEIGHT, NULL, NAMELESS)
        return self.add_row(x)

    cdef int note_others(self, Value* root, Value* x, Value* y) except -1 nogil:
        cdef Value* key = root + 1
        for _ in range(length_of(root)):
            if key + 1 != x and key + 1 != y and self.block.others.count() < MOST_OTHERS:
                self.block.others.code(text_of(key), min(length_of(key), 100))
            key = after(key + 1)
        return 0

    cdef int read_fields(self, Cell* fields, Value* root) except -1 nogil:
        cdef Step* step = <Step*>self.steps.data
        cdef Py_ssize_t j
        for j in range(self.block.field_count):
            self.read(fields + j, follow(root, &step), NAMELESS)
        return 0

    cdef int add_row(self, Value* x) except -1 nogil:
        cdef Py_ssize_t j, count
        cdef Cell* cells
        cdef Member* members
        if is_object(x) and self.add_as_before(x):
            return self.block.end_row(self.block.cells.count)
        if is_object(x) or is_list(x) and length_of(x) <= BATCH_ROWS:
            count = self.list_members(x)
            cells, members = <Cell*>self.block.cells.add(count), <Member*>self.members.data
            for j in range(count):
                self.read(cells + j, members[j].value, members[j].name)
        elif x:
            self.read(<Cell*>self.block.cells.add(1), x, NAMELESS)
        return self.block.end_row(self.block.cells.count)

    cdef inline bint add_as_before(self, Value* x) except -1 nogil:
        """Add its cells if it has the block's first names, in their order, as most rows do."""
        cdef Py_ssize_t j, count = length_of(x)
        cdef Value* key = x + 1
        if count > self.block.names.count():
            return False
        cdef Cell* cells = <Cell*>self.block.cells.add(count)
        for j in range(count):
            if not self.block.names.holds(j, text_of(key), length_of(key)):
                self.block.cells.count -= count
                return False
            self.read(cells + j, key + 1, j)
            key = after(key + 1)
        return True

    cdef int add_batch(self, Value* root, Value* x, Py_ssize_t rows) except -1 nogil:
        cdef Py_ssize_t i, j, count = self.list_members(x) if is_object(x) else 0
        cdef Member* members = <Member*>self.members.data
        cdef Value* value = member(root, "weight", 6)
        if rows > BATCH_ROWS:
            return self.refuse_length(rows)
        for j in range(count):
            if not has_rows(members[j].value, rows):
                return self.refuse_shape(members[j].name, NULL, rows)
        if x and not is_object(x) and not has_rows(x, rows):
            return self.refuse_shape(NONE, "x", rows)
        if is_list(value) and not has_rows(value, rows):
            return self.refuse_shape(NONE, "weight", rows)

        cdef Py_ssize_t width = self.block.field_count, start = self.block.cells.count
        cdef Cell* cells = <Cell*>self.block.fields.add(rows * width)
        cdef Step* step = <Step*>self.steps.data
        for j in range(width):
            self.read_column(cells + j, width, follow(root, &step), rows, NAMELESS)
        if is_list(x):
            value = x + 1
            for i in range(rows):
                self.add_row(value)
                value = after(value)
            return 0
        cells = <Cell*>self.block.cells.add(rows * count)
        for j in range(count):
            self.read_column(cells + j, count, members[j].value, rows, members[j].name)
        for i in range(rows):
            self.block.end_row(start + (i + 1) * count)
        return 0

    cdef int read_column(
        self, Cell* cells, Py_ssize_t stride, Value* values, Py_ssize_t rows, int name
    ) except -1 nogil:
        """Fill a column from a list with an entry for each row, or from one value for them all."""
        cdef Py_ssize_t i
        cdef Cell shared
        if has_rows(values, rows):
            values += 1
            for i in range(rows):
                self.read(cells + i * stride, values, name)
                values = after(values)
        else:
            self.read(&shared, values, name)
            for i in range(rows):
                cells[i * stride] = shared
        return 0

    cdef inline int read(self, Cell* cell, Value* value, int name) except -1 nogil:
        if value == NULL:
            cell[0] = make_cell(0, ABSENT, name)
        elif is_real(value):
            cell[0] = make_cell(number_of(value), REAL, name)
        elif is_text(value) and name == NAMELESS:
            cell[0] = make_cell(self.block.texts.add(text_of(value), length_of(value)), TEXT, name)
        elif is_text(value):
            cell[0] = make_cell(self.block.texts.code(text_of(value), length_of(value)), TEXT, name)
        elif is_natural(value) or is_negative(value):
            cell[0] = make_cell(number_of(value), INTEGER, name)
            if fabs(cell.number) >= EXACT_INTEGERS:
                cell[0] = make_cell(as_json(value, self.block.texts), DIGITS, name)
        elif is_boolean(value):
            cell[0] = make_cell(truth_of(value), BOOLEAN, name)
        elif is_container(value):
            cell[0] = make_cell(length_of(value), LIST if is_list(value) else OBJECT, name)
        else:
            cell[0] = make_cell(0, NULL_VALUE, name)
        return 0

    cdef Py_ssize_t list_members(self, Value* x) except -1 nogil:
        """Fill `members`. A name that comes twice has its first place and its last value."""
        cdef Py_ssize_t j, count = 0
        cdef Value* value = x + 1
        cdef Sighting* seen
        cdef int name
        self.members.count = 0
        cdef Member* members = <Member*>self.members.add(length_of(x))
        if is_list(x):
            for j in range(length_of(x)):
                members[j], value = Member(self.name_at(j), value), after(value)
            return length_of(x)
        self.objects += 1
        for j in range(length_of(x)):
            name = self.block.names.code(text_of(value), length_of(value))
            while name >= self.sightings.count:
                (<Sighting*>self.sightings.add(1)).object = 0
            seen = <Sighting*>self.sightings.data + name
            if seen.object != self.objects:
                seen[0], count = Sighting(self.objects, count), count + 1
            members[seen.position], value = Member(name, value + 1), after(value + 1)
        return count

    cdef inline int name_at(self, Py_ssize_t position) except -1 nogil:
        """A list's entries are named x0, x1, and so on."""
        cdef char[24] name
        cdef int code
        if position == self.positional.count:
            code = self.block.names.code(name, snprintf(name, sizeof(name), "x%zd", position))
            (<int*>self.positional.add(1))[0] = code
        return (<int*>self.positional.data)[position]

    cdef Value* mend_or_refuse(self, Message* message) except? NULL with gil:
        cdef bytes text = copy_of(message.value) or b""
        cdef Value* root = NULL
        if len(text) > MESSAGE_BYTES:
            self.refuse(too_large(text))
        else:
            text = mend(text)
            root = parse(Span(text, len(text)), MESSAGE_BYTES, self.memory, 0)
            if is_object(root):
                return root
            self.refuse(not_an_object(text))
        message.form = UNREADABLE
        return NULL

    cdef int refuse_command(self, Message* message) except -1 with gil:
        message.form = UNREADABLE
        problem = "a command cannot come with a y; if it is a field of the row, rename it"
        return self.refuse(Refusal("bad_message", problem))

    cdef bint refuse_envelope(self, Message* message, Value* root) except -1 with gil:
        if member(root, "schema", 6) and member(root, "payload", 7):
            self.refuse(in_an_envelope("Kafka Connect"))
        elif member(root, "op", 2) and (member(root, "after", 5) or member(root, "before", 6)):
            self.refuse(in_an_envelope("Debezium"))
        else:
            return False
        message.form = UNREADABLE
        return True

    cdef int refuse_iterate(self) except -1 with gil:
        problem = "iterate must be a list of numbers, with no y beside it"
        return self.refuse(Refusal("bad_message", problem))

    cdef int refuse_length(self, Py_ssize_t rows) except -1 with gil:
        sizes = f"{rows:,} rows; the limit is {BATCH_ROWS:,}"
        return self.refuse(Refusal("too_large", f"the batch has {sizes}"))

    cdef int refuse_shape(self, int feature, const char* field, Py_ssize_t rows) except -1 with gil:
        name = shown(field.decode() if field else self.block.names.text(feature))
        return self.refuse(Refusal("bad_message", f"{name} must be a list of {rows:,}, as y is"))

    cdef int refuse(self, refusal) except -1:
        return self.block.refuse(self.block.messages.count - 1, refusal)


cdef inline Known known_of(Value* root) noexcept nogil:
    cdef Known known = Known(NULL, NULL, NULL, NULL, NULL, NULL)
    cdef Value* key = root + 1
    for _ in range(length_of(root)):
        if is_named(key, "x", 1):
            known.x = key + 1
        elif is_named(key, "y", 1):
            known.y = key + 1
        elif is_named(key, "command", 7):
            known.command = key + 1
        elif is_named(key, "truth", 5):
            known.truth = key + 1
        elif is_named(key, "iterate", 7):
            known.iterate = key + 1
        elif is_named(key, "streamci", 8):
            known.remarks = key + 1
        key = after(key + 1)
    return known


cdef inline Value* follow(Value* value, Step** steps) noexcept nogil:
    """What lies at the next path, or NULL. Moves `steps` on to the path after it."""
    cdef Step* step = steps[0]
    while step.name or step.size >= 0:
        if step.name:
            value = member(value, step.name, step.size) if is_object(value) else NULL
        else:
            value = entry_of(value, step.size)
        step += 1
    steps[0] = step + 1
    return value


cdef inline bint has_rows(Value* value, Py_ssize_t rows) noexcept nogil:
    return is_list(value) and length_of(value) == rows
