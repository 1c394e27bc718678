"""Starting values for the search among local optima."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ifepanel._arrays import Array
from ifepanel._kernels import Layout, Solver, Stopping
from ifepanel._optimize.convex import fit_without_factors
from ifepanel._optimize.nuclear import grow, index_size, leading, relax, two_way_fit
from ifepanel._parameters import Parameters

_FEW_STEPS = Stopping(tol=1.0, maxiter=5, settled=np.inf, far=True)
_MAX_INDEX_CHANGE = 50.0  # the largest change in a Poisson index, so that the mean cannot overflow


class Starts:
    """Makes starts with ``rank`` factors, from the fit without factors (``base``) or an optimum."""

    def __init__(self, solver: Solver, base: Parameters, rank: int, penalty: float) -> None:
        self.solver, self.base, self.rank, self.penalty = solver, base, rank, penalty
        self.size = index_size(solver, base)
        self._two_way: Parameters | None = None

    def _with_full_rank(self, theta: Parameters) -> Parameters:
        return grow(self.solver, theta, self.rank - theta.rank, self.penalty)

    def nuclear(self, *, exact: bool = False) -> Parameters:
        """Return the paper's nuclear-norm start.

        Gradient descent ends close to its start, and so needs the ``exact`` version.
        """
        limit = self.rank + (10 if exact else 1)
        relaxed = relax(self.solver, self.base, lambda _: self.rank, limit, tight=exact)
        self._two_way = relaxed.two_way
        if self.solver.panel.components()[0].any():
            return self._by_component(relaxed.theta.coefficients)
        return self._with_full_rank(relaxed.theta.truncated(self.rank))

    def _by_component(self, coefficients: Array) -> Parameters:
        """Start each component of a disconnected panel separately; a joint start fits only one."""
        panel = self.solver.panel.at_coefficients(coefficients)
        theta, (entities, periods) = self._effects_at(Solver(Layout(panel))), panel.components()
        loadings = np.zeros((len(entities), self.rank))
        factors = np.zeros((len(periods), self.rank))
        for part in range(entities.max() + 1):
            rows = entities[panel.entity] == part
            component = panel.subset(rows)
            count = min(self.rank, component.n_entities, component.n_periods)
            grown = grow(Solver(Layout(component)), theta.subset(panel, rows), count, self.penalty)
            loadings[entities == part, :count] = grown.loadings
            factors[periods == part, :count] = grown.factors
        return replace(theta.extended(loadings, factors), coefficients=coefficients)

    @staticmethod
    def _effects_at(solver: Solver) -> Parameters:
        panel = solver.panel
        return fit_without_factors(solver).theta if panel.additive else Parameters.zero(panel)

    def at_coefficients(self, coefficients: Array) -> Parameters:
        """Start from these coefficients, with factors fitted to what they leave unexplained."""
        panel = self.solver.panel
        change = coefficients - self.base.coefficients
        if (
            panel.family.log_link
            and (largest := np.abs(panel.x @ change).max()) > _MAX_INDEX_CHANGE
        ):
            coefficients = self.base.coefficients + change * _MAX_INDEX_CHANGE / largest
        solver = Solver(Layout(panel.at_coefficients(coefficients)))
        theta = grow(solver, self._effects_at(solver), self.rank, self.penalty)
        return replace(
            solver.newton(theta, self.penalty, _FEW_STEPS).theta, coefficients=coefficients
        )

    def two_way(self) -> Parameters:
        """Start from the two-way fit, and turn the effects that the model lacks into factors."""
        panel = self.solver.panel
        fit = self._two_way or two_way_fit(self.solver, self.base)[0]
        no_entity = np.zeros(panel.n_entities)
        no_time = np.zeros(panel.n_periods)
        as_loadings = no_entity if panel.entity_effects else fit.entity_effects
        as_factors = no_time if panel.time_effects else fit.time_effects
        theta = replace(
            fit,
            loadings=np.column_stack([as_loadings, np.ones(panel.n_entities)]),
            factors=np.column_stack([np.ones(panel.n_periods), as_factors]),
            entity_effects=fit.entity_effects if panel.entity_effects else no_entity,
            time_effects=fit.time_effects if panel.time_effects else no_time,
        )
        theta = theta.truncated(self.rank, above=1e-6 * self.size)
        while theta.rank < self.rank - 1:  # one factor at a time
            theta = grow(self.solver, theta, 1, self.penalty)
            theta = self.solver.newton(theta, self.penalty, _FEW_STEPS).theta
        return self._with_full_rank(theta)

    def _with_noise(
        self, theta: Parameters, count: int, share: float, rng: np.random.Generator
    ) -> Parameters:
        n, t = len(theta.loadings), len(theta.factors)
        spread = np.sqrt(share * self.size / np.sqrt(n * t * count))
        # Random means let a factor start as a nearly constant one, which real data often have.
        loadings, factors = (rng.normal(rng.normal(size=count), 1.0, (k, count)) for k in (n, t))
        return theta.extended(spread * loadings, spread * factors)

    def random(self, rng: np.random.Generator) -> Parameters:
        return self._with_noise(self.base, self.rank, 1.0, rng)

    def annealed(self, rng: np.random.Generator) -> Parameters:
        """Take a few steps from a small random start, under a heavier penalty."""
        self.solver.evaluate(self.base)
        norm = leading(self.solver.panel, self.solver.score(), 1)[1][0]
        heavier = max(10 * self.penalty, norm * 10 ** rng.uniform(-3, -1))
        start = self._with_noise(self.base, self.rank, 0.01, rng)
        return self.solver.newton(start, heavier, _FEW_STEPS).theta.with_restarted_factors()

    def swapped(self, best: Parameters, rng: np.random.Generator) -> Parameters:
        """Replace one factor of an optimum by noise."""
        others = np.arange(self.rank) != rng.integers(self.rank)
        return self._with_noise(best.truncated().select(others), 1, 0.1, rng)

    def rotated(self, best: Parameters, extra: int, rng: np.random.Generator) -> Parameters:
        """Fit ``extra`` more factors, to leave a local optimum, and drop as many at random."""
        extra = min(extra, min(len(best.loadings), len(best.factors)) - self.rank)
        start = self._with_noise(best, extra, 0.01, rng)
        wider = self.solver.newton(start, self.penalty, _FEW_STEPS).theta.truncated()
        kept = np.linalg.qr(rng.normal(size=(wider.rank, self.rank)))[0]
        return replace(wider, loadings=wider.loadings @ kept, factors=wider.factors @ kept)
