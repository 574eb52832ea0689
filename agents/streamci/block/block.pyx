"""The block: messages, their rows, and what has been refused of them so far.

Each field has a column. The features are one column of lists, as keys need not share any names.
Values keep their kind, since only a key's model can tell whether "3" is a level or a number.
"""

cimport cython

# With this many rows for each key, the fixed cost of switching to a key is negligible.
cdef Py_ssize_t RIPE_ROWS = 512
cdef Py_ssize_t FEWEST_RIPE_ROWS = 8192
cdef Py_ssize_t REFUSAL_BYTES = 1000


@cython.final
cdef class Block:
    """Its fields are y, weight, and whatever lies at `paths`, such as ("items", 0, "price")."""

    def __cinit__(self, paths=()):
        self.paths = (("y",), ("weight",), *map(tuple, paths))
        self.field_names = [".".join(map(str, path)) for path in self.paths]
        self.field_count = len(self.paths)
        self.keys, self.names, self.texts, self.others = Texts(), Texts(), Texts(), Texts()
        self.messages, self.starts = Column(sizeof(Message)), Column(sizeof(Py_ssize_t))
        self.fields, self.cells = Column(sizeof(Cell)), Column(sizeof(Cell))
        (<Py_ssize_t*>self.starts.add(1))[0] = 0
        self.events, self.refusals, self.buffers = Column(sizeof(Event)), {}, []

    @property
    def rows(self):
        return self.starts.count - 1

    @property
    def message_count(self):
        return self.messages.count

    @property
    def key_count(self):
        return self.keys.count()

    @property
    def size(self):
        """The bytes that the block holds or keeps alive."""
        columns = self.messages.size() + self.fields.size() + self.starts.size() + self.cells.size()
        texts = self.keys.size() + self.names.size() + self.texts.size()
        return self.held + columns + texts + self.events.size()

    @property
    def is_ripe(self):
        """Whether waiting for more rows would save no time."""
        return self.rows >= max(FEWEST_RIPE_ROWS, RIPE_ROWS * self.keys.count())

    @property
    def other_fields(self):
        """The names of the first few fields that messages had beside x and y."""
        return [self.others.raw(i).decode(errors="replace") for i in range(self.others.count())]

    def successor(self):
        """An empty block with about as much room, so that its columns need not move to grow."""
        cdef Block block = Block(self.paths[2:])
        block.messages.grow(room_like(self.messages))
        block.fields.grow(room_like(self.fields))
        block.starts.grow(room_like(self.starts))
        block.cells.grow(room_like(self.cells))
        block.events.grow(room_like(self.events))
        return block

    def extend(self, keys, offsets, fields, x):
        """Add a table's rows, each as a message, but for those whose key is None."""
        cdef list own = [fields.get(name) for name in self.field_names]
        cdef list features = [(self.names.code_of(name), values) for name, values in x.items()]
        cdef Cell cell, absent = make_cell(0, ABSENT, NAMELESS)
        for row, key in enumerate(keys):
            if key is None:
                continue
            self.add_message(self.keys.code_of(key), offsets[row], Span(NULL, -1))
            for values in own:
                cell = absent if values is None else self.cell_of(values[row], NAMELESS)
                (<Cell*>self.fields.add(1))[0] = cell
            for name, values in features:
                cell = self.cell_of(values[row], name)
                (<Cell*>self.cells.add(1))[0] = cell
            self.end_row(self.cells.count)

    def row(self, Py_ssize_t row):
        """The row as an observation, with each field that it has under its dotted path."""
        if not 0 <= row < self.rows:
            raise IndexError(row)
        cdef Cell* cells = self.features_of(row)
        cdef Py_ssize_t j, count = self.features_of(row + 1) - cells
        if count and name_of(cells[0]) == NAMELESS:
            found = {"x": self.value_of(cells[0])}
        else:
            x = {self.names.text(name_of(cells[j])): self.value_of(cells[j]) for j in range(count)}
            found = {"x": x}
        cells = self.fields_of(row)
        for j, name in enumerate(self.field_names):
            if kind_of(cells[j]) != ABSENT:
                found[name] = self.value_of(cells[j])
        return found

    cdef int field_named(self, str name) except -1:
        """The field's place. If the block lacks it, it is added, and is absent from all rows."""
        cdef Py_ssize_t row, j, width = self.field_count
        if (name,) in self.paths:
            return self.paths.index((name,))
        cdef Cell* old = <Cell*>self.fields.data
        cdef Column wider = Column(sizeof(Cell))
        cdef Cell* new = <Cell*>wider.add(self.rows * (width + 1))
        for row in range(self.rows):
            for j in range(width):
                new[row * (width + 1) + j] = old[row * width + j]
            new[row * (width + 1) + width] = make_cell(0, ABSENT, NAMELESS)
        self.paths, self.field_names = (*self.paths, (name,)), [*self.field_names, name]
        self.fields, self.field_count = wider, width + 1
        return width

    cdef int refuse(self, int message, object refusal) except -1:
        """A refusal of a whole message replaces any before it."""
        cdef dict of_key = self.refusals.setdefault(self.message(message).key, {})
        if refusal.row is None or message not in of_key:
            of_key[message] = []
        of_key[message].append(refusal.detached())
        self.held += REFUSAL_BYTES

    cdef object value_of(self, Cell cell):
        """The cell as a Python value. What a list or an object held is not kept."""
        cdef Kind kind = kind_of(cell)
        if kind == REAL:
            return cell.number
        if kind == INTEGER:
            return int(cell.number)
        if kind == BOOLEAN:
            return cell.number != 0
        if kind == TEXT:
            return self.texts.text(<int>cell.number)
        if kind == DIGITS:
            return int(self.texts.text(<int>cell.number))
        if kind == LIST:
            return [None] * <int>cell.number
        return {} if kind == OBJECT else None

    cdef Cell cell_of(self, object value, uint32_t name) except *:
        if value is None:
            return make_cell(0, NULL_VALUE, name)
        if isinstance(value, str):
            return make_cell(self.texts.code_of(value), TEXT, name)
        return make_cell(value, REAL, name)


cdef Py_ssize_t room_like(Column column) noexcept:
    return column.count + column.count // 4
