"""The Python face of the kernels: one design, any outcome and any number of factors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ifepanel._families import Array
from ifepanel._optimize.gradient import descend
from ifepanel._optimize.layout import Layout
from ifepanel._optimize.newton import CONVERGED, DIVERGED, newton
from ifepanel._optimize.workspace import Workspace
from ifepanel._panel import Parameters

TOL = 1e-8
MAXITER = 500
SETTLED = 1e-3


@dataclass(frozen=True)
class Solution:
    """Where a run ended. ``diverged`` means that the objective has no finite minimiser there."""

    theta: Parameters
    penalty: float
    objective: float
    converged: bool
    diverged: bool
    iterations: int


class Solver:
    """Runs the optimisers on one layout. Not thread-safe: each thread makes its own."""

    def __init__(self, layout: Layout, y: Array | None = None) -> None:
        self.layout, self.family = layout, layout.panel.family
        self.y = layout.panel.y if y is None else y
        self._unit = self.family.unit(layout.panel.y)
        self._work: Workspace | None = None

    def workspace(self, rank: int) -> Workspace:
        if self._work is None or self._work.rank != rank:
            self._work = None  # frees the old buffers first
            self._work = Workspace(self.layout, rank)
            self._work["y"][:] = self.layout.pack(self.y, np.nan)
        return self._work

    def _load(self, theta: Parameters) -> Workspace:
        work = self.workspace(theta.rank)
        work["a"][:], work["u"][:] = self.layout.pack_parameters(theta)
        return work

    def _solution(self, work: Workspace, penalty: float, end: tuple[int, int, float]) -> Solution:
        status, iterations, value = end
        theta = self.layout.unpack_parameters(work["a"], work["u"], work.rank)
        return Solution(theta, penalty, value, status == CONVERGED, status == DIVERGED, iterations)

    def _iterate(
        self, work: Workspace, penalty: float, tol: float, maxiter: int, settled: float
    ) -> tuple[int, int, float]:
        family = self.family
        settled = settled if family.extremes else np.inf
        tolerances = float(tol * self._unit), float(max(tol, TOL)), settled
        limits = family.radius, family.slack, int(maxiter)
        return newton(work.table, float(penalty), *tolerances, *limits)

    def newton(
        self,
        start: Parameters,
        penalty: float,
        tol: float = TOL,
        maxiter: int = MAXITER,
        settled: float = SETTLED,
    ) -> Solution:
        work = self._load(start)
        return self._solution(work, penalty, self._iterate(work, penalty, tol, maxiter, settled))

    def restart(
        self, work: Workspace, start: tuple[Array, Array], penalty: float, tol: float, maxiter: int
    ) -> bool:
        """Run Newton from packed parameters, leave the fit in ``work``, and report success."""
        work["a"][:], work["u"][:] = start
        return self._iterate(work, penalty, tol, maxiter, SETTLED)[0] == CONVERGED

    def gradient(self, start: Parameters, tol: float, maxiter: int) -> Solution:
        work, y = self._load(start), self.y
        constant = self.family.loss_constant(y)
        ending = descend(work.table, len(y), self.layout.rows, constant, float(tol), int(maxiter))
        return self._solution(work, 0.0, ending)

    def derivatives(self, theta: Parameters) -> tuple[Array, Array]:
        """Return each observation's score and curvature in the index."""
        work = self._load(theta)
        self._iterate(work, 0.0, TOL, 0, SETTLED)
        return work["s"][self.layout.position], work["w"][self.layout.position]

    def last_slope_step(self, rank: int) -> Array:
        return self.layout.slopes(self.workspace(rank)["du"])
