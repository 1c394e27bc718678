"""Check a fit's assumptions, and say what to do about each that fails."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ifepanel._arrays import Array
from ifepanel._fitting.estimate import optima_of
from ifepanel._fitting.optima import closest_other_optimum
from ifepanel._input.design.redundancy import are_dummies
from ifepanel._input.sample import Sample
from ifepanel._kernels import Projector
from ifepanel._messages import BootstrapError, Caution
from ifepanel._optimize.fit import Settings, fit, fit_from
from ifepanel._optimize.linearization import Linearization
from ifepanel._optimize.nuclear import leading
from ifepanel._optimize.separation import SeparationError
from ifepanel._panel import Panel
from ifepanel._parameters import Parameters
from ifepanel._records.fit import Fitted
from ifepanel._selection.options import SelectOptions, residual_refitter
from ifepanel._selection.select import select
from ifepanel._simulation.copula import child_seed, fit_copula
from ifepanel._simulation.distributions import (
    Distribution,
    fitted_distribution,
    specifies_only_the_mean,
)
from ifepanel._simulation.draws import Job, report_failures, simulate
from ifepanel._simulation.recursion import recursion_of
from ifepanel._simulation.refit import Refitter
from ifepanel._simulation.serial import SerialCorrelation, scaled_residuals, serial_statistic

OK, ALARM, SKIPPED = "ok", "warning", "not checked"
NEARLY_ABSORBED = 0.05
_Z_THRESHOLD = 2.5
_PERFECT, _MANY_PERFECT = 1e-3, 0.25
_KINDS_WITH_A_CHECK = (
    "rival optimum",
    "no intercept",
    # These cautions are not repeated, since a check already covers each of them.
)

_USE_ROBUST = (
    "The default standard errors and the parametric bootstrap do not allow for this. Use "
    'bias_corrected("robust").'
)
_ADD_A_LAG = (
    "The lagged outcome is then not predetermined, which no correction allows for. Add another "
    "lag of the outcome."
)


@dataclass(frozen=True)
class Check:
    """``figure`` is what was measured, and ``reference`` what it is compared with."""

    name: str
    figure: float
    reference: float
    verdict: str
    detail: str
    remedy: str = ""


def _check(
    name: str, figure: float, reference: float, alarm: bool, detail: str, remedy: str
) -> Check:
    verdict, remedy = (ALARM, remedy) if alarm else (OK, "")
    return Check(name, float(figure), float(reference), verdict, detail, remedy)


def _skipped(name: str, why: str) -> Check:
    return Check(name, np.nan, np.nan, SKIPPED, why)


@dataclass(frozen=True)
class _ResidualStatistics:
    """The residuals' serial correlation and their dispersion, as two columns."""

    panel: Panel
    serial: SerialCorrelation | None

    def _dispersion(self, residuals: Array) -> float:
        if not self.panel.family.has_scale:
            return float(np.mean(residuals**2))
        variances = np.bincount(self.panel.entity, residuals**2) / np.bincount(self.panel.entity)
        return float(variances.std() / (variances.mean() + 1e-300))

    def __call__(self, y: Array, index: Array, used: Array) -> Array:
        serial = self.serial(y, index, used) if self.serial else np.zeros(len(y))
        spread = list(map(self._dispersion, scaled_residuals(self.panel, y, index, used)))
        return np.column_stack([serial, spread])


def _residual_checks(fitted: Fitted, refitter: Refitter, options: SelectOptions) -> list[Check]:
    sample, panel = fitted.sample, fitted.sample.panel
    index = refitter.theta.index(panel)
    if only_mean := specifies_only_the_mean(panel):
        distribution: Distribution = fit_copula(
            panel, index, sample.steps, len(index) - fitted.n_parameters
        )
    else:
        distribution = fitted_distribution(panel, index, fitted.scale)
    statistic = _ResidualStatistics(panel, serial_statistic(sample))
    job = Job(
        refitter=refitter,
        distribution=distribution,
        seed=child_seed(options.seed, 3),
        recursion=recursion_of(sample, []),
        statistic=statistic,
        n_with_statistic=options.reps,
    )
    drawn = simulate(job, options.reps, options.workers, "Diagnosis")
    values = drawn.statistic[report_failures(drawn.status, "draws of the diagnosis")]
    observed = statistic(panel.y[None], index[None], np.ones((1, len(index)), dtype=bool))[0]
    expected = values.mean(axis=0)
    z_scores = (observed - expected) / (values.std(axis=0, ddof=1) + 1e-300)
    serial = _skipped("serial correlation", "not checked, because the periods have no order")
    if statistic.serial:
        detail = (
            "the first-order autocorrelation of the residuals, compared with its mean in refits "
            "of independent simulated outcomes"
        )
        alarm = abs(z_scores[0]) > _Z_THRESHOLD
        advice = _ADD_A_LAG if sample.dynamic else _USE_ROBUST
        serial = _check("serial correlation", observed[0], expected[0], alarm, detail, advice)
    if panel.family.binary:
        return [
            serial,
            _skipped(
                "dispersion",
                "not checked, because the mean of a binary outcome determines its variance",
            ),
        ]
    if only_mean and panel.family.fractional:
        return [
            serial,
            _skipped(
                "dispersion",
                "not checked, because the model does not specify the variance of a fractional "
                "outcome",
            ),
        ]
    if panel.family.has_scale:
        detail = (
            "heteroskedasticity, as the coefficient of variation of the entities' residual "
            "variances, compared with its mean in refits of outcomes simulated from the model"
        )
    elif only_mean:
        detail = (
            "the Pearson dispersion of an outcome that is not a count, and so does not have the "
            "Poisson variance"
        )
    else:
        detail = "the Pearson dispersion, compared with its mean in refits of simulated outcomes"
    alarm = only_mean or z_scores[1] > _Z_THRESHOLD
    return [
        serial,
        _check(
            "dispersion", observed[1], 1 if only_mean else expected[1], alarm, detail, _USE_ROBUST
        ),
    ]


