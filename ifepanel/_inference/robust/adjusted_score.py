"""Correct a dynamic model by centring its profile score at its simulated mean.

With a lagged outcome the profile score S(beta) has a non-zero mean at the true coefficients, which
causes the bias of Nickell (1981). The corrected estimate solves S(beta) = E[S(beta) | beta], as in
McCullagh and Tibshirani (1990) and Dhaene and Jochmans (2016). Correcting the estimate itself would
remove too little: the estimated effects are noisier than the true ones, so draws from them have
more variation in the lag than the data, and less bias. The mean score has no such error.

The equation can have several roots. The estimate is the first that lies on the way from the
uncorrected estimate in the direction of the correction.
"""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ifepanel._arrays import Array
from ifepanel._inference.partial_effects.definitions import DesignEffects, Effects
from ifepanel._inference.partial_effects.draw_errors import EffectErrors
from ifepanel._inference.robust.constants import ROBUST
from ifepanel._inference.robust.pass_through import PassThrough, PassThroughRatio
from ifepanel._inference.robust.uncertainty import Debiased, sums_at
from ifepanel._input.sample import Sample
from ifepanel._kernels import TOL
from ifepanel._messages import Caution, issue_caution, listed
from ifepanel._optimize.counting import count_effects
from ifepanel._optimize.fit import fit_effects
from ifepanel._panel import Panel
from ifepanel._parameters import Parameters
from ifepanel._records.draws import Plan
from ifepanel._simulation.copula import GaussianCopula, fit_copula, with_overlap
from ifepanel._simulation.draws import MAX_FAILED_SHARE, Batch, Job, report_failures, simulate
from ifepanel._simulation.dynamic_variances import variance_groupings, with_matched_variances
from ifepanel._simulation.one_step import OneStepRefitter
from ifepanel._simulation.parallel import Workers
from ifepanel._simulation.point_masses import PointMasses, fit_point_masses
from ifepanel._simulation.recursion import CannotSimulate, Recursion, recursion_of
from ifepanel._simulation.refit import Refitter, Status
from ifepanel._simulation.serial import (
    Neighbours,
    autocorrelation,
    scaled_residuals,
)


@dataclass(frozen=True)
class Evaluation:
    """The effects at some coefficients, the draws from there, and the adjusted Newton ``step``."""

    refitter: OneStepRefitter
    draws: Batch
    step: Array
    autocorrelation: float  # of the residuals
    pass_through: PassThroughRatio
    converged: bool

    @property
    def theta(self) -> Parameters:
        return self.refitter.theta


@dataclass(frozen=True)
class _ResidualMoments:
    """The residuals' weighted sum of squares and their autocorrelation, as two columns."""

    panel: Panel
    neighbours: Neighbours

    def __call__(self, y: Array, index: Array, used: Array) -> Array:
        panel = self.panel
        residuals = scaled_residuals(panel, y, index, used)
        squares = panel.weighted(residuals**2 / (1 if panel.trials is None else panel.trials))
        return np.column_stack([squares.sum(axis=1), autocorrelation(residuals, self.neighbours)])


