# From Python's numbers to doubles. NumPy takes ten times as long, and would accept strings.


def copy_numbers(double[::1] out, list parts):
    """Fill `out` from a list of lists. Raises TypeError for what is not a number."""
    cdef Py_ssize_t filled = 0
    cdef list part
    for part in parts:
        for value in part:
            if filled == out.shape[0]:
                raise IndexError("there are too many numbers")
            out[filled] = value
            filled += 1
    if filled < out.shape[0]:
        raise IndexError("there are too few numbers")
