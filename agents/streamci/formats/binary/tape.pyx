"""The values of one decoded event, laid out as yyjson lays out a document."""

from streamci import limits

cimport cython
from libc.stdlib cimport free

# A null or a default takes no bytes, so a few bytes could otherwise stand for endless values.
cdef Py_ssize_t FREE_VALUES = limits.BATCH_ROWS, VALUES_PER_BYTE = 64
cdef Py_ssize_t MOST_VALUES = 2 * limits.MESSAGE_BYTES
cdef const char* HEX = b"0123456789abcdef"


@cython.final
cdef class Tape:
    def __cinit__(self):
        self.values, self.letters, self.kept = Column(sizeof(Value)), Column(1), []

    cdef int clear(self, Py_ssize_t size) except -1:
        """Start an event of this many bytes."""
        self.values.count = self.letters.count = 0
        self.budget = min(FREE_VALUES + VALUES_PER_BYTE * size, MOST_VALUES)
        if self.kept:
            self.kept = []
        return 0

    cdef char* add_letters(self, Py_ssize_t size) except NULL:
        """Add a text for the caller to fill. Earlier texts stay where they are."""
        cdef Column full = self.letters
        if full.count + size > full.room:
            self.kept.append(full)
            self.letters = Column(1)
            self.letters.grow(2 * full.room + size)
        cdef char* text = <char*>self.letters.add(size)
        self.add_text(Span(text, size))
        return text

    cdef int add_copy(self, Span text) except -1:
        memcpy(self.add_letters(text.size), text.start, text.size)
        return 0

    cdef int add_hex(self, Span data) except -1:
        cdef char* text = self.add_letters(2 * data.size)
        cdef Py_ssize_t i
        for i in range(data.size):
            text[2 * i], text[2 * i + 1] = HEX[data.start[i] >> 4 & 15], HEX[data.start[i] & 15]
        return 0

    cdef int add_float(self, uint32_t bits) except -1:
        """Add a float by its shortest digits, as the float 0.1 is over 0.1 once it is a double."""
        cdef unsigned char digits[64]
        cdef float narrow
        cdef uint64_t wide_bits
        memcpy(&narrow, &bits, 4)
        cdef double wide = narrow
        memcpy(&wide_bits, &wide, 8)
        cdef unsigned char* end = write_float(digits, wide_bits, 0)
        if end == NULL:  # It is NaN or infinite.
            set_null(self.add())
        else:
            end[0] = 0
            yyjson_read_number(<char*>digits, self.add(), 0, NULL, NULL)
        return 0

    cdef int quote_last(self) except -1:
        """Turn the last value, which is no container, into a text."""
        cdef Value* last = self.at(self.values.count - 1)
        cdef size_t size = 0
        if is_text(last):
            return 0
        cdef char* text = yyjson_val_write(last, 0, &size)
        if text == NULL:
            raise MemoryError
        self.values.count -= 1
        self.add_copy(Span(text, size))
        free(text)
        return 0
