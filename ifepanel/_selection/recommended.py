"""``factors(robust)``: the number of factors at which robust confidence intervals are valid.

For R = 0, 1, 2, ... the rule stops at the first R at which

1. the largest singular value of the prewhitened residuals is not clearly larger than after random
   sign flips, and
2. one more factor changes no exogenous regressor's coefficient by more than a threshold, in
   standard errors.

Too few factors bias the coefficients as omitted variables do. With strictly exogenous regressors
one too many costs only precision (Moon and Weidner 2015). With a lagged outcome it also adds a
bias, which then looks like another factor. So both conditions are checked at coefficients from
which the dynamic bias has been removed.
"""

from __future__ import annotations

import numpy as np

from ifepanel._arrays import Array
from ifepanel._inference.robust.panel_size import has_too_few_periods, short_dynamic_panel
from ifepanel._input.sample import Sample
from ifepanel._messages import Caution, counted, listed
from ifepanel._optimize.counting import most_factors
from ifepanel._optimize.nuclear import leading
from ifepanel._optimize.tangent import effect_blocks
from ifepanel._panel import Panel
from ifepanel._parameters import Parameters
from ifepanel._records.selection import CoefficientPath, Selection
from ifepanel._selection.candidates import Candidates
from ifepanel._selection.constants import SELECTION
from ifepanel._simulation.parallel import Workers


def _rows_per_loading(panel: Panel) -> float:
    """Return the mean rows per entity or per period, whichever is less, net of additive effects."""
    blocks = effect_blocks(panel, Parameters.zero(panel))[:2]
    return min(len(panel.y) / (block.codes.max() + 1) - len(block.columns) for block in blocks)


def default_max_factors(panel: Panel) -> int:
    """Return the number of factors beyond which too few rows are left for each loading."""
    needed = (
        SELECTION.binary_rows_per_loading if panel.family.binary else SELECTION.rows_per_loading
    )
    by_rows = int((_rows_per_loading(panel) + 0.25) / needed)
    by_dimensions = (min(panel.n_entities, panel.n_periods) - 1) // 2
    if panel.family.log_link:  # beyond this size, each refit takes seconds
        by_cost = SELECTION.poisson_unknowns // min(panel.n_entities, panel.n_periods) - 1
        by_dimensions = min(by_dimensions, max(by_cost, 3))
    return max(most_factors(panel, min(SELECTION.most_factors, by_rows, by_dimensions)), 0)


def _can_hide_factors(panel: Panel, index: Array) -> bool:
    """Say whether a factor of a usual size would lie within the noise of a binary outcome."""
    rows = len(panel.y)
    information = panel.family.weight(index).mean()
    noise_level = (np.sqrt(panel.n_entities) + np.sqrt(panel.n_periods)) / np.sqrt(
        rows * information
    )
    return panel.family.binary and noise_level > SELECTION.weak_factor_size


