"""Warn of each estimate whose standard error the design cannot support."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from ifepanel._arrays import Array
from ifepanel._messages import issue_caution
from ifepanel._treatment.constants import TREATMENT
from ifepanel._treatment.linearization import Decomposer
from ifepanel._treatment.placebos import Placebos
from ifepanel._treatment.records import Analysis, Contrast
from ifepanel._treatment.uncertainty import JACKKNIFE, PLACEBO, WORKING, Uncertainty


def check_placebos(
    result: Uncertainty, placebos: Placebos, analysis: Analysis, names: list[Any]
) -> None:
    """Warn of placebos that are unlike the estimates, and of refits that did not converge."""
    message = (
        "In {}, the treated clusters have a regressor or an effect that the placebos lack, such as "
        "their group's level or trend, or their own slope on a regressor that moves at the onset. "
        "A covariance model adjusts the standard error for that, and it can be far too large. Use "
        "common slopes, and give every entity a level or a trend, as in '| state + year' or "
        "'| state[year] + year'."
    )
    result.warn("unlike placebos", (result.methods == PLACEBO) & placebos.is_unlike, names, message)
    failed = np.count_nonzero(~placebos.converged)
    count = len(placebos.converged)
    report = f"{failed} of {count} placebo refits did not converge; their last iterates are used."
    if failed and analysis.tuning:  # the penalty keeps them near their optimum
        result.notes.append(report)
    elif failed:
        has_factors = analysis.settings.rank > 0
        remedy = "factors(robust), or fewer factors" if has_factors else "fewer fixed effects"
        message = (
            f"{report} That happens when the estimates diverge, and makes the standard errors "
            f"unreliable. Use {remedy}."
        )
        result.figures["warned"] |= result.methods == PLACEBO
        result.cautions.append(issue_caution("unstable refits", message))


def check_support(
    result: Uncertainty,
    decomposer: Decomposer,
    has_few_treated: Array,
    n_donors: Array,
    names: list[Any],
    *,
    forced: bool,
) -> None:
    """Warn of each estimate whose clusters cannot support its standard error."""
    controls = decomposer.figure("effective_controls")
    variance = decomposer.figure("variance")
    has_many_controls = controls >= TREATMENT.many_donors
    # Large controls can hold most of the weight and yet little of the noise.
    has_few_controls = (
        np.maximum(controls, decomposer.figure("controls_by_variance")) < TREATMENT.fewest_controls
    )
    has_few_controls &= decomposer.figure("control_variance") > TREATMENT.control_share * variance
    message = (
        "The effective number of control clusters for {} is below "
        f"{TREATMENT.fewest_controls:g}. Their noise is a large part of the estimate's variance "
        "and cannot be measured well, so the standard error is unreliable. Add controls, or leave "
        "out the periods that lack them."
    )
    result.warn("few controls", has_few_controls, names, message)
    has_lone_controls = decomposer.figure("unmeasured") > TREATMENT.control_share * variance
    has_lone_controls &= ~has_many_controls & ~has_few_controls
    message = (
        "A large part of the variance of {} comes from controls that alone determine a fixed "
        "effect or a factor, as a region's only control does. They have no residuals to measure "
        "their noise by, so the standard error is unreliable. Use coarser effects or fewer "
        "factors, or cluster by the effect's groups."
    )
    result.warn("few controls", has_lone_controls, names, message)
    has_few_controls |= has_lone_controls
    has_few_donors = (
        (result.methods == PLACEBO) & (n_donors < TREATMENT.enough_donors) & ~has_few_controls
    )
    message = (
        "The standard error of {} rests on placebos in only "
        f"{n_donors[has_few_donors].max(initial=0)} control clusters, so it is imprecise. Add "
        "controls if you can."
    )
    result.warn("few controls", has_few_donors, names, message)
    unsupported = (
        has_few_treated
        & (result.methods != PLACEBO)
        & (forced | ~has_many_controls)
        & ~has_few_controls
    )
    remedy = (
        "Use inference='auto'."
        if forced
        else "Placebo inference would be valid, but needs more never-treated clusters."
    )
    message = (
        "There are too few treated clusters for {}, so the jackknife is not valid and the "
        f"standard error is unreliable or missing. {remedy}"
    )
    result.warn(
        "few clusters", unsupported | (has_few_treated & has_few_controls & forced), names, message
    )
    if not decomposer.working.is_measured:
        message = (
            "No standard error could be computed for {}: the untreated rows are too few to measure "
            "the noise. Add controls or periods."
        )
        result.warn("no variance", result.methods == WORKING, names, message)


def check_limits(
    result: Uncertainty, analysis: Analysis, shows_no_noise: Array, names: list[Any]
) -> None:
    """Warn where a rare outcome does not vary in the rows that would show an estimate's noise."""
    limits = " or all ".join(f"{limit:g}" for limit in analysis.sample.panel.family.extremes)
    message = (
        f"The outcomes from which the variance of {{}} is estimated are all {limits}, as when no "
        "control has an event in a period. Its standard error comes from a covariance model "
        "instead, and is only a rough guide. Average over more periods, as with bins=."
    )
    result.warn("no variance", shows_no_noise, names, message)


