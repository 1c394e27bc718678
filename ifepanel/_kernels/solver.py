"""The Python interface of the optimisers, for one design, any outcome and any number of factors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ifepanel._arrays import Array
from ifepanel._kernels import table
from ifepanel._kernels.gradient import descend
from ifepanel._kernels.layout import Layout
from ifepanel._kernels.newton import CONVERGED, DIVERGED, linear_step, newton
from ifepanel._kernels.system import LOOSEST_ACCURACY
from ifepanel._kernels.workspace import Workspace, cell_buffers
from ifepanel._parameters import Parameters

TOL = 1e-8
MAXITER = 500
_REFINE_AFTER = 25  # iterations before rows take separate steps; none if most cells are unobserved
_MAX_CACHED_CELLS = (
    200_000  # up to this many cells, a workspace is cached for each number of factors
)


@dataclass(frozen=True)
class Stopping:
    """The stopping rule of Newton's method; ``newton.newton`` explains each field.

    ``tol`` bounds the Newton decrement in units of the outcome's dispersion.
    """

    tol: float = TOL
    maxiter: int = MAXITER
    settled: float = 1e-3
    patience: int = 12
    warm_up: int = 2
    far: bool = False


@dataclass(frozen=True)
class Solution:
    """The end of a run. ``diverged`` means that the index kept changing at a flat objective.

    ``objective`` includes the penalty and ``loss`` does not. Both are zero for a perfect fit
    without a penalty.
    """

    theta: Parameters
    penalty: float
    objective: float
    loss: float
    converged: bool
    diverged: bool
    iterations: int


class Solver:
    """Runs the optimisers on one layout. Not thread-safe: each thread makes its own."""

    def __init__(self, layout: Layout, cells: dict[str, Array] | None = None) -> None:
        self.layout, self.panel, self.family = layout, layout.panel, layout.panel.family
        self._saturated = self.family.saturated_loss(self.panel.y, self.panel.weights)
        self._centre = self.family.centre(self.panel.y)
        self._workspaces: dict[tuple[int, bool], Workspace] = {}
        self._cells = cells or cell_buffers(layout)
        if cells is None:
            self._cells["y"][:] = np.nan
            self.set_outcome(self.panel.y)
        has_gaps = 2 * len(self.panel.y) < self.panel.n_entities * self.panel.n_periods
        # Logit and probit are slowed by saddle points, not valleys, so separate row steps do not
        # help.
        if self.family.bounded:
            self._refine_after = 2**62
        else:
            self._refine_after = 0 if has_gaps else _REFINE_AFTER
        self.n_steps = 0

    def with_two_way_effects(self) -> Solver:
        """Return a solver with entity and time effects, which shares this one's cell buffers."""
        return Solver(self.layout.with_two_way_effects(), self._cells)

    def dispersion(self, objective: float) -> float:
        """Return the change in the objective that corresponds to one unit of log-likelihood."""
        return 1.0 if self.family.binary else 2 * objective / len(self.panel.y)

    def set_outcome(self, y: Array) -> None:
        """Replace the outcome. Rows in which it is NaN are left out."""
        self.layout.grid.pack_into(self._cells["y"], y)

    def set_regressors(self, x: Array) -> None:
        """Replace the regressors, in a layout that no other solver uses."""
        self.layout.x[:] = self.layout.pack_regressors(x)

    def set_offset(self, offset: Array) -> None:
        """Replace the offset, in a layout that has one and that no other solver uses."""
        self.layout.grid.pack_into(self.layout.offset, offset)

    def set_weights(self, weights: Array) -> None:
        """Replace the weights, in a weighted layout that no other solver uses."""
        self.layout.grid.pack_into(self.layout.weights, weights)

    def _load(
        self, packed: tuple[Array, Array], rank: int, stop: Stopping | None = None
    ) -> Workspace:
        # A log link's weights span many orders of magnitude, so conjugate gradients are slow to
        # reach high accuracy. A fit with a loose tolerance does not need that accuracy.
        is_loose = stop is not None and stop.far and stop.tol >= LOOSEST_ACCURACY
        ill_conditioned = self.family.log_link and not is_loose
        if (rank, ill_conditioned) not in self._workspaces:
            if self.layout.grid.cells > _MAX_CACHED_CELLS:
                self._workspaces.clear()
            work = self._workspaces[rank, ill_conditioned] = Workspace(
                self.layout, rank, self._cells, ill_conditioned=ill_conditioned
            )
            limits = self.family.radius, self.family.slack, self._centre, self.family.free
            work["settings"][[table.RADIUS, table.SLACK, table.CENTRE, table.FREE]] = limits
        work = self._work = self._workspaces[rank, ill_conditioned]
        work["a"][:], work["u"][:] = packed
        return work

    def _start(self, theta: Parameters, stop: Stopping | None = None) -> Workspace:
        return self._load(self.layout.pack_parameters(theta), theta.rank, stop)

    def _iterate(
        self, work: Workspace, penalty: float, stop: Stopping, dispersion: float | None
    ) -> tuple[int, int, float]:
        """Run Newton's method. If ``dispersion`` is None, it is estimated from the objective."""
        dispersion = 1.0 if self.family.binary else dispersion
        result = work.run(
            newton(),
            penalty,
            stop.tol * (dispersion or 0.0),
            0.0 if dispersion else 2 * stop.tol / len(self.panel.y),
            self._saturated,
            max(stop.tol, TOL),
            stop.settled if self.family.extremes else np.inf,
            stop.warm_up,
            stop.far,
            0 if stop.far else self._refine_after,
            stop.patience,
            stop.maxiter,
        )
        self.n_steps += result[1]
        return result

    def _solution(self, penalty: float, result: tuple[int, int, float]) -> Solution:
        status, iterations, value = result
        theta = self.parameters()
        ridge = 0.5 * penalty * (np.sum(theta.loadings**2) + np.sum(theta.factors**2))
        return Solution(
            theta=theta,
            loss=float(value - self._saturated - ridge),
            penalty=penalty,
            objective=value - self._saturated,
            converged=status == CONVERGED,
            diverged=status == DIVERGED,
            iterations=iterations,
        )

    def newton(self, start: Parameters, penalty: float, stop: Stopping) -> Solution:
        return self._solution(penalty, self._iterate(self._start(start, stop), penalty, stop, None))

    def restart(
        self,
        packed: tuple[Array, Array],
        rank: int,
        penalty: float,
        stop: Stopping,
        dispersion: float,
    ) -> bool:
        """Refit from packed parameters, and report success."""
        return (
            self._iterate(self._load(packed, rank, stop), penalty, stop, dispersion)[0] == CONVERGED
        )

    def gradient(self, start: Parameters, tol: float, maxiter: int) -> Solution:
        work = self._start(start)
        layout = self.layout
        grid = self.layout.grid
        group_sizes = [*[grid.columns] * work.sizes["q"], *layout.level_counts, *[1] * layout.k]
        work["diagonal"][:] = np.repeat(group_sizes, group_sizes) if group_sizes else 0
        limits = len(self.panel.y), grid.rows, self._saturated, tol, maxiter
        return self._solution(0.0, work.run(descend(), *limits))

    def evaluate(self, theta: Parameters, penalty: float = 0.0) -> float:
        """Return the objective at ``theta``, and make ``theta`` the solver's current point."""
        result = self._iterate(self._start(theta), penalty, Stopping(maxiter=0), None)
        return result[2] - self._saturated

    def least_squares(self, target: Array, weights: Array) -> Parameters:
        """Regress ``target`` on the regressors and fixed effects, accurately enough for a start."""
        work = self._start(Parameters.zero(self.panel))
        cells = self._cells
        outcome = cells["y"].copy()
        cells["y"][:] = cells["w"][:] = 0
        self.layout.grid.pack_into(cells["y"], weights * target)
        self.layout.grid.pack_into(cells["w"], weights)
        work.run(linear_step(), 0.0, 0.0, 1e-8, -1)
        cells["y"][:] = outcome
        return self.layout.unpack_parameters(work["da"], work["du"], 0)

    # The state at the end of the latest run.

    def parameters(self) -> Parameters:
        return self.layout.unpack_parameters(self._work["a"], self._work["u"], self._work.rank)

    def last_step(self) -> Parameters:
        return self.layout.unpack_parameters(self._work["da"], self._work["du"], self._work.rank)

    def coefficients(self) -> Array:
        return self.layout.coefficients(self._work["u"])

    def index(self) -> Array:
        return self.layout.grid.unpack(self._cells["z"])

    def score(self) -> Array:
        """Return each row's weighted score in the index."""
        return self.layout.grid.unpack(self._cells["s"])

    def curvature(self) -> Array:
        return self.layout.grid.unpack(self._cells["w"])