@dataclass(frozen=True)
class AdjustedScore:
    """Evaluates the adjusted score of a sample, with the same random numbers at every point.

    ``rho`` is the autocorrelation of a local projection's overlapping disturbances. It and the
    ``point_masses`` are estimated once, so that the score is continuous in the coefficients.
    """

    sample: Sample
    refitter: Refitter
    recursion: Recursion
    groupings: list[Array]  # of the rows, for their variances
    rho: float
    seed: int
    workers: Workers
    point_masses: PointMasses | None = None

    @classmethod
    def of(
        cls,
        sample: Sample,
        refitter: Refitter,
        seed: int,
        workers: Workers,
        effects: Sequence[str] = (),
    ) -> AdjustedScore:
        """Raise CannotSimulate if the sample's lagged outcomes cannot be simulated."""
        panel, recursion = sample.panel, recursion_of(sample, list(effects))
        assert recursion is not None
        tolerance = max(refitter.settings.tol, ROBUST.draw_tolerance)
        refitter = replace(refitter, settings=replace(refitter.settings, tol=tolerance))
        index = refitter.theta.index(panel)
        score = cls(
            sample, refitter, recursion, variance_groupings(panel, recursion), 0.0, seed, workers
        )
        marginal = score._copula(refitter.theta).marginal
        point_masses = fit_point_masses(panel, panel.family.mean(index), marginal)
        score = replace(score, point_masses=point_masses)
        copula = score._copula(refitter.theta)
        job = Job(refitter, copula, 0, recursion)
        overlapping = with_overlap(job, copula, sample.shortest_lag, index, workers)
        return replace(score, rho=overlapping.rho)

    def _copula(self, theta: Parameters) -> GaussianCopula:
        panel = self.sample.panel
        index = theta.index(self.sample.panel)
        df_resid = len(index) - panel.x.shape[1] - count_effects(panel, self.refitter.theta.rank)
        copula = fit_copula(panel, index, self.sample.steps, df_resid)
        if self.point_masses:
            masses = self.point_masses.refitted(panel, panel.family.mean(index))
            copula = replace(copula, marginal=masses.regular, point_masses=masses)
        copula = with_matched_variances(copula, panel, theta, self.groupings)
        return replace(copula, rho=self.rho, memory=self.sample.shortest_lag - 1)

    def evaluate(
        self,
        coefficients: Array,
        start: Parameters,
        reps: int,
        effect_errors: EffectErrors | None = None,
        *,
        shows_progress: bool = False,
    ) -> Evaluation:
        """Refit the effects at these coefficients, and simulate the mean score there."""
        panel = self.sample.panel
        settings = replace(self.refitter.settings, search=False)
        solution = fit_effects(panel, start, coefficients, replace(settings, tol=TOL))
        refitter = OneStepRefitter(
            self.refitter.layout, solution.theta, settings, self.refitter.dispersion
        )
        linearization = refitter.linearization
        copula = self._copula(solution.theta)
        statistic = _ResidualMoments(panel, copula.neighbours)
        pass_through = PassThrough(
            self.sample, self.recursion, np.flatnonzero(self.sample.feedback_columns)
        )
        job = Job(
            refitter,
            copula,
            self.seed,
            self.recursion,
            effect_errors,
            statistic,
            reps,
            pass_through,
        )
        workers = self.workers
        if not shows_progress:
            workers = replace(workers, progress=False)
        draws = simulate(job, reps, workers)
        if not (succeeded := draws.status != Status.FAILED).any():
            raise CannotSimulate("The fixed effects could not be refitted in any simulated panel.")
        moments = statistic(
            panel.y[None], linearization.index[None], np.ones((1, len(panel.y)), bool)
        )[0]
        expected = np.ma.masked_invalid(draws.coefficients[succeeded]).mean(axis=0).filled(0.0)
        # The mean score is proportional to the residuals' variation and to the lags' response, so
        # both are matched to the data's.
        comparison = pass_through.compare(linearization.index, draws.pass_through[succeeded])
        variation = moments[0] / (draws.statistic[succeeded, 0].mean() + 1e-300)
        expected *= variation * comparison.ratio
        draws = replace(draws, effects=variation * draws.effects)
        regressors = panel.x - panel.x.mean(axis=0) if panel.additive else panel.x
        observed = linearization.inverse_information @ (linearization.score @ regressors)
        return Evaluation(
            refitter, draws, observed - expected, moments[1], comparison, solution.converged
        )


@dataclass(frozen=True)
class Path:
    """The direction of the correction.

    ``weights @ coefficients`` is the position along it, in standard errors.
    """

    weights: Array

    @classmethod
    def starting_at(cls, start: Evaluation) -> Path:
        linearization = start.refitter.linearization
        score = (linearization.weight * (linearization.x @ start.step)) @ linearization.x
        return cls(score / (np.sqrt(score @ start.step * start.refitter.dispersion) + 1e-300))

    def position(self, evaluation: Evaluation) -> float:
        return float(self.weights @ evaluation.theta.coefficients)

    def gap(self, evaluation: Evaluation) -> float:
        """Return the adjusted score along the path, which is zero at a root."""
        return float(self.weights @ evaluation.step)

    def direction(self, evaluation: Evaluation) -> Array:
        """Return the step of unit length that changes the rest of the score least."""
        move = evaluation.refitter.linearization.inverse_information @ self.weights
        return move / (self.weights @ move + 1e-300)

    def moved(self, evaluation: Evaluation, distance: float) -> Array:
        """Return coefficients further along, at which the rest of the score is about zero."""
        along = (distance - self.gap(evaluation)) * self.direction(evaluation)
        return evaluation.theta.coefficients + evaluation.step + along

    def slope(self, first: Evaluation, second: Evaluation) -> float:
        """Return the rate at which the gap closes: the slope of the binding function."""
        distance = self.position(second) - self.position(first)
        return (self.gap(first) - self.gap(second)) / distance if distance else 1.0


