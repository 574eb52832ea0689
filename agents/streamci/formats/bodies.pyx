"""From a record's value, in any format, to the values of a JSON document.

The decoder is asked about the first value in each frame. The rest are read with no call to Python.
"""

from streamci.block.messages import not_an_object

cimport cython
from libc.stdint cimport uint8_t

from streamci.block.records cimport copy_of
from streamci.block.texts cimport same
from streamci.formats.binary.avro cimport read_avro
from streamci.formats.binary.protobuf cimport field_stack, read_protobuf
from streamci.formats.headers cimport SCHEMA_ID

cdef Py_ssize_t MOST_KNOWN = 256  # They are searched one by one.


@cython.final
cdef class Known:
    """A frame that the decoder has explained, and how to tell that a record has it."""

    def __cinit__(self, frame, bytes value, list headers):
        self.frame, self.plan, self.is_protobuf = frame, frame.plan, frame.format == "Protobuf"
        self.kept = [value[: frame.start], *headers]
        self.prefix = span_of(self.kept[0])
        for j, header in enumerate(headers):
            self.headers[j] = span_of(header)

    cdef inline bint matches(self, Span value, Span* headers) noexcept:
        cdef int j
        if value.size < self.prefix.size:
            return False
        if not same(value.start, self.prefix.start, self.prefix.size):
            return False
        for j in range(MESSAGE_TYPE + 1):
            if max(0, headers[j].size) != self.headers[j].size:
                return False
            if headers[j].size > 0:
                if not same(headers[j].start, self.headers[j].start, headers[j].size):
                    return False
        if self.is_protobuf and not self.prefix.size and headers[<int>SCHEMA_ID].size <= 0:
            return not may_name_its_type(value)
        return True


@cython.final
cdef class Bodies:
    """Parses or decodes records' values. What it gives lasts until the next record is read."""

    def __cinit__(self, Documents documents not None, wanted, Py_ssize_t limit):
        self.documents, self.wanted, self.limit = documents, wanted, limit
        self.known, self.tape, self.fields = [], Tape(), field_stack()

    cdef int use(self, decoder) except -1:
        if decoder is not self.decoder:
            self.decoder, self.known = decoder, []
        return 0

    cdef Value* plain(self, Span value, Span* headers) except? NULL:
        """The parsed value, or NULL if it is not JSON as it stands or a header names a schema."""
        cdef int j
        for j in range(MESSAGE_TYPE):
            if headers[j].size > 0:
                return NULL
        if not 0 < value.size <= self.limit or value.start[0] == 0:
            return NULL
        return self.documents.parse(value, NULL)

    cdef Value* decoded(self, Span value, Span* headers) except NULL:
        cdef Py_ssize_t i
        for i in range(len(self.known) if value.size <= self.limit else 0):
            if (<Known>self.known[i]).matches(value, headers):
                return self.read(<Known>self.known[i], value)
        data, named = copy_of(value), [copy_of(headers[i]) for i in range(MESSAGE_TYPE + 1)]
        found = self.decoder.open(data, named, self.wanted)
        if isinstance(found, bytes):
            return self.parse(found)
        self.known.append(known := Known(found, data, named))
        if len(self.known) > MOST_KNOWN:
            del self.known[0]
        return self.read(known, value)

    cdef Value* read(self, Known known, Span value) except NULL:
        cdef Span body = Span(value.start + known.prefix.size, value.size - known.prefix.size)
        cdef Value* root
        if known.plan is None:
            root = self.documents.parse(body, NULL)
            return root if root else self.parse(known.frame.as_json(copy_of(body), None))
        self.tape.clear(body.size)
        try:
            if known.is_protobuf:
                read_protobuf(known.plan, body, self.tape, self.fields)
            else:
                read_avro(known.plan, body, self.tape)
        except (ValueError, ArithmeticError, LookupError, TypeError) as error:
            return self.parse(known.frame.as_json(copy_of(body), error))
        return self.tape.at(0)

    cdef Value* parse(self, bytes text) except NULL:
        cdef Value* root = self.documents.parse(Span(text, len(text)), NULL)
        if root == NULL:
            raise not_an_object(text)
        return root


cdef Span span_of(bytes data):
    return Span(data, len(data)) if data else Span(b"", 0)


cdef inline bint may_name_its_type(Span value) noexcept:
    """Apicurio may put a type's name before a message. Only the decoder can tell if this is one."""
    cdef const uint8_t* start = <const uint8_t*>value.start
    return value.size > 2 and start[1] == b"\n" and start[2] == start[0] - 2
