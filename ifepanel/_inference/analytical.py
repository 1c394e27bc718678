"""The plug-in estimate of the incidental-parameter bias."""

from __future__ import annotations

import numpy as np

from ifepanel._arrays import Array, group_sums, is_nested
from ifepanel._optimize.linearization import Linearization
from ifepanel._optimize.tangent import EffectBlock, effect_blocks
from ifepanel._panel import earlier_rows

# The expansion is meaningless where a fitted logit or probit index has a larger variance.
_LARGEST_VARIANCE = 1e3


def _dot(left: list[Array], right: list[Array]) -> Array:
    return sum((a * b for a, b in zip(left, right, strict=True)), np.zeros(1))


def _without_spanned(blocks: list[EffectBlock], rank: int) -> list[EffectBlock]:
    """Omit the fixed effects that a finer set spans, as region^year spans year."""

    def spanned(position: int, block: EffectBlock) -> bool:
        finer = (
            other
            for j, other in enumerate(blocks)
            if j != position and other.size and (j > 1 or len(other.columns) > rank)
            if (other.size, j) > (block.size, position)
        )
        only_constants = len(block.columns) == 1 and (position > 1 or rank == 0)
        return only_constants and any(is_nested(other.codes, block.codes) for other in finer)

    return [block for j, block in enumerate(blocks) if block.columns and not spanned(j, block)]


class AnalyticalBias:
    """The bias of the coefficients, and of any average of a function of the index.

    ``steps`` places each period in time, for the ``bandwidth`` lagged score terms that
    predetermined regressors need (Fernandez-Val and Weidner 2016). With ``empirical``, and for
    fractional outcomes, the squared scores estimate the scores' variances. Otherwise these are
    ``scale`` times the variances under the fitted distribution.
    """

    def __init__(
        self,
        linearization: Linearization,
        steps: Array | None,
        bandwidth: int,
        *,
        empirical: bool = False,
        scale: float = 1.0,
    ) -> None:
        panel, w, self.linearization = linearization.panel, linearization.weight, linearization
        blocks = effect_blocks(panel, linearization.theta)
        leverage = np.zeros(len(w))
        self.feedback = np.zeros(len(w))
        # Under the information equality, the variance of a fitted index is its leverage. Otherwise
        # it takes a sandwich formula.
        if empirical or panel.family.fractional:
            score_variance = linearization.score**2
        else:
            score_variance = panel.weighted(w)
        needs_sandwich = score_variance is not w
        self.variance = np.zeros(len(w)) if needs_sandwich else leverage
        distinct = _without_spanned(blocks, linearization.theta.rank) if panel.absorbed else blocks
        for block in distinct:
            if not block.columns:
                continue
            whitened = block.times(block.inverse_root(w))
            leverage += _dot(whitened, whitened)
            if needs_sandwich:
                self.variance += _dot(
                    whitened, block.times(block.gram(score_variance, whitened), whitened)
                )
            if bandwidth and block is blocks[0]:
                assert steps is not None
                self._add_feedback(whitened, steps[panel.time], bandwidth)
        # Rows with a huge leverage are as good as perfectly predicted, and add no bias.
        if panel.family.bounded:
            determined = leverage < _LARGEST_VARIANCE
            leverage = leverage * determined
            self.variance = self.variance * determined
            self.feedback *= determined
        skew = -0.5 * panel.family.relative_curvature(linearization.index) * self.variance
        if needs_sandwich:
            variance_from_row = score_variance / np.maximum(w, 1e-300) * leverage
            link_curvature = panel.family.link_curvature(linearization.index)
            skew += link_curvature * (variance_from_row - self.variance)
        if not empirical:
            skew, self.variance = scale * skew, scale * self.variance
        # Subtracting the score undoes the penalty; at an unpenalised optimum it sums to zero.
        self.mean_score = w * (skew - self.feedback) - linearization.score

    def _add_feedback(self, whitened: list[Array], step: Array, bandwidth: int) -> None:
        """Add how the scores of earlier periods shift each observation's fitted index."""
        entity = self.linearization.panel.entity
        for lag in range(1, bandwidth + 1):
            earlier = earlier_rows(entity, step, lag)
            pairs = np.maximum(np.bincount(entity, earlier >= 0), 1)
            shift = (
                _dot(whitened, [column[earlier] for column in whitened])
                * self.linearization.score[earlier]
            )
            rows_per_pair = (np.bincount(entity) / pairs)[entity]
            self.feedback += np.where(earlier >= 0, shift, 0.0) * rows_per_pair

    def of_coefficients(self) -> Array:
        return self.linearization.inverse_information @ (self.mean_score @ self.linearization.x)

    def of_sum(self, first: Array, second: Array, psi: Array) -> float:
        """Return the bias that the estimated effects add to the sum of a function of the index.

        ``first`` and ``second`` are its derivatives, and ``psi`` the projection of first / w.
        """
        return float(psi @ self.mean_score + 0.5 * self.variance @ second + first @ self.feedback)


def bai_bias(linearization: Linearization, steps: Array | None, bandwidth: int) -> Array:
    """Return the linear model's bias from heteroskedasticity and serial correlation (Bai 2009).

    Part of a regressor is u_i'g_t + a_i'v_t. A disturbance moves its period's estimated factors,
    which shifts the first part, and its entity's estimated loadings, which shifts the second.
    """
    panel = linearization.panel
    score = linearization.score
    projector = linearization.projector()
    by_entity, by_period = effect_blocks(panel, linearization.theta)[:2]
    roots = [block.inverse_root(linearization.weight) for block in (by_entity, by_period)]
    of_loadings, of_factors = (
        block.times(root @ root.transpose(0, 2, 1))[: linearization.theta.rank]
        for block, root in zip((by_entity, by_period), roots, strict=True)
    )
    loadings = [score**2 * column for column in of_loadings]
    for lag in range(1, bandwidth + 1):
        assert steps is not None
        earlier = earlier_rows(panel.entity, steps[panel.time], lag)
        later = np.flatnonzero(earlier >= 0)
        product = score[later] * score[earlier[later]]
        for total, column in zip(loadings, of_loadings, strict=True):
            total[later] += product * column[earlier[later]]
            total[earlier[later]] += product * column[later]
    # Only the parts of u and v that the loadings and factors do not span count.
    per_entity = _residualised_sums(
        panel.entity, [score**2 * column for column in of_factors], by_period.columns
    )
    per_period = _residualised_sums(panel.time, loadings, by_entity.columns)
    terms = []
    for x in panel.x.T:
        parts = projector.coefficients(linearization.weight * x)
        terms.append(np.sum(parts.loadings * per_entity) + np.sum(parts.factors * per_period))
    return -linearization.inverse_information @ np.array(terms)


def _residualised_sums(codes: Array, values: list[Array], columns: list[Array]) -> Array:
    """Sum the values by level, and return their residuals on the columns' means by level."""
    sums = group_sums(codes, np.column_stack(values))
    span = group_sums(codes, np.column_stack(columns)) / np.bincount(codes)[:, None]
    span /= np.linalg.norm(span, axis=0) + 1e-300
    return sums - span @ np.linalg.lstsq(span, sums, rcond=1e-10)[0]
