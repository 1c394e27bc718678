"""The weights that an estimate implies on the outcomes.

An average of gaps is sum(v * y): exactly in a linear model without factors, and otherwise to first
order, at fixed tuning. On the averaged rows v is their own share s. On the rows that the fit sees,

    v = -D Z H^-1 Z' (s * dmean/dindex),

where Z holds the index's derivatives in all the parameters, H is the Hessian of the penalised
objective, and D is the derivative of each row's score in its outcome. Without factors these are
the weights of Borusyak, Jaravel and Spiess (2024).
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np

from ifepanel._arrays import Array, crossed, group_sums
from ifepanel._optimize.newton_response import NewtonResponse
from ifepanel._optimize.tangent import effect_blocks
from ifepanel._panel import Panel
from ifepanel._parameters import Parameters
from ifepanel._treatment.identification import at_limits
from ifepanel._treatment.imputation import Blend, Estimator, Imputed
from ifepanel._treatment.schedule import ever
from ifepanel._treatment.second_stage import second_stage


@dataclass(frozen=True)
class Influence:
    """An estimate's weight on each visible outcome, and each row's term in its estimation error.

    A cluster's terms sum to the first-order change of the estimate when the fit loses it.
    """

    weights: Array
    terms: Array


def _with_unit_entities(panel: Panel, theta: Parameters) -> tuple[Panel, Parameters]:
    """Append entities whose loadings are zero, and then each unit vector, observed in every period.

    They have no weight. A gradient on their rows acts on the factors alone.
    """
    count, n_periods = theta.rank + 1, panel.n_periods
    entity, time = np.indices((count, n_periods)).reshape(2, -1)
    extra = panel.rows(np.zeros(len(entity), dtype=int))
    absorbed = tuple(
        replace(
            effect,
            codes=np.append(
                effect.codes,
                {"entity": panel.n_entities + entity, "time": time}.get(
                    str(effect.side), added.codes
                ),
            ),
            n_levels=effect.n_levels + (count if effect.side == "entity" else 0),
            covariates=np.vstack([effect.covariates, np.zeros_like(added.covariates)]),
        )
        for effect, added in zip(panel.absorbed, extra.absorbed, strict=True)
    )
    wider = replace(
        panel,
        y=np.append(panel.y, extra.y),
        x=np.vstack([panel.x, extra.x]),
        entity=np.append(panel.entity, panel.n_entities + entity),
        time=np.append(panel.time, time),
        n_entities=panel.n_entities + count,
        absorbed=absorbed,
    )
    loadings = np.vstack([theta.loadings, np.eye(count)[:, 1:]])
    return wider, Parameters.zero(wider).extended(loadings, theta.factors)


class _FitResponse:
    """How one fit's parameters and index respond to the outcomes that it sees."""

    def __init__(self, estimator: Estimator, fit: Imputed, hidden: Array) -> None:
        panel = estimator.panel
        family = estimator.panel.family
        theta = fit.theta.active()
        is_interior = ~np.isnan(fit.mean) & ~at_limits(panel, ~hidden)[0]
        visible = ~hidden & is_interior
        self._in_second_stage = np.zeros(len(hidden), dtype=bool)
        if estimator.two_stages:
            self._in_second_stage = ever(panel.entity, hidden)[panel.entity]
            theta = second_stage(
                panel, fit.theta, np.where(visible, panel.y, np.nan), self._in_second_stage
            )[0]
        index = np.where(is_interior, theta.index(panel), 0.0)
        weights = np.where(
            visible,
            panel.weighted(np.ones(len(index))) if fit.weights is None else fit.weights,
            0.0,
        )
        self.panel = panel
        self.theta = theta
        self.penalty = fit.penalty if theta.rank else 0.0
        self.mean_slope = np.where(is_interior, family.mean_derivative(index), 0.0)
        self.score = weights * family.score(panel.y, index)
        ones, zeros = np.ones(len(index)), np.zeros(len(index))
        self._score_slope = weights * (family.score(ones, index) - family.score(zeros, index))
        self.curvature = weights * family.weight(index) - self.score * family.link_curvature(index)
        self._by_entity = effect_blocks(panel, theta)[0]
        self._shared_curvature = np.where(self._in_second_stage, 0.0, self.curvature)
        if estimator.two_stages and theta.rank:
            panel, theta = _with_unit_entities(panel, theta)
        self._padding = np.zeros(len(panel.y) - len(index))
        score = np.append(np.where(self._in_second_stage, 0.0, self.score), self._padding)
        curvature = np.append(self._shared_curvature, self._padding)
        self.newton = NewtonResponse(panel, theta, score, curvature, self.penalty)

    @functools.cached_property
    def _entity_inverse(self) -> Array:
        root = self._by_entity.inverse_root(np.where(self._in_second_stage, self.curvature, 0.0))
        return root @ root.transpose(0, 2, 1)

    def _through_second_stage(self, gradient: Array) -> tuple[Array, Array]:
        """Return the treated entities' change of index, and the gradient on the unit entities."""
        block, panel, rank = self._by_entity, self.panel, self.theta.rank
        if not (self._in_second_stage.any() and block.columns):
            return np.zeros(len(gradient)), self._padding
        columns = np.column_stack(block.columns)
        totals = group_sums(panel.entity, gradient[:, None] * columns)
        change = np.einsum("irs,is->ir", self._entity_inverse, totals)[panel.entity]
        direct = (change * columns).sum(axis=1)
        if not rank:
            return direct, self._padding
        on_factors = group_sums(panel.time, self.score[:, None] * change[:, :rank])
        return direct, np.vstack([-on_factors.sum(axis=1), on_factors.T]).ravel()

    def influence(self, gradient: Array, on_coefficients: Array | float = 0.0) -> Influence:
        """Differentiate a function with this gradient in the index and in the coefficients."""
        direct, on_unit_entities = self._through_second_stage(gradient)
        gradient = np.append(gradient - self.curvature * direct, on_unit_entities)
        change, of_penalty = self.newton.solve(gradient, on_coefficients)
        change = np.where(self._in_second_stage, direct, change[: len(direct)])
        # An entity that is lost takes its share of the penalty with it.
        terms = self.score * change - np.where(
            self._in_second_stage, 0.0, of_penalty[: len(direct)]
        )
        return Influence(self._score_slope * change, terms)

    def leverage(self, clusters: Array) -> tuple[Array, Array]:
        """Return the leverage on the effects that entities share: each row's, and its cluster's.

        A level that lies within one cluster adds nothing to the second.
        """
        weight = np.maximum(self._shared_curvature, 0.0)
        rank = self.theta.rank
        of_row, of_cluster = np.zeros((2, len(weight)))
        for number, block in enumerate(effect_blocks(self.panel, self.theta)[1:]):
            if not block.columns:
                continue
            ridge = np.zeros(len(block.columns))
            if number == 0:  # the periods' block, whose factors are penalised
                ridge[:rank] = self.penalty
            rows = weight * sum(part**2 for part in block.times(block.inverse_root(weight, ridge)))
            cells = crossed(block.codes, clusters)
            is_shared = np.bincount(cells)[cells] < np.bincount(block.codes)[block.codes]
            of_row = np.maximum(of_row, rows)
            of_cluster = np.maximum(of_cluster, np.bincount(cells, rows)[cells] * is_shared)
        return np.minimum(of_row, 1.0), np.minimum(of_cluster, 1.0)