@dataclass(frozen=True)
class Root:
    """The point nearest to a root, whether one exists, and the binding function's slope there."""

    evaluation: Evaluation
    path: Path
    exists: bool
    measured_slope: float

    @property
    def binding_slope(self) -> float:
        return float(np.clip(self.measured_slope, *ROBUST.dynamic_slope_range))

    @property
    def transform(self) -> Array:
        """The inverse Jacobian of the adjusted score, relative to that of the plain score."""
        along = np.outer(self.path.direction(self.evaluation), self.path.weights)
        return np.eye(len(along)) + (1 / self.binding_slope - 1) * along


def _walk_to_root(score: AdjustedScore, reps: int) -> Root:
    """Step along the path until the gap changes sign, and then apply false position."""
    theta = score.refitter.theta
    start = current = below = score.evaluate(theta.coefficients, theta, reps)
    start.pass_through.require_match()
    path, slope, above = Path.starting_at(start), 1.0, None
    first_gap, visited = path.gap(start), [start]
    in_gaps, in_standard_errors = ROBUST.longest_root_distance
    furthest = path.position(start) + in_gaps * first_gap + in_standard_errors
    for _ in range(ROBUST.most_root_steps):
        if abs(gap := path.gap(current)) < ROBUST.root_tolerance:
            break
        if above is not None:
            root = path.position(below) + path.gap(below) / path.slope(below, above)
            distance = root - path.position(current)
        elif path.position(current) > furthest or gap > first_gap + 1:
            break
        else:  # a longer step could pass over two roots
            distance = min(gap / max(slope, 0.1), max(ROBUST.longest_root_step * first_gap, gap))
        try:
            following = score.evaluate(path.moved(current, distance), current.theta, reps)
        except CannotSimulate:  # the dynamics explode from here on
            break
        slope, current = path.slope(current, following), following
        below, above = (current, above) if path.gap(current) > 0 else (below, current)
        visited.append(current)
    nearest = min(visited, key=lambda point: abs(path.gap(point)))
    exists = above is not None or abs(path.gap(nearest)) < ROBUST.root_tolerance
    # The binding function usually flattens further on, so the slope is measured on that side.
    distance = ROBUST.dynamic_slope_distance / np.clip(slope, 0.5, 1)
    with contextlib.suppress(CannotSimulate):
        further = score.evaluate(path.moved(nearest, distance), nearest.theta, reps)
        slope = path.slope(nearest, further)
    # The root can lie beyond a flat stretch, which the data cannot rule out either. With entity
    # trends that is the rule around a unit root. Otherwise only a very flat one is more than noise.
    has_trends = any(effect.side == "entity" for effect in score.sample.panel.absorbed)
    for point in visited:
        if path.position(nearest) - path.position(point) > ROBUST.slope_distance:
            rate = path.slope(point, nearest)
            if has_trends or rate < ROBUST.dynamic_slope_range[0]:
                slope = min(slope, rate)
    return Root(nearest, path, exists, slope)


def find_root(score: AdjustedScore, reps: int, most_reps: int) -> Root:
    """Find the first root with ``reps`` draws, and confirm a flat one with ``most_reps``."""
    root = _walk_to_root(score, reps)
    # Where the gap is flat and near zero, simulation noise alone can make it cross.
    if root.exists and root.measured_slope < ROBUST.flat_slope and most_reps > reps:
        return _walk_to_root(score, most_reps)
    return root


def _cautions(sample: Sample, root: Root, final: Evaluation) -> list[Caution]:
    cautions = []
    lags = listed(rule.variable for rule in sample.feedback)
    if not root.exists or root.measured_slope < ROBUST.dynamic_slope_range[0]:
        message = (
            f"The coefficient of {lags} is weakly identified: its bias grows almost as fast as "
            "the coefficient does, as happens near a unit root or when the factors absorb the "
            "dynamics. The confidence intervals are only approximate. Use fewer factors or more "
            "periods, or compare with a GMM estimator such as Arellano and Bond's."
        )
        cautions.append(issue_caution("weak identification", message))
    observed = final.autocorrelation
    drawn = final.draws.statistic[final.draws.status != Status.FAILED, 1]
    excess = abs(observed - drawn.mean()) if len(drawn) >= 10 else 0.0
    least_excess, in_deviations = ROBUST.excess_autocorrelation
    if excess and excess > max(in_deviations * drawn.std(ddof=1), least_excess):
        message = (
            f"The residuals are serially correlated (autocorrelation {observed:.2f}, against "
            f"{drawn.mean():.2f} in the bootstrap draws), so the lagged outcome is not "
            "predetermined and the estimates can be inconsistent. Add another lag of the outcome."
        )
        cautions.append(issue_caution("serial correlation", message))
    if not final.converged:
        message = (
            "The fixed effects did not converge at the corrected coefficients, so the correction "
            "is unreliable. Use a larger penalty, or fewer factors."
        )
        cautions.append(issue_caution("unstable refits", message))
    return cautions


