"""Fit a model again: to part of the panel, or to other outcomes."""

from __future__ import annotations

import enum
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ifepanel._arrays import Array
from ifepanel._kernels import Layout, Solution, Solver, Stopping
from ifepanel._messages import listed
from ifepanel._optimize.counting import check_rank
from ifepanel._optimize.fit import Settings, fit, fit_from
from ifepanel._optimize.identification import check_regressors, find_dependencies
from ifepanel._optimize.linearization import Linearization
from ifepanel._optimize.separation import SeparationError, by_regressors, culprits, unseparated
from ifepanel._panel import Panel
from ifepanel._parameters import Parameters

_MANY_REGRESSORS = 12
_WARM_START = Stopping(tol=1.0, maxiter=30, settled=np.inf)


@dataclass(frozen=True)
class Refit:
    """A solution, the rows that it used, and its index there (zero elsewhere)."""

    solution: Solution
    used: Array
    index: Array


def separation_message(names: Sequence[str]) -> str:
    return (
        f"Regressor {listed(names)} separates the outcome: it predicts some rows perfectly, so "
        "its coefficient has no finite estimate."
    )


def refit(
    panel: Panel,
    rows: Array,
    settings: Settings,
    names: Sequence[str] | None = None,
    also_from: Parameters | None = None,
) -> Refit:
    """Fit the rows in a mask, except the separated ones. Raise ValueError if that is impossible.

    The fit computes its usual start, and ``also_from`` gives it a second one.
    """
    used = rows.copy()
    used[rows] = unseparated(panel.subset(rows))
    if not used.any():
        raise ValueError("The outcome never varies within an entity or period.")
    part = panel.subset(used)
    check_rank(part, settings.rank)
    check_regressors(part, names or [""] * panel.x.shape[1])
    try:
        solution = fit(part, settings).solution
    except SeparationError:
        if names is None:
            raise
        raise ValueError(separation_message([names[j] for j in culprits(part)[0]])) from None
    if also_from is not None:
        other = fit_from(
            part, also_from.subset(panel, used), replace(settings, penalty=solution.penalty)
        )
        if other.converged and (not solution.converged or other.objective < solution.objective):
            solution = other
    index = np.zeros(len(used))
    index[used] = solution.theta.index(part)
    return Refit(solution, used, index)


def estimate_dispersion(panel: Panel, index: Array) -> float:
    """Return the Pearson dispersion (1 if binary), which scales the solver's tolerance."""
    if panel.family.binary:
        return 1.0
    squares = panel.weighted((panel.y - panel.family.mean(index)) ** 2).sum()
    return float(squares / panel.family.variance(index).sum()) + 1e-300


class Status(enum.IntEnum):
    FITTED, RETRIED, RESCUED, FAILED = range(4)


@dataclass(frozen=True)
class Refits:
    """One row for each refit. ``used`` masks its sample; an unidentified coefficient is NaN."""

    status: Array
    coefficients: Array
    index: Array
    used: Array


class _SingleIndexStart:
    """Fits a draw roughly, with all the regressors merged into their fitted index.

    Most iterations are spent on the loadings, and with a single coefficient they are cheap.
    """

    def __init__(self, panel: Panel, theta: Parameters, penalty: float) -> None:
        self.solver = Solver(Layout(replace(panel, x=panel.x @ theta.coefficients[:, None])))
        self.coefficients, self.penalty = theta.coefficients, penalty
        self.start = replace(theta.with_restarted_factors(), coefficients=np.ones(1))

    def __call__(self, outcome: Array) -> Parameters:
        self.solver.set_outcome(outcome)
        theta = self.solver.newton(self.start, self.penalty, _WARM_START).theta
        return replace(
            theta.with_restarted_factors(), coefficients=theta.coefficients * self.coefficients
        )


