"""From Python's numbers to doubles. NumPy takes ten times as long, and would accept strings."""

from cpython.array cimport array, clone

from core._kernel.algebra cimport copy

cdef array DOUBLES = array("d")


def pack_numbers(values):
    """A list of floats and ints as an array of doubles. Anything else is returned as it is."""
    if type(values) is not list:
        return values
    cdef array packed = clone(DOUBLES, len(<list>values), False)
    cdef Py_ssize_t i
    for i, value in enumerate(<list>values):
        if type(value) is not float and type(value) is not int:
            return values
        packed.data.as_doubles[i] = value
    return packed


def copy_numbers(double[::1] out, list parts):
    """Fill `out` from lists, packed or not. Raises TypeError for what is not a number."""
    cdef Py_ssize_t filled = 0
    if sum(map(len, parts)) != out.shape[0]:
        raise IndexError("there are too many numbers, or too few")
    for part in parts:
        if type(part) is array and (<array>part).ob_descr.typecode == c"d":
            copy(&out[filled], (<array>part).data.as_doubles, len(part))
            filled += len(part)
        else:
            for value in <list?>part:
                out[filled] = value
                filled += 1
