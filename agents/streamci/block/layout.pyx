"""A block's row as the numbers that a key's model takes."""

from streamci.block.messages import as_number, as_seconds

cimport cython
from libc.math cimport fabs, floor
from libc.string cimport memset

from core._kernel.hashing cimport bucket_of_integer, bucket_of_text
from streamci.block.block cimport *
from streamci.block.column cimport zeros
from streamci.block.texts cimport Entry


cdef enum:
    UNREAD = -2  # for a field that a key needs, and the block was not asked for
    UNSEEN = -2  # for the column of a level that is new to a key
    REMEMBERED_LEVELS = 256


@cython.final
cdef class Layout:
    """One layout serves all of a block's keys. Most share their features, so lookups are cached."""

    def __cinit__(self, Block block):
        self.block, self.buckets_by_field = block, {}
        self.places = zeros(sizeof(Place), block.names.count())
        self.levels = zeros(sizeof(Level), REMEMBERED_LEVELS)

    cdef int turn_to(self, features) except -1:
        if features is self.features:
            return 0
        self.features, self.turn = features, self.turn + 1
        self.width, self.is_sparse = features.inputs, features.sparse
        self.needed = len(features.columns)
        self.exposure = self.field_of(features.exposure)
        self.cluster, self.time = self.field_of(features.cluster), self.field_of(features.time)
        if self.cluster >= 0:
            self.buckets = self.buckets_in(self.cluster)

    cdef bint fill(self, Py_ssize_t row, bint has_ends, double* out) except -1:
        """Whether the row fits: the model has a column for each of its features, and lacks none."""
        cdef double* ends = out + self.width
        memset(out, 0, (self.width + 1) * sizeof(double))
        ends[WEIGHT] = 1
        return (not has_ends or read_ends(self, row, ends)) and read_features(self, row, out)

    cdef dict columns(self, table, bint is_weighted):
        """What `Model._add` takes, from filled rows."""
        cdef Py_ssize_t width = self.width
        columns = {"X": self.features.expand(table[:, :width]), "y": table[:, width + Y]}
        if is_weighted:
            columns["weight"] = table[:, width + WEIGHT]
        if self.exposure != NONE:
            columns["exposure"] = table[:, width + EXPOSURE]
        if self.cluster != NONE:
            columns["bucket"] = table[:, width + BUCKET]
        if self.time != NONE:
            columns["time"] = table[:, width + TIME]
        return columns

    cdef int field_of(self, name) except -3:
        paths = self.block.paths
        return NONE if name is None else paths.index((name,)) if (name,) in paths else UNREAD

    cdef double* buckets_in(self, int field) except NULL:
        """The bucket of each row's id. All are hashed at once, as the ids lie in row order."""
        cdef Column buckets = self.buckets_by_field.get(field)
        cdef Py_ssize_t row, rows = self.block.rows
        if buckets is None:
            buckets = self.buckets_by_field[field] = zeros(sizeof(double), rows)
            for row in range(rows):
                (<double*>buckets.data)[row] = bucket_of(self.block, self.block.fields_of(row)[field])
        return <double*>buckets.data

    cdef int look_up(self, Place* place, int code) except -1:
        name, allowed = self.block.names.text(code), self.features.allowed
        found = self.features.columns.get(name)
        place.turn = self.turn
        if found is None:
            place.role = ALLOWED if allowed is None or name in allowed else UNKNOWN
        elif isinstance(found, dict):
            place.role, place.levels = CATEGORY, <PyObject*>found
        else:
            place.role, place.column = NUMERIC, found


cdef inline bint read_ends(Layout layout, Py_ssize_t row, double* ends) except -1:
    cdef Cell* fields = layout.block.fields_of(row)
    if layout.exposure == UNREAD or layout.cluster == UNREAD or layout.time == UNREAD:
        return False
    ends[BUCKET] = 0 if layout.cluster == NONE else layout.buckets[row]
    return (
        ends[BUCKET] != NONE
        and read(layout, fields[Y], ends + Y)
        and (kind_of(fields[WEIGHT]) == ABSENT or read(layout, fields[WEIGHT], ends + WEIGHT))
        and (layout.exposure == NONE or read(layout, fields[layout.exposure], ends + EXPOSURE))
        and (layout.time == NONE or read_time(layout, fields[layout.time], ends + TIME))
    )


cdef inline bint read_time(Layout layout, Cell cell, double* seconds) except -1:
    if kind_of(cell) <= INTEGER and fabs(cell.number) < 1e11:
        seconds[0] = cell.number
    elif kind_of(cell) <= INTEGER and 1e11 <= cell.number < 1e14:
        seconds[0] = cell.number / 1000
    else:
        seconds[0] = as_seconds(layout.block.value_of(cell))
    return seconds[0] == seconds[0]


cdef inline bint read_features(Layout layout, Py_ssize_t row, double* out) except -1:
    cdef Cell* cells = layout.block.features_of(row)
    cdef Py_ssize_t count = layout.block.features_of(row + 1) - cells
    cdef Cell cell
    cdef Place* place
    cdef double number = 1
    cdef int column
    if count != layout.needed and not layout.is_sparse:
        return False
    for cell in cells[:count]:
        if name_of(cell) == NAMELESS:
            return False
        place = <Place*>layout.places.data + name_of(cell)
        if place.turn != layout.turn:
            layout.look_up(place, name_of(cell))
        if place.role == NUMERIC and read(layout, cell, &number):
            column = place.column
        elif place.role == CATEGORY and kind_of(cell) == TEXT:
            column, number = column_of(layout, place, <int>cell.number), 1
            if column == UNSEEN:
                return False
        elif kind_of(cell) == NULL_VALUE and layout.is_sparse and place.role != UNKNOWN:
            continue
        else:
            return False
        if 0 <= column < layout.width:  # a reference level has none
            out[column] = number
    return True


cdef inline int column_of(Layout layout, Place* category, int text) except? -3:
    cdef Level* level = <Level*>layout.levels.data + text % REMEMBERED_LEVELS
    if level.text != text or level.category != category or level.turn != layout.turn:
        column = (<dict>category.levels).get(layout.block.texts.text(text), UNSEEN)
        level[0] = Level(layout.turn, category, text, column)
    return level.column


cdef inline bint read(Layout layout, Cell cell, double* number) except -1:
    if kind_of(cell) <= BOOLEAN:
        number[0] = cell.number
        return True
    return kind_of(cell) <= DIGITS and read_text(layout.block, <int>cell.number, number)


cdef bint read_text(Block block, int text, double* number) except -1:
    found = as_number(block.texts.text(text))
    if found is not None:
        number[0] = found
    return found is not None


cdef inline double bucket_of(Block block, Cell cell) noexcept:
    """The bucket of the cluster's id in this cell, or NONE if the cell cannot be an id."""
    cdef Entry* text
    if kind_of(cell) == TEXT or kind_of(cell) == DIGITS:
        text = <Entry*>block.texts.entries.data + <int>cell.number
        if not text.size:
            return NONE
        return bucket_of_text(block.texts.letters.data + text.start, text.size)
    if kind_of(cell) > INTEGER or cell.number != floor(cell.number):
        return NONE
    if fabs(cell.number) >= 2.0**53:  # it may have been rounded
        return NONE
    return bucket_of_integer(<long long>cell.number)
