"""The operations that change an estimator, in Cython, except for periods and a window's slices.

None of it goes through BLAS, whose last bits depend on the processor and on how rows are grouped.
"""

from core._kernel.algebra import use_vector_path, vector_paths
from core._kernel.asgd import Asgd
from core._kernel.bins import disjoint, thinned, threshold_of
from core._kernel.buckets import bucket_of
from core._kernel.cells import CELLS_IN_A_SLICE, SUM_NAMES, WIDEST, Cells
from core._kernel.clock import Clock
from core._kernel.evidence import of_means, of_quantiles
from core._kernel.iterates import Path
from core._kernel.losses.linear import Linear
from core._kernel.losses.logistic import Logistic
from core._kernel.losses.loss import LARGEST_VALUE, LARGEST_WEIGHT, Loss
from core._kernel.losses.poisson import Poisson
from core._kernel.losses.quantile import Quantile
from core._kernel.newton import Newton
from core._kernel.packing import pack, unpack
from core._kernel.state import State
from core._kernel.tails import fisher_tail

LOSSES = {"linear": Linear, "logistic": Logistic, "poisson": Poisson, "quantile": Quantile}

__all__ = [
    "CELLS_IN_A_SLICE",
    "LARGEST_VALUE",
    "LARGEST_WEIGHT",
    "LOSSES",
    "SUM_NAMES",
    "WIDEST",
    "Asgd",
    "Cells",
    "Clock",
    "Loss",
    "Newton",
    "Path",
    "State",
    "bucket_of",
    "disjoint",
    "fisher_tail",
    "of_means",
    "of_quantiles",
    "pack",
    "thinned",
    "threshold_of",
    "unpack",
    "use_vector_path",
    "vector_paths",
]
