"""The analytical and split-panel jackknife corrections, which keep the fit's covariance type."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ifepanel._arrays import Array, nearly_whole
from ifepanel._families import FAMILIES
from ifepanel._inference import split_panel
from ifepanel._inference.analytical import AnalyticalBias, bai_bias
from ifepanel._input.data.calendars import is_ordered
from ifepanel._kernels import Solution
from ifepanel._messages import Caution, issue_caution, listed, warn, warn_not_converged
from ifepanel._optimize.fit import fit_effects
from ifepanel._optimize.linearization import Linearization
from ifepanel._records.fit import Fitted

# The jackknife warns below this many periods, times the number of factors plus one.
_PERIODS_PER_EFFECT = 10

_MIN_SHARE_HALVED = 0.75


@dataclass(frozen=True)
class PlugIn:
    """A bias correction, with the fixed effects refitted at the corrected coefficients."""

    bias: Array
    solution: Solution
    linearization: Linearization
    halves: list[split_panel.Half]

    @property
    def converged(self) -> bool:
        return self.solution.converged and all(h.fit.solution.converged for h in self.halves)


def refit_effects(fitted: Fitted, bias: Array) -> Solution:
    """Refit the effects at corrected coefficients, with a search if the fit found other optima."""
    theta, optima = fitted.point.theta, fitted.optima
    has_other_optima = optima is not None and len(optima.runs) > 1
    settings = replace(fitted.settings, search=fitted.settings.search and has_other_optima)
    solution = fit_effects(fitted.sample.panel, theta, theta.coefficients - bias, settings)
    if not solution.converged:
        warn_not_converged(
            "The fixed effects did not converge at the corrected coefficients, so the predictions "
            "and standard errors that use them are unreliable. Use a larger penalty, or fewer "
            "factors."
        )
    return solution


def additional_effects(fitted: Fitted) -> list[str]:
    return [effect.name for effect in fitted.sample.effects if effect.side is None]


def _check_splits(fitted: Fitted) -> None:
    panel, periods, rank = fitted.sample.panel, fitted.sample.periods, fitted.settings.rank
    if additional := additional_effects(fitted):
        raise ValueError(
            "The jackknife needs each half of the panel to double the bias from every fixed "
            "effect, and halving the entities or periods does not do that for "
            f"{listed(additional)}. Use the 'robust' correction."
        )
    if not split_panel.splits_periods(panel, rank):
        return
    if not is_ordered(periods.labels):
        raise ValueError(
            f"The jackknife splits the periods in their true order, which the labels of "
            f"{periods.name!r} ({listed(periods.labels, 3)}) do not give. Convert them to numbers, "
            "dates or an ordered Categorical; if they have no order, as with importers, choose one."
        )


def split_panel_cautions(fitted: Fitted) -> list[Caution]:
    panel, rank, cautions = fitted.sample.panel, fitted.settings.rank, []
    mean_periods = len(panel.y) / panel.n_entities
    if split_panel.splits_periods(panel, rank) and mean_periods < _PERIODS_PER_EFFECT * (rank + 1):
        message = (
            f"The panel is short for the jackknife: each half has {mean_periods / 2:.3g} periods "
            'per entity, and the correction can add more bias than it removes. Use the "robust" '
            "correction."
        )
        cautions.append(issue_caution("short panel", message))
    if (share := split_panel.share_halved(panel, rank)) < _MIN_SHARE_HALVED:
        message = (
            f"Only {share:.0%} of the fixed effects have observations in both halves of the "
            "panel, as in a rotating panel, so the jackknife removes little of the bias. Use the "
            '"robust" correction.'
        )
        cautions.append(issue_caution("uneven halves", message))
    return cautions


def _halves(fitted: Fitted) -> list[split_panel.Half]:
    _check_splits(fitted)
    halves = split_panel.fit_halves(
        fitted.sample.panel, fitted.settings, fitted.sample.design.names
    )
    for half in halves:
        if not half.fit.solution.converged:
            warn_not_converged(
                f"The fit to the {half.name} did not converge, so the jackknife is unreliable. "
                "Use a larger penalty, or another correction."
            )
        elif half.fit.solution.penalty != fitted.settings.penalty:
            warn(f"The estimates diverged in the {half.name}, and a small penalty was added.")
    return halves


def includes_bai_terms(fitted: Fitted) -> bool:
    """Say whether the analytical correction includes Bai's terms."""
    linear = FAMILIES[fitted.sample.family].has_scale
    return linear and fitted.settings.rank > 0 and fitted.covariance.kind != "nonrobust"


def _counting_unit(y: Array) -> float | None:
    """Return the unit in which an outcome is a count, as 0.1 for counts in tens, if it has one."""
    unit = float(np.diff(np.unique(np.append(y, 0.0))).min())
    return None if y.max() > 1e5 * unit or (nearly_whole(y / unit) % 1).any() else unit


def analytical_terms(
    fitted: Fitted, linearization: Linearization, bandwidth: int
) -> AnalyticalBias:
    """Return the bias terms, with variances that do not depend on a Poisson outcome's units.

    Counts have the Poisson variance in the unit in which they are integers. A continuous outcome
    has no such unit, so its squared residuals estimate the variances.
    """
    panel, steps = fitted.sample.panel, fitted.sample.steps
    if panel.family.bounded or panel.family.has_scale:
        return AnalyticalBias(linearization, steps, bandwidth)
    unit = _counting_unit(panel.y)
    return AnalyticalBias(
        linearization, steps, bandwidth, empirical=unit is None, scale=unit or 1.0
    )


def _analytical_bias(fitted: Fitted, bandwidth: int) -> Array:
    sample = fitted.sample
    if includes_bai_terms(fitted) and (additional := additional_effects(fitted)):
        raise ValueError(
            "Bai's terms for heteroskedasticity and serial correlation are not known for a model "
            f"with both factors and the additional fixed effects {listed(additional)}. Use the "
            "'robust' correction."
        )
    linearization = Linearization(sample.panel, fitted.point.theta)
    bias = analytical_terms(fitted, linearization, bandwidth).of_coefficients()
    if includes_bai_terms(fitted):
        bias = bias + bai_bias(linearization, sample.steps, bandwidth)
    return bias


def plug_in(fitted: Fitted, method: str, bandwidth: int) -> PlugIn:
    """Return the "analytical" or the "jackknife" correction. The latest one is cached."""
    if (cached := fitted.cache.latest.get((method, bandwidth))) and cached.converged:
        return cached
    halves = []
    if method == "jackknife":
        halves = _halves(fitted)
        bias = split_panel.coefficient_bias(halves, fitted.point.theta.coefficients)
    else:
        bias = _analytical_bias(fitted, bandwidth)
    solution = refit_effects(fitted, np.nan_to_num(bias))
    correction = PlugIn(bias, solution, Linearization(fitted.sample.panel, solution.theta), halves)
    fitted.cache.latest = {(method, bandwidth): correction}
    return correction
