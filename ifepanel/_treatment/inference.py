"""Give each estimate the standard error that its own treated and control clusters support.

An average over many treated clusters gets the jackknife, and one over few gets placebo assignments.
Where too few donors exist for those, the jackknife or the working covariance stands in.
"""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from scipy import stats

from ifepanel._arrays import Array, blanked, crossed, is_nested
from ifepanel._messages import listed
from ifepanel._simulation.parallel import Workers
from ifepanel._treatment import checks
from ifepanel._treatment.constants import TREATMENT
from ifepanel._treatment.correlations import (
    across_methods,
    correlations_of,
    joined,
    placebo_correlations,
)
from ifepanel._treatment.imputation import Blend
from ifepanel._treatment.imputation_bias import allow_for_bias, has_biased_coefficients
from ifepanel._treatment.linearization import Decomposer
from ifepanel._treatment.placebo_scaling import winsorised
from ifepanel._treatment.placebos import Placebos, placebo_errors
from ifepanel._treatment.records import Analysis, Contrast
from ifepanel._treatment.schedule import ever
from ifepanel._treatment.uncertainty import JACKKNIFE, PLACEBO, WORKING, Uncertainty
from ifepanel._treatment.under_null import variance_under_null
from ifepanel._treatment.working_covariance import WorkingCovariance


def _fit_working_covariance(analysis: Analysis, grouping: Array | None) -> WorkingCovariance:
    """Use the fit's residuals, unless its weights and its penalty distort them."""
    treated, clusters = analysis.schedule.treated, analysis.inference.clusters
    blend = Blend([analysis.base], np.ones(1)) if analysis.tuning else analysis.fit
    leverage = analysis.response(blend, treated).leverage(clusters)[0]
    panel, steps = analysis.sample.panel, analysis.estimator.steps
    (fit,) = blend.fits
    return WorkingCovariance(panel, steps, clusters, fit, ~treated, leverage, grouping)


def _decomposer(analysis: Analysis, count: int, grouping: Array | None = None) -> Decomposer:
    """A grouping matters unless its groups are periods, or each lies within a cluster."""
    if grouping is not None:
        codes = grouping + 1  # the rows without a group form one
        is_by_period = is_nested(analysis.sample.panel.time, codes)
        if not (is_by_period or is_nested(codes, analysis.inference.clusters)):
            return Decomposer(_fit_working_covariance(analysis, codes), count)
    working = analysis.cached("working", lambda: _fit_working_covariance(analysis, None))
    return Decomposer(working, count)


def _decompose(analysis: Analysis, contrasts: list[Contrast], count: int) -> Decomposer:
    decomposer = _decomposer(analysis, count, contrasts[0].grouping)
    for contrast in contrasts:
        response = analysis.response(contrast.fit, contrast.hidden)
        decomposer.use_fit(response, contrast.fit, contrast.hidden)
        for number, rows, shares in contrast.estimates():
            decomposer.add(number, response.of_average(rows, shares), rows, shares)
    return decomposer


def _spread_over_blend(analysis: Analysis, contrasts: list[Contrast], count: int) -> Array:
    """Return the estimates' covariance over the blended fits, which the jackknife omits."""
    shares = analysis.fit.shares
    each = np.zeros((len(shares), count))
    for contrast in contrasts:
        for imputed, fit in zip(each, contrast.fit.fits, strict=True):
            imputed += np.bincount(
                contrast.numbers, contrast.shares * fit.mean[contrast.rows], count
            )
    each -= shares @ each
    return (each.T * shares) @ each


def _jackknife(
    analysis: Analysis, contrasts: list[Contrast], decomposer: Decomposer
) -> tuple[Array, str]:
    """Return the covariance, and a sentence that describes it."""
    cov = decomposer.jackknife_covariance()
    inference = analysis.inference
    note = (
        f"Jackknife standard errors leave out each of {decomposer.working.n_clusters} clusters of "
        f"{inference.cluster_name} in turn, to first order."
    )
    if len(analysis.fit.fits) > 1:
        cov += _spread_over_blend(analysis, contrasts, len(cov))
        note += " They include the disagreement among the averaged fits."
    return cov, note