def _omitted_factors(fitted: Fitted, options: SelectOptions) -> Check:
    choice, rank = fitted.selection, fitted.settings.rank
    if not (choice and choice.path) or any(c.kind == "most factors" for c in choice.cautions):
        choice = select(fitted.sample, replace(options, method="robust"))
    detail = (
        "the number of factors that factors(robust) chooses, compared with the number in this fit"
    )
    alarm = choice.n_factors > rank
    remedy = "Too few factors can bias the coefficients."
    if fitted.sample.dynamic and rank > choice.n_factors:
        alarm, remedy = True, "With a lagged outcome, each superfluous factor adds bias."
    return _check(
        "leftover factor", choice.n_factors, rank, alarm, detail, f"{remedy} Use factors(robust)."
    )


def _perfect_predictions(fitted: Fitted) -> Check:
    name, panel = "perfect predictions", fitted.sample.panel
    if not panel.family.extremes:
        return _skipped(name, "not checked, because they cannot occur in a linear model")
    distance = np.abs(panel.y - panel.family.mean(fitted.point.theta.index(panel)))
    is_perfect = distance < _PERFECT * panel.y[panel.y > 0].min()
    share = np.mean(np.isin(panel.y, panel.family.extremes) & is_perfect)
    detail = f"the share of observations that are predicted to within {_PERFECT:g}"
    remedy = (
        "The coefficients depend on the other observations and on the penalty. Check how they "
        "change with the penalty."
    )
    return _check(name, share, _MANY_PERFECT, share > _MANY_PERFECT, detail, remedy)


def _within_variation(panel: Panel, weight: Array) -> Array:
    """Return the regressors net of the additive effects or, without any, of their means."""
    x = panel.x - weight @ panel.x / weight.sum()
    return Projector(panel, Parameters.zero(panel), weight).residuals(x) if panel.additive else x


def remaining_variance_shares(sample: Sample, theta: Parameters) -> Array:
    """Return the share of each regressor's variance that the factors leave; 1 if it is constant."""
    panel = sample.panel
    linearization = Linearization(sample.panel, theta)
    x = _within_variation(panel, linearization.weight)
    # The part of a regressor's mean that the factors leave does not count as variation.
    weight, ones = linearization.weight, np.zeros(len(x))
    if not panel.additive:
        ones = linearization.projector().residuals(np.ones((len(x), 1)))[:, 0]
    level = (weight * ones) @ linearization.x / (weight @ ones**2 + 1e-300)
    remaining = linearization.x - np.outer(ones, level)
    shares = weight @ remaining**2 / (weight @ x**2 + 1e-300)
    return np.where(np.ptp(panel.x, axis=0) > 0, np.minimum(shares, 1.0), 1.0)


def _absorbed(fitted: Fitted) -> Check:
    if not (fitted.settings.rank and fitted.coefficients.names):
        return _skipped(
            "absorbed regressors", "not checked, because the model has no factors or no regressors"
        )
    shares = remaining_variance_shares(fitted.sample, fitted.point.theta)
    smallest = shares.min()
    name = fitted.coefficients.names[int(shares.argmin())]
    detail = (
        "the smallest share of a regressor's variance that the factors do not absorb, which is "
        f"that of {name!r}"
    )
    remedy = (
        f"The coefficient of {name!r} is estimated from little variation. Check it with "
        "sensitivity()."
    )
    return _check(
        "absorbed regressors", smallest, NEARLY_ABSORBED, smallest < NEARLY_ABSORBED, detail, remedy
    )


