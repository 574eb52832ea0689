from streamci.formats.binary.plan cimport Step
from streamci.formats.binary.tape cimport Tape


cdef int convert(Tape tape, Py_ssize_t place, Step* step) except -1