def check_clusters(result: Uncertainty, analysis: Analysis, names: list[Any]) -> None:
    """Warn where the rows of repeated cross sections are taken as independent."""
    panel, clusters = analysis.sample.panel, analysis.inference.clusters
    if not panel.follows_entities and clusters.max() + 1 == panel.n_entities:
        message = (
            "The entities are observed about once each, and are taken as independent, so the "
            "standard error of {} ignores shocks to their groups. Pass the level at which the "
            "treatment is assigned as groups=."
        )
        result.warn("dependence", np.ones(len(names), dtype=bool), names, message)


def check_weights(
    result: Uncertainty, analysis: Analysis, contrasts: list[Contrast], names: list[Any]
) -> None:
    """Warn where the noise in the averaged rows is judged from rows with very different weights."""
    panel = analysis.sample.panel
    sizes = [] if panel.weights is None else [np.log(panel.weights)]
    sizes += [panel.offset] if panel.family.log_link and panel.offset.any() else []
    jumps = np.zeros((len(sizes), len(names)))
    for contrast, (jump, logs) in itertools.product(contrasts, zip(jumps, sizes, strict=True)):
        visible = ~contrast.hidden
        for codes in (analysis.followed_units, panel.time):
            means = np.bincount(codes, logs * visible) / np.maximum(np.bincount(codes, visible), 1)
            logs = logs - means[codes]
        jump += np.bincount(contrast.numbers, contrast.shares * logs[contrast.rows], len(names))
    message = (
        "The weights or the exposure of the rows in {} differ by a factor of over "
        f"{TREATMENT.weight_jump:g} from those of the same entities' untreated rows, from which "
        "their noise is judged. The standard error is unreliable if the noise changes with them. "
        "Use weights that the treatment does not change, or periods closer to the onset."
    )
    has_jump = (np.abs(jumps) > np.log(TREATMENT.weight_jump)).any(axis=0)
    result.warn("changing weights", has_jump & (result.methods != JACKKNIFE), names, message)


def check_extrapolation(
    result: Uncertainty, analysis: Analysis, contrasts: list[Contrast], names: list[Any]
) -> None:
    """Warn where unshrunken factors give the controls, or the periods, weights of both signs."""
    if not analysis.estimator.needed_rank:
        return
    panel = analysis.sample.panel
    of_controls, of_history = np.zeros((2, len(names)))
    for contrast in contrasts:
        response = analysis.response(contrast.fit, contrast.hidden)
        for number, rows, shares in contrast.estimates():
            during = np.isin(panel.time, panel.time[rows])
            on_rows = response.of_average(rows, shares).weights
            weights = np.bincount(panel.entity, on_rows * during)
            # In a nonlinear model the weights also convert between the entities' scales.
            net = abs(weights.sum()) + 1e-300 if panel.family.extremes else 1.0
            of_controls[number] = np.abs(np.delete(weights, panel.entity[rows])).sum() / net
            own = on_rows[np.isin(panel.entity, panel.entity[rows])]
            of_history[number] = np.abs(own).sum() / max(abs(own.sum()), 1.0)
    message = (
        "The counterfactual of {} extrapolates from the controls: their absolute weights sum to "
        f"as much as {of_controls.max():.3g}, where an average of controls has 1. If a factor is "
        "weak, the estimate is erratic and its standard error can be far too large. Use fewer "
        "factors, or factors(robust)."
    )
    is_extrapolated = of_controls > TREATMENT.largest_gross_weight
    result.warn("extrapolation", is_extrapolated, names, message)
    message = (
        "The counterfactual of {} extrapolates from untreated periods in which a factor hardly "
        f"moves: their absolute weights sum to as much as {of_history.max():.3g}, where an average "
        "of periods has 1. The estimate is erratic, and its standard error can be far too large. "
        "Use fewer factors, or factors(robust)."
    )
    has_flat_history = of_history > TREATMENT.largest_gross_history
    result.warn("extrapolation", has_flat_history & ~is_extrapolated, names, message)