def _placebo_variances(placebos: Placebos) -> tuple[Array, Array]:
    """Return each estimate's variance and degrees of freedom."""
    seen = np.count_nonzero(~np.isnan(placebos.errors), axis=0)
    distinct = np.minimum(seen, placebos.n_donors)
    df = np.maximum(distinct - 2.0, 1.0)
    size = np.sqrt(np.nansum(winsorised(placebos.errors) ** 2, axis=0) / np.maximum(seen, 1))
    # With heavy tails too, a new assignment must fall inside the interval 19 times in 20.
    ordered = np.sort(np.abs(placebos.errors), axis=0)
    place = np.maximum(seen - 1, 0) * np.minimum(0.95 * (1 + 1 / np.maximum(distinct, 1)), 1.0)
    below, above = (
        np.take_along_axis(ordered, end(place).astype(int)[None], 0)[0]
        for end in (np.floor, np.ceil)
    )
    reach = below + (above - below) * (place % 1)
    variances = np.fmax(size, reach / stats.t.isf(0.025, df)) ** 2 + placebos.missed
    return np.maximum(variances, placebos.least_variance), df


def _without_effect_on_spread(placebos: Placebos, decomposer: Decomposer) -> tuple[Array, Array]:
    """Return the factors that undo an effect's scaling of the treated clusters' spread.

    The first gives the counterfactual's variance, and the second keeps the outcomes' own noise.
    """
    rest, weight = 1 - placebos.spread_share, placebos.spread_weight
    from_spread = sum(
        variance_under_null(
            placebos.spread_share, rest * weight / (1 - weight), decomposer.figure("noise_at_ratio")
        )
    )
    return rest + from_spread, rest + from_spread * decomposer.figure("own_noise")


def _placebo_note(placebos: Placebos, among: Array, cluster_name: str) -> str:
    subject = "Standard errors"
    if not among.all():
        subject += " of estimates with few treated clusters"
    return (
        f"{subject} come from {len(placebos.errors)} placebo assignments of the treatment to "
        f"{placebos.n_donors[among].max()} control clusters of {cluster_name}, rescaled to the "
        "treated clusters' variance (Conley and Taber 2011; Ferman and Pinto 2019)."
    )


def _random_share_note(analysis: Analysis, placebos: Placebos) -> list[str]:
    panel, treated, clusters = (
        analysis.sample.panel,
        analysis.schedule.treated,
        analysis.inference.clusters,
    )
    cells = crossed(clusters, panel.time)
    is_left_out = ever(cells, treated)[cells] & ~ever(panel.entity, treated)[panel.entity]
    if panel.follows_entities and is_left_out.any():
        cause = "Some clusters are only partly treated"
        remedy = "the formula has subgroup-by-period effects"
    elif placebos.splits_at_random:
        cause = "These estimates divide the treated clusters in a way that few controls share"
        remedy = "by() gets a variable that divides the controls likewise"
    else:
        return []
    return [
        f"{cause}, so a placebo takes a random share of a control cluster's entities, within any "
        "subgroups that the fixed effects define. If an estimate's entities form a subgroup with "
        f"shocks of its own, the standard error is too small unless {remedy}."
    ]


def _choose_methods(
    analysis: Analysis, decomposer: Decomposer, placebos: Placebos | None, wanted: Array
) -> Array:
    methods = np.where(wanted, WORKING, JACKKNIFE).astype(object)
    needed = np.full(len(wanted), TREATMENT.fewest_donors)
    if analysis.inference.method == "auto":
        methods[decomposer.figure("effective_treated") >= TREATMENT.fewest_effective] = JACKKNIFE
        # Where most controls are too sparse to take a placebo, the rest do not represent them.
        has_many_controls = decomposer.figure("effective_controls") >= TREATMENT.many_donors
        needed[has_many_controls] = TREATMENT.enough_donors
    if placebos is not None:
        seen = np.count_nonzero(~np.isnan(placebos.errors), axis=0)
        methods[wanted & (np.minimum(seen, placebos.n_donors) >= needed)] = PLACEBO
    return methods


