from streamci.block.column cimport Column
from streamci.block.records cimport Span
from streamci.formats.binary.plan cimport Plan
from streamci.formats.binary.tape cimport Tape


cdef Column field_stack()
cdef int read_protobuf(Plan plan, Span body, Tape tape, Column fields) except -1
