"""Impute the mean of rows that a fit does not see."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ifepanel._arrays import Array
from ifepanel._kernels import Layout, Solver, Stopping
from ifepanel._optimize.fit import Settings
from ifepanel._optimize.nuclear import grow, leading
from ifepanel._optimize.tangent import effect_blocks
from ifepanel._panel import Panel
from ifepanel._parameters import Parameters
from ifepanel._treatment.constants import TREATMENT
from ifepanel._treatment.identification import at_limits
from ifepanel._treatment.schedule import ever
from ifepanel._treatment.second_stage import second_stage

EXACT = Stopping(settled=np.inf)
APPROXIMATE = Stopping(tol=1e-3, maxiter=100, settled=np.inf, warm_up=1)


class Candidate(NamedTuple):
    """One way to impute. The ``penalty`` is a share of the least one that leaves no factor."""

    decay: float
    penalty: float
    rank: int


@dataclass(frozen=True)
class Imputed:
    """A fit, and the mean that it gives every row; NaN where it gives none."""

    theta: Parameters
    penalty: float
    weights: Array | None
    mean: Array
    converged: bool


@dataclass(frozen=True)
class Blend:
    """The fits whose means are averaged, with their shares. Plain imputation has one."""

    fits: list[Imputed]
    shares: Array

    @functools.cached_property
    def mean(self) -> Array:
        # The shares sum to one only up to rounding. This form is exact where the fits agree.
        first = self.fits[0].mean
        return first + self.shares @ [fit.mean - first for fit in self.fits]

    @property
    def coefficients(self) -> Array:
        return self.shares @ [fit.theta.coefficients for fit in self.fits]

    @property
    def converged(self) -> bool:
        return all(fit.converged for fit in self.fits)


@dataclass(frozen=True)
class Estimator:
    """The panel, its periods' steps, and how to impute.

    ``base`` is the fit without factors, which has this ``dispersion``. The ``recommended``
    estimator has weights and a penalty. With ``two_stages``, the coefficients, period effects and
    factors come from the entities that are never treated.
    """

    panel: Panel
    steps: Array
    settings: Settings
    base: Imputed
    dispersion: float
    recommended: bool
    two_stages: bool

    @property
    def needed_rank(self) -> int:
        """The number of factors that the data must identify; none if a penalty settles them."""
        return 0 if self.recommended else self.settings.rank

    @functools.cached_property
    def relative_residuals(self) -> Array:
        """The base's residuals, roughly in the units of the index."""
        derivative = self.panel.family.mean_derivative(self.base.theta.index(self.panel))
        return np.nan_to_num(self.panel.y - self.base.mean) / (
            derivative + 0.25 * np.median(derivative)
        )


