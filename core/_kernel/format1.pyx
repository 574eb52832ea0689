"""The migration of a `newton` state from format 1.

That had the scalars below, twelve vectors, three lower triangles, and then the kept rows as
(target, weight, features), with the weight negated once the row was scored.
"""

from libc.math cimport fabs

from core._kernel.algebra cimport copy, mirror, take
from core._kernel.losses.loss cimport Format1
from core._kernel.state cimport Layout, packed_length
from core._kernel.summary cimport Counts, KeptRow


cdef struct Scalars:
    double n, weights, mass, batch_mass, batch_rows, batch_limit, batch_start, boost, y_shift
    double bandwidth, last_near, tie_rate


cdef int load_format_1(
    Summary model, Loss loss, const double* numbers, Py_ssize_t length
) except -1:
    cdef int i, j, size = model.size
    cdef Py_ssize_t rest = length - packed_length(Layout(12, 12, 3), size)
    if rest < 0 or rest % (size + 1) or rest >= loss.kept_limit * (size + 1):
        raise ValueError("its length does not match its settings")
    cdef double* packed = <double*>numbers
    cdef Scalars* s = <Scalars*>take(&packed, 12)
    model.counts[0] = Counts(
        s.n, s.weights, s.mass, s.batch_mass, s.batch_rows, s.batch_limit, s.batch_start, s.boost,
        s.y_shift, admission=-1, sheared=0,
    )
    loss.influence.moments.next_sample = s.n

    cdef Format1 old
    old.bandwidth, old.tie_rate = s.bandwidth, s.tie_rate
    copy(model.centre, take(&packed, size), size)
    copy(model.estimate, take(&packed, size), size)
    copy(model.gradient, take(&packed, size), size)
    copy(model.batch_gradient, take(&packed, size), size)
    old.lag = take(&packed, size)
    copy(model.concentration, take(&packed, size), size)
    copy(model.unseen, take(&packed, size), size)
    copy(model.nonzero, take(&packed, size), size)
    old.events, old.low = take(&packed, size), take(&packed, size)
    old.high, old.varied = take(&packed, size), take(&packed, size)
    for i in range(3):  # H, Hb and V, as now
        for j in range(size):
            copy(model.matrix(i) + j * model.stride, take(&packed, j + 1), j + 1)
        mirror(model.matrix(i), size, model.stride)

    cdef KeptRow* row
    for i in range(rest // (size + 1)):
        row = model.keep_row()
        row.target, row.weight, row.scored = packed[0], fabs(packed[1]), packed[1] < 0
        row.exposure = 1
        copy(row.features, take(&packed, size + 1) + 2, size - 1)
    model.refresh()
    loss.adopt(old)
