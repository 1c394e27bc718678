"""The compiled solver. All code that works on raw pointers, without checks, is in this folder.

The rest of the package uses only the names below, which take and return numpy arrays.
"""

from ifepanel._kernels.blas import single_blas_thread
from ifepanel._kernels.layout import Layout
from ifepanel._kernels.projection import Projector
from ifepanel._kernels.solver import MAXITER, TOL, Solution, Solver, Stopping
from ifepanel._kernels.team import cores, using_cores

__all__ = [
    "MAXITER",
    "TOL",
    "Layout",
    "Projector",
    "Solution",
    "Solver",
    "Stopping",
    "cores",
    "single_blas_thread",
    "using_cores",
]