class Imputer:
    """Runs many fits with one solver, each with different rows hidden. Not thread-safe."""

    def __init__(self, estimator: Estimator) -> None:
        self.estimator, self.panel = estimator, estimator.panel
        weights = (
            self.panel.weighted(np.ones(len(self.panel.y)))
            if estimator.recommended
            else self.panel.weights
        )
        self._weights = weights
        self._centre, self._implausible = self.panel.y.mean(), 5 * np.ptp(self.panel.y)
        blocks, rank = effect_blocks(self.panel, Parameters.zero(self.panel)), estimator.needed_rank
        self._needs = [(block.codes, len(block.columns) + rank) for block in blocks[:2]]
        self._needs += [(block.codes, len(block.columns)) for block in blocks[2:]]

    def hide(self, hidden: Array) -> None:
        """Leave these rows out of the fits that follow."""
        panel = self.panel
        self.is_separated, self._limits = at_limits(panel, ~hidden)
        self.used = self.shared = ~hidden & ~self.is_separated
        if self.estimator.two_stages:
            self.in_second_stage = ever(panel.entity, hidden)[panel.entity]
            self.shared = panel.varying_rows(panel.y, self.used & ~self.in_second_stage)
        self._supported = self._have_enough_rows()
        self._is_loaded = False

    def _have_enough_rows(self) -> Array:
        """Mask the rows whose every effect has as many visible rows as it has parameters."""
        (entity, of_entity), *others = self._needs
        informative = self.shared
        if self.estimator.two_stages:  # a control that is fitted exactly says nothing of a period
            informative = informative & (np.bincount(entity, informative) > of_entity)[entity]
        supported = np.ones(len(entity), dtype=bool)
        for codes, need in others:
            supported &= (np.bincount(codes, informative) >= need)[codes]
        return supported & (np.bincount(entity, self.used & supported) >= of_entity)[entity]

    @functools.cached_property
    def _solver(self) -> Solver:
        return Solver(Layout(replace(self.panel, weights=self._weights)))

    @property
    def solver(self) -> Solver:
        """The solver, holding the visible outcomes."""
        if not self._is_loaded:
            self._solver.set_outcome(np.where(self.shared, self.panel.y, np.nan))
            self._is_loaded = True
        return self._solver

    def finish(
        self,
        theta: Parameters,
        index: Array,
        penalty: float,
        weights: Array | None,
        converged: bool,
    ) -> Imputed:
        panel = self.panel
        if self.estimator.two_stages:
            y = np.where(self.used & self._supported, panel.y, np.nan)
            complete, second_converged = second_stage(panel, theta, y, self.in_second_stage)
            index = complete.index(panel)
            converged = converged and second_converged
        index = panel.family.capped_index(index, panel.y)
        mean = np.where(self._supported, panel.family.mean(index), np.nan)
        mean = np.where(self.is_separated, self._limits, mean)
        return Imputed(theta, penalty, weights, mean, converged)

    def run(
        self, start: Parameters, penalty: float, weights: Array | None, stop: Stopping
    ) -> Imputed:
        solver = self.solver
        if weights is not None:
            solver.set_weights(weights)
        if self.estimator.two_stages:  # loadings without rows would unbalance the factors' scale
            start = replace(
                start, loadings=start.loadings * ever(self.panel.entity, self.shared)[:, None]
            )
        packed = solver.layout.pack_parameters(start)
        converged = solver.restart(packed, start.rank, penalty, stop, self.estimator.dispersion)
        fit = self.finish(solver.parameters(), solver.index(), penalty, weights, converged)
        # Loadings can diverge where only hidden rows show it.
        diverged = (
            not penalty
            and start.rank
            and (np.abs(fit.mean - self._centre) > self._implausible).any()
        )
        return replace(fit, converged=False) if diverged else fit

    def penalty_path(
        self, weights: Array, candidates: Iterable[Candidate], stop: Stopping
    ) -> list[Imputed]:
        """Fit at decreasing penalties, starting each fit from the previous one."""
        panel, solver = self.panel, self.solver
        fit = self.run(self.estimator.base.theta, 0.0, weights, stop)
        fits = []
        most_factors = min(panel.n_entities, panel.n_periods) // 2
        largest_penalty = float(leading(panel, solver.score(), 1)[1][0])
        if panel.family.has_scale:  # a perfect fit leaves only rounding, which is no factor
            largest_penalty = max(largest_penalty, 1e-3 * self.estimator.dispersion**0.5)

        def continue_from(theta: Parameters, penalty: float, rank: int, stop: Stopping) -> Imputed:
            theta = theta.active().select(slice(rank))
            theta = grow(solver, theta, rank - theta.rank, penalty, only_above=1.001 * penalty)
            return self.run(theta, penalty, weights, stop)

        for _, share, rank in candidates:
            if share < TREATMENT.first_penalty / 2 and not fit.theta.rank:
                heavier = TREATMENT.first_penalty * largest_penalty
                fit = continue_from(fit.theta, heavier, min(rank + 1, most_factors), APPROXIMATE)
            if rank:
                fit = continue_from(
                    fit.theta, share * largest_penalty, min(rank, most_factors), stop
                )
            fits.append(fit)
        return fits
