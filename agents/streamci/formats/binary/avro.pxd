from streamci.block.records cimport Span
from streamci.formats.binary.plan cimport Plan
from streamci.formats.binary.tape cimport Tape


cdef int read_avro(Plan plan, Span body, Tape tape) except -1