def _rescaling_caution(ratio: float, rescaled_part: Array, std_errors: Array) -> list[Caution]:
    """Warn where much rests on the ratio, which matches only a disturbance's first response."""
    if not (np.abs(rescaled_part) > ROBUST.most_rescaled * std_errors).any():
        return []
    message = (
        f"A disturbance moves the lagged terms {ratio:.2g} times as much in the data as in the "
        "bootstrap draws, as when many outcomes are zero. The correction is rescaled for that, but "
        "a part of the bias can remain, above all if the outcome is persistent and its lag enters "
        "as a threshold. For a 0/1 outcome, write the lag itself."
    )
    return [issue_caution("feedback", message)]


def _point_mass_caution(score: AdjustedScore) -> list[Caution]:
    panel = score.sample.panel
    per_entity = np.count_nonzero(~np.isin(panel.y, panel.family.extremes)) / panel.n_entities
    if score.point_masses is None or per_entity >= ROBUST.fewest_regular_outcomes:
        return []
    bounds = " or ".join(f"{bound:g}" for bound in panel.family.extremes)
    message = (
        f"Many outcomes are exactly {bounds}, which leaves only {per_entity:.2g} others per "
        "entity. The fixed effects are then too noisy for the correction, and up to half of the "
        "dynamic bias can remain. Use more periods, or compare with a GMM estimator."
    )
    return [issue_caution("short panel", message)]


def by_adjusted_score(
    sample: Sample, refitter: Refitter, effects: Effects | None, plan: Plan, workers: Workers
) -> Debiased:
    """Find the root with a few draws, and take a last Newton step with all of them."""
    # A nonlinear model's partial effects are rebuilt from each draw's own lagged outcomes.
    rebuilt = []
    if isinstance(effects, DesignEffects) and not sample.panel.family.has_scale:
        rebuilt = effects.names
    score = AdjustedScore.of(sample, refitter, plan.seed, workers, rebuilt)
    reps = max(ROBUST.root_draws, int(ROBUST.root_share * plan.reps))
    root = find_root(score, min(reps, plan.reps), min(ROBUST.flat_root_draws, plan.reps))
    theta = root.evaluation.theta
    effect_errors = None
    if effects:
        effect_errors = EffectErrors(None if rebuilt else effects, at_true_coefficients=True)
    final = score.evaluate(theta.coefficients, theta, plan.reps, effect_errors, shows_progress=True)
    succeeded = report_failures(final.draws.status)
    linearization = final.refitter.linearization
    estimation_errors = np.ma.masked_invalid(final.draws.coefficients[succeeded])
    not_estimable = estimation_errors.count(axis=0) < (1 - MAX_FAILED_SHARE) * len(succeeded)
    step = root.transform @ (final.step if root.exists else final.step - root.evaluation.step)
    sums, response = sums_at(
        effects,
        sample.panel,
        linearization.index + linearization.x @ step,
        theta.coefficients + step,
    )
    coefficients = np.where(not_estimable, np.nan, theta.coefficients + step)
    ratio = final.pass_through.ratio
    rescaled_share = 1 - min(ratio, 1 / ratio)
    bias, spread = (
        refitter.theta.coefficients - coefficients,
        estimation_errors.std(axis=0, ddof=1).filled(np.nan),
    )
    cautions = _cautions(sample, root, final) + _point_mass_caution(score)
    cautions += _rescaling_caution(ratio, rescaled_share * bias, spread / root.binding_slope)
    return Debiased(
        method="adjusted score",
        coefficients=coefficients,
        sums=sums - final.draws.effects[succeeded].mean(axis=0),
        response=response,
        refitter=replace(final.refitter, nearby=True, settings=refitter.settings),
        linearization=linearization,
        transform=root.transform,
        estimated_bias=bias,
        bias_se_fraction=float(
            np.hypot(ROBUST.dynamic_bias_se_fraction, ROBUST.bias_se_fraction * rescaled_share)
        ),
        description=(
            "Estimates are corrected for the Nickell bias, by centring the score at its mean in "
            f"{plan.reps} bootstrap draws, whose outcomes are simulated period by period. The "
            f"slope of the binding function is {root.binding_slope:.2f}."
        ),
        spread=spread,
        n_failed=plan.reps - len(succeeded),
        binding_slope=root.binding_slope,
        binding_slope_clipped=root.binding_slope != root.measured_slope,
        autocorrelation=score.rho,
        cautions=cautions,
    )