@dataclass(frozen=True)
class Refitter:
    """Refits a panel many times: from ``theta`` if ``warm``, and otherwise from a new start.

    The ``dispersion`` scales the solver's tolerance. If the solutions lie
    ``nearby``, Newton's method skips its warm-up steps. ``rough`` refits are only accurate enough
    for statistics of the residuals.
    """

    layout: Layout
    theta: Parameters
    settings: Settings
    dispersion: float
    warm: bool = True
    nearby: bool = False
    rough: bool = False

    def __call__(self, y: Array, x: Array | None = None) -> Refits:
        """Refit each row of ``y``, with the matching ``x`` if given. NaN omits an observation."""
        refits = Refits(
            status=np.full(len(y), Status.FAILED),
            coefficients=np.zeros((len(y), self.layout.k)),
            index=np.zeros(y.shape),
            used=~np.isnan(y),
        )
        if self.warm:
            self._from_theta(y, x, refits)
        for b in np.flatnonzero(refits.status == Status.FAILED).tolist():
            self._from_scratch(y[b], None if x is None else x[b], refits, b)
        is_partial = (refits.status != Status.FAILED) & ~refits.used.all(axis=1)
        for b in np.flatnonzero(is_partial).tolist():
            if self._may_lose_identification(refits.used[b]):
                panel = self.layout.panel if x is None else replace(self.layout.panel, x=x[b])
                for dependency in find_dependencies(panel.subset(refits.used[b])):
                    refits.coefficients[b, [dependency.column, *dependency.others]] = np.nan
        return refits

    @cached_property
    def _information(self) -> Array:
        """An orthonormal basis that gives each row's share in the coefficients' information."""
        linearization = Linearization(self.layout.panel, self.theta)
        rows = np.sqrt(linearization.weight)[:, None] * linearization.x
        return np.linalg.qr(rows)[0]

    def _may_lose_identification(self, used: Array) -> bool:
        """Say whether the omitted rows hold far more than their share of some information.

        This is a cheap screen, which decides whether to test the other rows for collinearity.
        """
        if not self.layout.k:
            return False
        rows = self._information[~used]
        share_omitted = 1 - used.mean()
        return bool(
            np.linalg.eigvalsh(rows.T @ rows)[-1]
            > min(2 * share_omitted + 0.05, 0.8 - share_omitted)
        )

    def _single_index_start(self) -> _SingleIndexStart | None:
        """Return such a start if it saves time: in penalised binary models with many regressors."""
        panel, settings = self.layout.panel, self.settings
        steps_are_costly = self.layout.k >= _MANY_REGRESSORS and self.theta.coefficients.any()
        steps_are_many = (
            panel.family.binary and settings.rank and settings.penalty and not self.nearby
        )
        return (
            _SingleIndexStart(panel, self.theta, settings.penalty)
            if steps_are_costly and steps_are_many
            else None
        )

    def _from_theta(self, y: Array, x: Array | None, refits: Refits) -> None:
        panel, settings = self.layout.panel, self.settings
        layout = self.layout if x is None else self.layout.with_regressors(x[0])
        solver = Solver(layout)
        start = layout.pack_parameters(self.theta.with_restarted_factors())
        single_index_start = self._single_index_start() if x is None else None
        stop = (
            replace(settings.stop, warm_up=0)
            if self.nearby or single_index_start
            else settings.stop
        )
        stop = replace(stop, settled=np.inf, far=True) if self.rough else stop
        can_separate = panel.additive and panel.family.extremes
        for b, outcome in enumerate(y):
            if can_separate:
                refits.used[b] = panel.varying_rows(np.nan_to_num(outcome), refits.used[b])
                outcome = np.where(refits.used[b], outcome, np.nan)
                if not refits.used[b].any():
                    continue
            solver.set_outcome(outcome)
            if x is not None:
                solver.set_regressors(x[b])
            if single_index_start:
                start = layout.pack_parameters(single_index_start(outcome))
            if solver.restart(start, settings.rank, settings.penalty, stop, self.dispersion):
                refits.status[b], refits.coefficients[b] = Status.FITTED, solver.coefficients()
                refits.index[b] = solver.index()
        if not refits.used.all():
            refits.index[~refits.used] = 0.0

    def _from_scratch(self, y: Array, x: Array | None, refits: Refits, b: int) -> None:
        """Refit from a new start, without the rows that a rare regressor predicts perfectly."""
        panel, rows = self.layout.panel, ~np.isnan(y)
        panel = replace(panel, y=y, x=panel.x if x is None else x)
        n_starts = 1 if self.warm else self.settings.n_starts
        settings = replace(self.settings, search=False, n_starts=n_starts)
        result = None
        while result is None:
            if rows.any():
                rows[rows] = unseparated(panel.subset(rows))
            if not rows.any():
                return
            unidentified = [
                dependency.column for dependency in find_dependencies(panel.subset(rows))
            ]
            kept = np.delete(np.arange(self.layout.k), unidentified)
            # If the fit searched for its optimum, the generating model replaces that search.
            second_start = replace(self.theta, coefficients=self.theta.coefficients[kept])
            searched = self.settings.search and settings.rank
            try:
                part = replace(panel, x=panel.x[:, kept])
                result = refit(part, rows, settings, also_from=second_start if searched else None)
            except SeparationError as error:
                separation = by_regressors(error.panel)
                assert separation is not None
                rows[rows] = ~separation.moving
            except ValueError:  # too few rows remain, and the refit counts as failed
                return
        if result.solution.converged:
            rescued = result.solution.penalty != settings.penalty
            retried = Status.RETRIED if self.warm else Status.FITTED
            refits.status[b] = Status.RESCUED if rescued else retried
            refits.coefficients[b], refits.index[b], refits.used[b] = (
                np.nan,
                result.index,
                result.used,
            )
            refits.coefficients[b, kept] = result.solution.theta.coefficients
