# cython: boundscheck=True
"""An update's intervals, written and read back. Each key needs both at every checkpoint."""

from cpython.bytes cimport PyBytes_FromStringAndSize

from core._kernel.algebra cimport Scratch, scratch

cdef dict BLANK = dict.fromkeys("name status estimate std_error lower upper p_value".split())


cpdef dict entry(name, tuple figures):
    cdef dict found = BLANK.copy()  # A copy need not grow, as a new dictionary would.
    found["name"], found["status"], found["estimate"] = name, figures[0], figures[1]
    found["std_error"], found["lower"], found["upper"] = figures[2], figures[3], figures[4]
    found["p_value"] = figures[5]
    return found


def entries(dict positions, list figures):
    """There is one for each name, with the figures at its position."""
    return [entry(name, figures[<Py_ssize_t>j]) for name, j in positions.items()]


def bounds_of(list intervals, dict truth):
    """Of those that are ok: their names; the estimate, lower and upper of each, as doubles; how
    many hold their known truth; and how many have one."""
    cdef Scratch memory = scratch(3 * len(intervals))
    cdef double* out = memory.data
    cdef int hits = 0, checks = 0
    cdef list names = []
    cdef dict each
    for each in intervals:
        if each["status"] == "ok":
            names.append(name := each["name"])
            out[0], out[1], out[2] = each["estimate"], each["lower"], each["upper"]
            if name in truth:
                hits, checks = hits + (out[1] <= <double>truth[name] <= out[2]), checks + 1
            out += 3
    numbers = PyBytes_FromStringAndSize(<char*>memory.data, 3 * len(names) * sizeof(double))
    return tuple(names), numbers, hits, checks