class Response:
    """How a blend of fits responds to the outcomes that it sees."""

    def __init__(self, estimator: Estimator, fit: Blend, hidden: Array) -> None:
        self._shares, self._n_rows = fit.shares, len(hidden)
        self._fits = [_FitResponse(estimator, imputed, hidden) for imputed in fit.fits]

    @property
    def unidentified(self) -> Array:
        """Mask the coefficients that the visible rows do not identify."""
        return np.any([fit.newton.unidentified for fit in self._fits], axis=0)

    def _blended(self, parts: list[Influence]) -> Influence:
        weights = [part.weights for part in parts]
        terms = [part.terms for part in parts]
        return Influence(self._shares @ weights, self._shares @ terms)

    def of_average(self, rows: Array, shares: Array) -> Influence:
        """Return the influence of the visible rows on an average of these rows' gaps."""
        gradient = np.zeros(self._n_rows)
        gradient[rows] = -shares
        return self._blended([fit.influence(gradient * fit.mean_slope) for fit in self._fits])

    def of_coefficients(self, combination: Array) -> Influence:
        gradient = np.zeros(self._n_rows)
        return self._blended([fit.influence(gradient, combination) for fit in self._fits])

    def leverage(self, clusters: Array) -> tuple[Array, Array]:
        of_row, of_cluster = zip(*(fit.leverage(clusters) for fit in self._fits), strict=True)
        return self._shares @ of_row, self._shares @ of_cluster