class _Rule:
    """The two stopping conditions.

    ``statistics`` caches the test statistics of the first. In ``evidence``, those of factors that
    are too small to matter are limited to the threshold.
    """

    def __init__(self, sample: Sample, max_factors: int, workers: Workers) -> None:
        self.candidates = Candidates(sample, most_factors(sample.panel, max_factors + 1), workers)
        self.family = sample.panel.family
        self.dynamic = sample.dynamic
        self.max_factors = max_factors
        self.statistics: dict[int, float] = {}
        self.evidence: dict[int, float] = {}

    def residual_factor(self, rank: int) -> float:
        """Return the evidence for a factor in the residuals, as a multiple of its threshold."""
        candidates = self.candidates
        if rank not in self.evidence:
            # Smooth factors look like serial correlation, so also estimate it with more factors.
            ahead = 1 if self.family.binary or self.dynamic else 2
            ranks = range(rank, min(rank + ahead, candidates.max_rank) + 1)
            rho = min(map(candidates.persistence, ranks))
            score, excess = candidates.residuals(rank).excess_over_sign_flips(rho)
            self.statistics[rank] = score
            is_large = excess > SELECTION.least_excess
            self.evidence[rank] = score if is_large else min(score, SELECTION.evidence)
        is_later_binary = self.family.bounded and rank >= 2
        threshold = SELECTION.binary_evidence if is_later_binary else SELECTION.evidence
        return self.evidence[rank] / threshold

    def _change(self, rank: int, other: int, threshold: float) -> float:
        """Leave the lags out: a superfluous factor changes them even after the correction."""
        is_exogenous = ~self.candidates.sample.feedback_columns
        if other > self.candidates.max_rank or not is_exogenous.any():
            return 0.0
        change = self.candidates.change(rank, other)
        if self.family.binary:
            # Spare factors inflate the coefficients, by up to their parameters' share of the rows.
            panel = self.candidates.panel
            share = (other - rank) * (panel.n_entities + panel.n_periods) / len(panel.y)
            inflation = share * self.candidates.compared(rank).theta.coefficients
            change = change - np.clip(change, np.minimum(inflation, 0), np.maximum(inflation, 0))
        changes = self.candidates.in_standard_errors(change, other)
        return float(changes[is_exogenous].max() / threshold)

    def next_change(self, rank: int) -> float:
        """Return the largest change that more factors cause, as a multiple of its threshold."""
        if not self.dynamic:
            # Uncorrected logit and probit coefficients grow with every factor, needed or not.
            return 0.0 if self.family.bounded else self._change(rank, rank + 1, SELECTION.move)
        # Superfluous factors change the coefficients too, so a change counts only if the residuals
        # show some sign of a factor. Binary residuals often show none of a factor that matters.
        ranks = range(rank, min(rank + 1, self.candidates.max_rank) + 1)
        if not self.family.binary and all(self.residual_factor(r) < 0 for r in ranks):
            return 0.0
        threshold = SELECTION.binary_move if self.family.binary else SELECTION.move
        change = self._change(rank, rank + 1, threshold)
        if change > 1 or has_too_few_periods(self.candidates.panel, rank + 2):
            return change
        # Factors of equal strength can hide each other, so that each alone changes little.
        return max(change, self._change(rank, rank + 2, SELECTION.double_move))

    def is_enough(self, rank: int) -> bool:
        # Several factors of equal strength can hide each other, so the next fit is tested too.
        looks_ahead = rank < self.max_factors and not (self.family.bounded or self.dynamic)
        hidden = looks_ahead and self.residual_factor(rank + 1) > 1
        return not (self.residual_factor(rank) > 1 or hidden or self.next_change(rank) > 1)

    def is_doubtful(self, rank: int) -> bool:
        evidence = max(self.residual_factor(rank), self.next_change(rank))
        return evidence > SELECTION.doubtful_share or rank >= self.candidates.max_rank

    def has_sign_of_a_factor(self) -> bool:
        """Count the lags' changes too: they cannot choose a factor, but they can raise a doubt."""
        if self.is_doubtful(0):
            return True
        changes = self.candidates.in_standard_errors(self.candidates.change(0, 1), 1)
        return bool(changes.max() > SELECTION.move)

    def weak_factor_bias(self, rank: int) -> Array:
        """Return the bias that a weak last factor leaves, as a share of the change it causes."""
        evidence = max(self.evidence[rank - 1], 1.0)
        share = min(SELECTION.weak_factor_share, (SELECTION.weak_factor_evidence / evidence) ** 2)
        return share * self.candidates.change(rank, rank - 1)

    def largest(self, changes: list[Array], rank: int) -> Array:
        sizes = [
            self.candidates.in_standard_errors(change, rank).max(initial=0.0) for change in changes
        ]
        return changes[int(np.argmax(sizes))]

    def selection_shift(self, rank: int) -> Array:
        """Return the larger of the coefficients' changes with one factor fewer and one more."""
        others = [
            other for other in (rank - 1, rank, rank + 1) if 0 <= other <= self.candidates.max_rank
        ]
        return self.largest([self.candidates.change(rank, other) for other in others], rank)


def most_factors_caution(max_factors: int) -> Caution:
    message = (
        f"The choice of {counted(max_factors, 'factor')} equals max_factors, so more may be "
        "needed. Increase max_factors to check."
    )
    return Caution("most factors", message)


