"""The model's own columns, chosen so that sums of their squares lose no precision.

Each is centred. One that earlier columns nearly explain, as an end time does its start time, is
replaced by what they leave of it: a shear. Neither changes the fit.
"""

from core._kernel.algebra cimport Scratch, add_scaled, copy, dot, mirror, scratch, sweep
from core._kernel.summary cimport KeptRow

NEARLY_COLLINEAR = 1e-7
# Taking one sum of squares from another leaves this share of them in doubt.
cdef double CANCELLATION = 1e-13


cdef void choose_centre(Summary model) noexcept:
    cdef int j
    for j in range(1, model.size if model.kept_count and not model.first else 0):
        model.centre[j] = early_median(model, j)


cdef double early_median(Summary model, int column) noexcept:
    """The median of three kept rows, which ignores one outlier. Column 0 stands for the target."""
    cdef double v[3]
    cdef KeptRow* row
    cdef int k, i
    for k in range(3):
        i = min(k * model.kept_count // 2, model.kept_count - 1)
        row = model.kept_row(i)
        v[k] = row.features[column - 1] if column else row.exposure and row.target / row.exposure
    return max(min(v[0], v[1]), min(max(v[0], v[1]), v[2]))


cdef int recentre(Summary model) except -1:
    """Move the centre to the columns' means, so that a trending column keeps its precision."""
    cdef int i, j, k, size = model.size, stride = model.stride
    cdef Scratch memory = scratch(stride)
    cdef double own, total
    cdef double* move = memory.data
    cdef double* row
    cdef double* matrix
    if not model.first and model.hessian[0] > 0:
        for j in range(1, size):
            move[j] = model.centre[j] + model.hessian[j * stride] / model.hessian[0]
            move[j] -= model.centre[j]
            model.centre[j] += move[j]
    model.estimate[0] += dot(move, model.estimate, size)
    for k in range(model.gradient_count):
        add_scaled(model.gradients[k], move, -model.gradients[k][0], size)
    for k in range(model.claimed.matrices):
        matrix = model.matrix(k)
        for j in range(1, size):
            row = matrix + j * stride
            matrix[j], own, total = row[0], move[j], row[0] - move[j] * matrix[0]
            for i in range(j + 1):
                row[i] = row[i] - own * matrix[i] - total * move[i]
        mirror(matrix, size, stride)


cdef bint straighten(Summary model, const double* gram) except -1:
    """Shear each column that is nearly collinear in `gram`, and return whether any was."""
    cdef int j, k, size = model.size, stride = model.stride
    cdef Scratch memory = scratch((stride + 3) * stride)
    cdef double* noise = memory.data
    cdef double* is_swept = noise + stride
    cdef double* slopes = is_swept + stride
    cdef double* swept = slopes + stride
    cdef double squares
    cdef bint changed = False
    copy(swept, gram, stride * stride)
    mirror(swept, size, stride)
    model.fill_noise(noise, gram)
    for j in range(model.first, size):
        squares = gram[j * stride + j]
        if not squares > noise[j]:
            continue
        if swept[j * stride + j] > NEARLY_COLLINEAR * squares:
            sweep(swept, j, size, stride)
            is_swept[j] = 1
            continue
        for k in range(size):
            slopes[k] = swept[j * stride + k] if is_swept[k] else 0
        subtract_columns(model, j, slopes)
        changed = True
    return changed


cdef void subtract_columns(Summary model, int j, const double* slopes) noexcept:
    """Take this mix of earlier columns from column j, in all that the model holds."""
    cdef int i, k, size = model.size, stride = model.stride
    cdef double* shear = model.shear + j * stride
    cdef double* matrix
    model.counts.sheared = 1
    model.noise[j] += CANCELLATION * model.hessian[j * stride + j]
    model.centre[j] += slopes[0] - dot(slopes + 1, model.centre + 1, j - 1)
    for k in range(1, j):
        add_scaled(shear, model.shear + k * stride, -slopes[k], k)
        shear[k] -= slopes[k]
    add_scaled(model.estimate, slopes, model.estimate[j], j)
    for k in range(model.gradient_count):
        model.gradients[k][j] -= dot(slopes, model.gradients[k], j)
    for k in range(model.claimed.matrices):
        matrix = model.matrix(k)
        for i in range(j):
            add_scaled(matrix + j * stride, matrix + i * stride, -slopes[i], size)
        matrix[j * stride + j] -= dot(slopes, matrix + j * stride, j)
        matrix[j * stride + j] = max(0.0, matrix[j * stride + j])
        for i in range(size):
            matrix[i * stride + j] = matrix[j * stride + i]