def _shows_no_noise(
    analysis: Analysis, contrasts: list[Contrast], methods: Array, placebos: Placebos | None
) -> Array:
    """Mask the estimates whose method sees only outcomes that lie at a limit, such as zero."""
    panel, varying_rows = analysis.sample.panel, np.zeros(len(methods))
    for contrast in contrasts:
        observed, imputed = panel.y[contrast.rows], contrast.fit.mean[contrast.rows]
        varies = (observed != imputed) | ~np.isin(imputed, panel.family.extremes)
        varying_rows += np.bincount(contrast.numbers, varies, len(methods))
    shows_none = (methods == JACKKNIFE) & (varying_rows == 0)
    if placebos is not None and panel.family.extremes:
        shows_none |= (methods == PLACEBO) & ~np.nan_to_num(placebos.errors).any(axis=0)
    return shows_none


def _with_diagnostics(result: Uncertainty, decomposer: Decomposer, y: Array) -> Uncertainty:
    """Add the figures that results show, and a floor below which an estimate is only rounding."""
    variance = decomposer.figure("variance") + 1e-300
    result.figures |= {
        "effective treated": decomposer.figure("effective_treated"),
        "effective controls": decomposer.figure("effective_controls"),
        "sampling share": decomposer.figure("sampling_variance") / variance,
        "own share": decomposer.figure("own_share"),
        "mean slope": decomposer.figure("mean_slope"),
        "ratio inflation": np.where(
            result.methods == JACKKNIFE, decomposer.figure("ratio_inflation"), np.nan
        ),
    }
    floor = (1e-9 * y.std() + 1e-12 * np.abs(y).max()) ** 2
    np.fill_diagonal(result.cov, np.maximum(np.diag(result.cov), floor))
    return result


def estimate_uncertainty(
    analysis: Analysis, contrasts: list[Contrast], names: list[Any], workers: Workers
) -> Uncertainty:
    """Return the estimates' covariance, each part of it by the method that suits it."""
    requested = analysis.inference.method
    result = Uncertainty.unknown(len(names))
    if requested is None:
        return result
    decomposer = _decompose(analysis, contrasts, len(names))
    has_few_treated = decomposer.figure("n_treated") < TREATMENT.many_clusters
    has_few_treated |= decomposer.figure("effective_treated") < TREATMENT.many_effective
    if requested == "auto":
        # A cluster's shocks cancel against controls inside it, which no placebo reproduces.
        has_outside_controls = decomposer.figure("inside_share") < TREATMENT.largest_inside_share
        wants_placebos, takes_placebos = has_few_treated, has_few_treated & has_outside_controls
    else:
        wants_placebos = takes_placebos = np.full(len(names), requested == "placebo")
    placebos = (
        placebo_errors(analysis, contrasts, decomposer, takes_placebos, workers)
        if takes_placebos.any()
        else None
    )
    if requested == "placebo" and placebos is None:
        raise ValueError(
            f"Placebos need {TREATMENT.fewest_donors} or more donor clusters, such as "
            "never-treated ones. Use inference='auto', or add controls."
        )
    result.methods = methods = _choose_methods(analysis, decomposer, placebos, wants_placebos)
    shows_no_noise = _shows_no_noise(analysis, contrasts, methods, placebos)
    methods[shows_no_noise] = WORKING
    variances = decomposer.figure("variance")
    df = decomposer.figure("df")
    blocks = []
    working = correlations_of(decomposer.working_covariance())
    if (among := methods == JACKKNIFE).any():
        cov, note = _jackknife(analysis, contrasts, decomposer)
        variances[among] = np.diag(cov)[among]
        blocks.append((among, correlations_of(cov[np.ix_(among, among)])))
        result.notes.append(note)
    if placebos is not None and (among := methods == PLACEBO).any():
        of_placebos, placebo_df = _placebo_variances(placebos)
        if analysis.sample.panel.family.extremes:
            under_null, with_own_noise = _without_effect_on_spread(placebos, decomposer)
            of_placebos *= with_own_noise
            result.figures["share under null"] = np.where(among, under_null / with_own_noise, 1.0)
        variances[methods == WORKING] *= np.median((of_placebos / (variances + 1e-300))[among])
        variances[among], df[among] = of_placebos[among], placebo_df[among]
        blocks.append((among, placebo_correlations(placebos, among, decomposer, working)))
        result.placebos = placebos.errors if among.all() else None
        result.notes.append(_placebo_note(placebos, among, analysis.inference.cluster_name))
        result.notes += _random_share_note(analysis, placebos)
        checks.check_placebos(result, placebos, analysis, names)
    if (among := methods == WORKING).any():
        df[among] = np.clip(decomposer.figure("effective_controls")[among] - 1, 2, 20)
        variances[among & (not decomposer.working.is_measured)] = np.nan
        result.notes.append(
            f"The standard error of {listed(itertools.compress(names, among))} comes from a "
            "covariance model fitted to the untreated residuals."
        )
    variances[(methods == JACKKNIFE) & (decomposer.figure("n_treated") == 1)] = np.nan
    if placebos is not None and len(blocks) > 1:
        trust = np.select([methods == JACKKNIFE, methods == PLACEBO], [1.0, placebos.spread_weight])
        working = across_methods(decomposer, working, trust)
    result.cov = joined(working, blocks) * np.sqrt(np.outer(variances, variances))
    result.figures["df"] = df
    allow_for_bias(result, analysis, contrasts, names)
    checks.check_clusters(result, analysis, names)
    checks.check_weights(result, analysis, contrasts, names)
    checks.check_extrapolation(result, analysis, contrasts, names)
    n_donors = np.zeros(len(names), dtype=int) if placebos is None else placebos.n_donors
    checks.check_limits(result, analysis, shows_no_noise, names)
    has_few_treated &= ~shows_no_noise
    checks.check_support(
        result, decomposer, has_few_treated, n_donors, names, forced=requested == "jackknife"
    )
    return _with_diagnostics(result, decomposer, analysis.sample.panel.y)