def _unsettled_caution(sample: Sample, rank: int, is_moving: Array) -> Caution:
    message = (
        f"The coefficients of {listed(np.array(sample.design.names)[is_moving])} have not settled "
        f"at {counted(rank, 'factor')}, the largest number allowed here. The robust confidence "
        "intervals are widened by how much they still change, but the estimates are unreliable "
        "for any number of factors. See sensitivity()."
    )
    return Caution("unsettled slopes", message)


def _weak_factors_caution(rank: int) -> Caution:
    message = (
        "The outcome is too rare, or the panel too small, to detect every factor that matters. "
        f"The confidence intervals can undercover if there are more factors than the {rank} chosen."
    )
    return Caution("faint factors", message)


def _with_spare_factors(sample: Sample, detected: int, max_factors: int) -> tuple[int, str]:
    """Return the number of factors that allows for hidden ones, and the reason for it."""
    wanted = detected + 1 if sample.dynamic else max(detected + 1, 2)
    affordable = int(_rows_per_loading(sample.panel) / SELECTION.hidden_rows_per_loading)
    if (rank := min(wanted, max_factors, affordable)) > detected:
        added = rank - detected
        return rank, f"it detects {detected}, and adds {added} in case weak ones are hidden"
    limit = "the panel's size" if detected >= affordable else "max_factors"
    return detected, f"it detects no more, and {limit} prevents adding one in case it is hidden"


def _path(rule: _Rule, rank: int, selection_shift: Array, reason: str) -> CoefficientPath:
    candidates = rule.candidates
    ranks = range(max(len(candidates.fits), rank + 1))
    uncorrected, compared = (
        [get(r) for r in ranks] for get in (candidates.uncorrected, candidates.compared)
    )
    return CoefficientPath(
        names=candidates.sample.design.names,
        coefficients=np.array([fit.theta.coefficients for fit in uncorrected]),
        std_errors=np.array([fit.std_errors for fit in uncorrected]),
        selection_shift=selection_shift,
        reason=reason,
        corrected=np.array([fit.theta.coefficients for fit in compared]) if rule.dynamic else None,
        corrected_std_errors=np.array([fit.std_errors for fit in compared])
        if rule.dynamic
        else None,
    )


def select_recommended(sample: Sample, max_factors: int, workers: Workers) -> Selection:
    panel = sample.panel
    rule = _Rule(sample, max_factors, workers)
    rank = 0
    while not rule.is_enough(rank) and rank < max_factors:
        rank += 1
    index = rule.candidates.fit(0).theta.index(panel)
    selection_shift, cautions = np.zeros(panel.x.shape[1]), []
    reason = "the residuals show no further factor"
    if rule.statistics[rank] > rule.evidence[rank]:
        reason = "the factor that remains in the residuals is significant but too small to matter"
    reason += ", and the rule found no other reason to add one"
    if not rule.is_enough(rank):
        reason = (
            "that is the largest number allowed here, although the residuals still show a factor "
            "or the coefficients still change"
        )
        if max_factors < default_max_factors(panel):
            cautions.append(most_factors_caution(max_factors))
        is_moving = (
            rule.candidates.in_standard_errors(rule.selection_shift(rank), rank)
            > SELECTION.unsettled
        )
        if is_moving.any():
            selection_shift = rule.selection_shift(rank)
            cautions.append(_unsettled_caution(sample, rank, is_moving))
    elif _can_hide_factors(panel, index):
        # With a lagged outcome a spare factor costs much more, so it needs some sign of one.
        if not sample.dynamic or rule.is_doubtful(rank):
            rank, reason = _with_spare_factors(sample, rank, max_factors)
        cautions.append(_weak_factors_caution(rank))
    if sample.dynamic and rank - 1 in rule.evidence:
        selection_shift = rule.largest([selection_shift, rule.weak_factor_bias(rank)], rank)
    if sample.dynamic and not rank:
        cautions += short_dynamic_panel(sample, rank, has_sign=rule.has_sign_of_a_factor())
    path = _path(rule, rank, selection_shift, reason)
    ranks = range(len(path.coefficients))
    figures = {
        "leftover": np.array([rule.statistics.get(r, np.nan) for r in ranks]),
        "persistence": np.array([rule.candidates.persistence(r) for r in ranks]),
    }
    values = leading(panel, panel.y - panel.family.mean(index), max_factors + 1)[1]
    return Selection(rank, values, method="robust", figures=figures, path=path, cautions=cautions)
