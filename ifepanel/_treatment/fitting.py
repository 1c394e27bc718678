"""Fit the untreated rows: with every check for a result, and quickly for a placebo."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ifepanel._arrays import Array
from ifepanel._input.sample import Sample
from ifepanel._optimize.fit import Settings
from ifepanel._optimize.identification import find_dependencies
from ifepanel._parameters import Parameters
from ifepanel._simulation.refit import estimate_dispersion, refit
from ifepanel._treatment.cross_validation import Tuning, recommended_fits
from ifepanel._treatment.identification import identified, identified_in_two_stages
from ifepanel._treatment.imputation import APPROXIMATE, EXACT, Blend, Estimator, Imputed, Imputer
from ifepanel._treatment.schedule import ever


def _plain_fit(imputer: Imputer, hidden: Array, names: list[str]) -> Imputed:
    estimator, panel = imputer.estimator, imputer.panel
    imputer.hide(hidden)
    if not imputer.shared.any():
        raise ValueError(
            "No rows are left to fit: the untreated outcome never varies within an entity or a "
            "period. Use family='linear', or fewer fixed effects."
        )
    redundant = [
        dependency.column for dependency in find_dependencies(panel.subset(imputer.shared))
    ]
    kept = np.delete(np.arange(len(names)), redundant)
    coefficients = np.zeros(len(names))
    part = replace(panel, x=panel.x[:, kept])
    refitted = refit(part, imputer.shared, estimator.settings, [names[j] for j in kept])
    coefficients[kept], solution = refitted.solution.theta.coefficients, refitted.solution
    theta = replace(solution.theta.embedded(panel, refitted.used), coefficients=coefficients)
    # Where the fit is perfect, the solver has no scale by which to judge its last step.
    is_perfect = panel.family.has_scale and solution.loss <= 1e-24 * float(panel.y @ panel.y)
    fit = imputer.finish(
        theta, theta.index(panel), solution.penalty, None, solution.converged or is_perfect
    )
    if estimator.two_stages:
        second_stage = imputer.used & ~np.isnan(fit.mean) & imputer.in_second_stage
        known = identified_in_two_stages(panel, theta, refitted.used, second_stage)
    else:
        known = identified(panel, theta, refitted.used)
    mean = np.where(known | imputer.is_separated, fit.mean, np.nan)
    return replace(fit, mean=mean)


def fit_base(sample: Sample, treated: Array, settings: Settings) -> tuple[Imputed, float]:
    """Fit the untreated rows without factors, and return that with its dispersion."""
    panel = sample.panel
    steps = sample.require_calendar("IFETreatment").periods
    blank = Imputed(Parameters.zero(panel), 0.0, None, panel.y, False)
    plain = Estimator(panel, steps, replace(settings, rank=0), blank, 1.0, False, False)
    base = _plain_fit(Imputer(plain), treated, sample.design.names)
    seen = ~treated & ~np.isnan(base.mean) & ~np.isin(base.mean, panel.family.extremes)
    dispersion = estimate_dispersion(panel.rows(seen), base.theta.index(panel)[seen])
    if panel.family.has_scale:  # a perfect fit leaves only rounding, which is no factor
        dispersion = max(dispersion, 1e-14 * float(panel.y[~treated].var() or panel.y.var()))
    return base, dispersion


def impute(estimator: Estimator, tuning: Tuning | None, hidden: Array, names: list[str]) -> Blend:
    """Return the estimator's fit; raise ValueError if the visible rows allow none."""
    imputer = Imputer(estimator)
    if tuning is None:
        return Blend([_plain_fit(imputer, hidden, names)], np.ones(1))
    best = tuning.best()
    fits = recommended_fits(imputer, hidden, hidden, best, EXACT)
    known = identified(estimator.panel, estimator.base.theta, imputer.used) | imputer.is_separated
    known &= ~np.isnan(estimator.base.mean)
    fits = [replace(fit, mean=np.where(known, fit.mean, np.nan)) for fit in fits]
    return Blend(fits, np.array(list(best.values())))


def impute_placebo(
    imputer: Imputer, tuning: Tuning | None, fit: Blend, hidden: Array, placebo: Array
) -> Blend:
    """Hide the ``placebo`` rows as well. Their entities have no say in the tuning."""
    if tuning is None:
        imputer.hide(hidden | placebo)
        (start,), stop = fit.fits, replace(APPROXIMATE, warm_up=0)
        return Blend(
            [imputer.run(start.theta.with_restarted_factors(), start.penalty, None, stop)],
            fit.shares,
        )
    best = tuning.best(without=ever(imputer.panel.entity, placebo))
    fits = recommended_fits(imputer, hidden | placebo, placebo, best, APPROXIMATE)
    return Blend(fits, np.array(list(best.values())))