def covariate_uncertainty(analysis: Analysis) -> Uncertainty:
    """Return the jackknife covariance of the coefficients, which come from the untreated rows."""
    names, treated = analysis.sample.design.names, analysis.schedule.treated
    result = Uncertainty.unknown(len(names))
    none = np.zeros(0, dtype=int)
    if analysis.inference.method is None:
        return result
    decomposer = _decomposer(analysis, len(names))
    response = analysis.response(analysis.fit, treated)
    decomposer.use_fit(response, analysis.fit, treated)
    for number, unit in enumerate(np.eye(len(names))):
        decomposer.add(number, response.of_coefficients(unit), none, np.zeros(0))
    coefficients = np.array([fit.theta.coefficients for fit in analysis.fit.fits])
    shares = analysis.fit.shares
    coefficients -= analysis.fit.coefficients
    cov = decomposer.jackknife_covariance() + (coefficients.T * shares) @ coefficients
    result.cov, result.methods[:] = blanked(cov, response.unidentified), JACKKNIFE
    result.figures["df"] = decomposer.figure("df")
    result.figures["effective controls"] = controls = decomposer.figure("effective_controls")
    message = "Too few clusters carry the information about {}, so its standard error is imprecise."
    result.warn(
        "few clusters",
        (controls < TREATMENT.fewest_controls) & ~response.unidentified,
        names,
        message,
    )
    message = (
        "The untreated rows do not identify the coefficient of {}, so it has no standard error."
    )
    result.warn("unidentified", response.unidentified, names, message)
    is_biased = ~response.unidentified
    if analysis.tuning:
        cause = (
            "The recommended estimator shrinks its factors, so a regressor that is correlated with "
            "them takes up part of their effect."
        )
    else:
        cause = "With factors or few periods, a logit or probit has an incidental-parameter bias."
        if not (analysis.settings.rank and analysis.sample.panel.family.bounded):
            is_biased &= has_biased_coefficients(analysis, result.cov)
    message = (
        f"The coefficient of {{}} is estimated only to predict the counterfactual, and can be "
        f"biased. {cause} To interpret it, fit the formula to the untreated rows as an "
        "ordinary model, and use bias_corrected('robust')."
    )
    result.warn("biased coefficients", is_biased, names, message)
    result.notes.append(
        f"Jackknife standard errors leave out each cluster of {analysis.inference.cluster_name} in "
        "turn, to first order. The coefficients are not corrected for incidental-parameter bias."
    )
    return result