def _low_rank(fitted: Fitted) -> Check:
    """Look for regressors that have a factor structure themselves.

    Such a regressor can take the place of the true factors, although the fitted ones absorb none of
    it.
    """
    name, sample, rank = "low-rank regressors", fitted.sample, fitted.settings.rank
    panel = sample.panel
    tested = np.ptp(sample.panel.x, axis=0) > 0
    for block in sample.design.blocks:  # a set of dummies is often meant as effects
        if block.contrasts and len(block.columns) >= 3:
            tested[block.columns[block.columns >= 0]] = False
    if not (rank and tested.any()):
        return _skipped(
            name,
            "not checked, because the model has no factors, or no regressors other than sets of "
            "dummies",
        )
    x = _within_variation(panel, np.ones(len(panel.y)))[:, tested]
    shares = np.array(
        [1 - np.sum(leading(panel, column, rank)[1] ** 2) / (column @ column) for column in x.T]
    )
    smallest = max(shares.min(), 0.0)
    worst = np.flatnonzero(tested)[shares.argmin()]
    detail = (
        "the smallest share of a regressor's variance that its leading principal components (one "
        f"for each factor) do not explain, which is that of {fitted.coefficients.names[worst]!r}"
    )
    remedy = (
        "Its effect is hard to distinguish from a factor, so its coefficient can be badly biased. "
        "Check it with sensitivity()."
    )
    if are_dummies(sample.design, panel.x)[worst]:
        remedy = "Factors can absorb a treatment. For the effect of a policy use IFETreatment."
    return _check(name, smallest, NEARLY_ABSORBED, smallest < NEARLY_ABSORBED, detail, remedy)


def _other_optima(fitted: Fitted, settings: Settings) -> Check:
    if not settings.rank:
        return _skipped(
            "rival optima", "not checked, because a model without factors has only one optimum"
        )
    optima, panel = fitted.optima, fitted.sample.panel
    if optima is None or not fitted.settings.search:
        optima = optima_of(panel, fit(panel, replace(settings, search=True, rescue=False)))
    other = closest_other_optimum(fitted, optima)
    detail = (
        "the largest difference of a coefficient, in standard errors, at another local optimum "
        "that fits about as well or better"
    )
    remedy = (
        "The data do not determine the coefficients well with this number of factors. See .optima "
        "and sensitivity()."
    )
    if other and other[0] < 0 and not fitted.settings.search:
        remedy = "A better optimum exists. Fit again without n_starts."
    return _check(
        "rival optima", other[1] if other else 0.0, 0.5, other is not None, detail, remedy
    )


def _intercept(fitted: Fitted, settings: Settings) -> Check:
    name, panel, theta = "missing intercept", fitted.sample.panel, fitted.point.theta
    if fitted.has_level:
        return Check(name, 0.0, 1.0, OK, "the model has an intercept or an additive fixed effect")
    detail = "the largest change in a coefficient, in standard errors, when an intercept is added"
    remedy = (
        "Without an intercept, the coefficients depend on where each regressor's zero lies. Write "
        "'1 +', or add a fixed effect after the bar."
    )
    with_intercept = replace(panel, x=np.column_stack([panel.x, np.ones(len(panel.y))]))
    start = replace(theta, coefficients=np.append(theta.coefficients, 0.0))
    try:
        solution = fit_from(with_intercept, start, replace(settings, search=False))
    except SeparationError:
        return _check(name, np.inf, 1.0, True, detail, remedy)
    linearization = Linearization(with_intercept, solution.theta)
    intercept_variance = linearization.scale * linearization.inverse_information[-1, -1]
    std_errors = np.sqrt(np.append(np.diag(fitted.coefficients.cov), intercept_variance))
    changes = np.nan_to_num(
        np.abs(solution.theta.coefficients - start.coefficients) / (std_errors + 1e-300)
    )
    alarm = changes[:-1].max(initial=0) > 1 or changes[-1] > 3 or not solution.converged
    detail += f" (the intercept has |z| = {changes[-1]:.1f})"
    return _check(name, changes[:-1].max(initial=0), 1.0, alarm, detail, remedy)


def diagnose(fitted: Fitted, cautions: list[Caution], options: SelectOptions) -> list[Check]:
    fitted.require_converged("The diagnosis")
    panel, theta, settings = fitted.sample.panel, fitted.point.theta, fitted.settings
    if settings.method == "gradient":
        raise ValueError(
            "The diagnosis compares local optima, which gradient descent does not reach exactly. "
            "Fit with method='newton'."
        )
    try:
        simulated = _residual_checks(fitted, residual_refitter(panel, theta, settings), options)
    except (ValueError, BootstrapError) as error:  # the other checks need no draws
        names = ("serial correlation", "dispersion")
        reason = f"not checked. {error}".removesuffix(".")
        simulated = [_skipped(name, reason) for name in names]
    return [
        *simulated,
        _omitted_factors(fitted, options),
        _perfect_predictions(fitted),
        _absorbed(fitted),
        _low_rank(fitted),
        _other_optima(fitted, settings),
        _intercept(fitted, settings),
        *(
            Check(
                caution.kind,
                np.nan,
                np.nan,
                ALARM,
                "a warning that these results carry",
                caution.message,
            )
            for caution in cautions
            if caution.kind not in _KINDS_WITH_A_CHECK and caution.severity == "warning"
        ),
    ]
