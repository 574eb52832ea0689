"""The cluster jackknife, in fixed memory: clusters are hashed into buckets, which are left out in
turn. Each bucket holds its own rows' part of the model's quadratic."""

cimport cython
from cpython.number cimport PyNumber_Index

from core._kernel.algebra cimport (
    WIDEST_STRIDE, OuterSum, Scratch, add_scaled, copy, invert, loops, mirror, multiply, outer_sum,
    scale, scratch, take,
)
from core._kernel.diagnosis cimport FEWEST_DEGREES, OK, TOO_FEW_CLUSTERS
from core._kernel.hashing cimport bucket_of_integer, bucket_of_text

BUCKETS_LAYOUT = Layout(0, BUCKETS, BUCKETS)

# Taking a bucket's squares from the whole's leaves this share of those in doubt.
cdef double CANCELLATION = 1e-10


@cython.final
cdef class Buckets:
    cdef void absorb(self, Rows rows) noexcept:
        """Add the rows that are `folding` to their buckets."""
        cdef double weighted[WIDEST_STRIDE]
        cdef int i, bucket
        for i in range(rows.count):
            if rows.folding[i]:
                bucket = <int>rows.buckets[i] & (BUCKETS - 1)
                add_scaled(self.gradients[bucket], rows.row(i), rows.slopes[i], self.size)
                loops.weigh(weighted, rows.row(i), rows.curvatures + i, 1, self.stride)
                loops.add_outer(
                    self.hessians[bucket], weighted, rows.row(i), 1, self.size, self.stride
                )

    cdef void forget(self, double factor) noexcept:
        cdef int bucket
        for bucket in range(BUCKETS):
            scale(self.gradients[bucket], factor, self.size)
            scale(self.hessians[bucket], factor, self.size * self.stride)

    cdef int follow(self, const double* moved, double growth) except -1:
        """The estimate has moved, and the model's Hessian grown. How a loss bends along the mean
        move shows in the model's gradient, which the buckets' must add up to."""
        cdef double total = self.model.hessian[0], missing = self.model.gradient[0]
        cdef int bucket, size = self.size
        for bucket in range(BUCKETS):
            scale(self.hessians[bucket], growth, size * self.stride)
            loops.mix(self.gradients[bucket], self.hessians[bucket], moved, 1, size, self.stride)
            missing -= self.gradients[bucket][0]
        for bucket in range(BUCKETS):
            add_scaled(self.gradients[bucket], self.hessians[bucket], missing / total, size)

    cdef int compare(self, Diagnosis found) except -1:
        """Give each coefficient the jackknife's variance, unless batch means found a larger one.

        Its degrees of freedom count the buckets by their shares of its information.
        """
        cdef Summary model = self.model
        cdef int j, bucket, size = self.size, stride = self.stride
        cdef Scratch memory = scratch((2 * stride + 5) * stride)
        cdef double* rest = memory.data
        cdef double* whole = take(&rest, stride * stride)
        cdef double* meat = take(&rest, stride * stride)
        cdef double* gradient = take(&rest, stride)
        cdef double* step = take(&rest, stride)
        cdef double* shares = take(&rest, stride)
        cdef double* totals = take(&rest, stride)
        cdef double* squares = take(&rest, stride)
        cdef double variance, degrees, excess
        for bucket in range(BUCKETS):
            mirror(self.hessians[bucket], size, stride)
            add_scaled(whole, self.hessians[bucket], 1, size * stride)
            add_scaled(gradient, self.gradients[bucket], -1, size)
            model.forms(shares, self.hessians[bucket], found.bread.rows, size)
            for j in range(size):
                shares[j] *= found.information[j]
                totals[j] += shares[j]
                squares[j] += shares[j] * shares[j]
        multiply(step, model.inverse, gradient, size, stride)
        self.leave_out(meat, whole, step)
        found.jackknife = model.export(meat, model.first)
        for j in range(model.first, size):
            variance = model.form(meat, found.bread.row(j))
            degrees = totals[j] * totals[j] / squares[j] - 1
            if found.status[j] == OK and not degrees >= FEWEST_DEGREES:
                found.withhold(j, TOO_FEW_CLUSTERS)
            if variance >= found.variance[j]:
                found.degrees[j] = degrees
            elif degrees < found.degrees[j]:  # its doubt counts as far as it comes near
                excess = 1 / degrees - 1 / found.degrees[j]
                found.lose_degrees(j, 1 / (excess * (variance / found.variance[j]) ** 2))
            found.variance[j] = max(found.variance[j], variance)

    cdef int leave_out(self, double* meat, const double* whole, double* step) except -1:
        """`step` leads to the minimum of the buckets' quadratics together."""
        cdef Summary model = self.model
        cdef int j, bucket, filled = 0, size = self.size, stride = self.stride
        cdef Scratch memory = scratch((2 * stride + 3) * stride)
        cdef double* rest = memory.data
        cdef double* others = take(&rest, stride * stride)
        cdef double* inverse = take(&rest, stride * stride)
        cdef double* noise = take(&rest, stride)
        cdef double* score = take(&rest, stride)
        cdef double* change = take(&rest, stride)
        cdef OuterSum changes = outer_sum(meat, size, stride)
        model.fill_noise(noise, whole)
        for j in range(size):
            noise[j] += CANCELLATION * whole[j * stride + j]
        for bucket in range(BUCKETS):
            if not (self.hessians[bucket][0] or self.gradients[bucket][0]):
                continue
            filled += 1
            copy(score, self.gradients[bucket], stride)
            loops.mix(score, self.hessians[bucket], step, 1, size, stride)
            copy(others, whole, size * stride)
            add_scaled(others, self.hessians[bucket], -1, size * stride)
            invert(others, noise, model.first, size, stride, inverse, NULL)
            multiply(change, inverse, score, size, stride)
            multiply(score, model.hessian, change, size, stride)  # which the bread turns back
            changes.add(score, 1)
        changes.flush()
        mirror(meat, size, stride)
        scale(meat, 1 - 1.0 / max(1, filled), size * stride)


cdef Buckets claim_buckets(Summary model):
    cdef Buckets buckets = Buckets.__new__(Buckets)
    cdef int bucket
    buckets.model, buckets.size, buckets.stride = model, model.size, model.stride
    for bucket in range(BUCKETS):
        buckets.gradients[bucket] = model.claim_gradient()
        buckets.hessians[bucket] = model.claim_matrix()
    return buckets


def bucket_of(cluster):
    """The bucket of an id, which is a string or an integer of at most 64 bits."""
    if not isinstance(cluster, str):
        return bucket_of_integer(PyNumber_Index(cluster))
    if not cluster:
        raise ValueError("an id cannot be empty")
    cdef bytes text = cluster.encode(errors="surrogatepass")
    return bucket_of_text(text, len(text))
