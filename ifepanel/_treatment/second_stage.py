"""The second stage of the generalised synthetic control, which fits the treated entities."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from ifepanel._arrays import Array
from ifepanel._kernels import Layout, Solver, Stopping
from ifepanel._panel import Absorbed, Panel
from ifepanel._parameters import Parameters
from ifepanel._simulation.refit import estimate_dispersion
from ifepanel._treatment.schedule import ever


def second_stage(panel: Panel, theta: Parameters, y: Array, rows: Array) -> tuple[Parameters, bool]:
    """Fit the loadings, levels and trends of the entities in ``rows``, given all other parameters.

    ``y`` is NaN where it is hidden. Returns the new parameters, and whether the fit converged.
    """
    is_fitted = ever(panel.entity, rows)
    is_trend = [e.side == "entity" for e in panel.absorbed]
    # Whatever the first stage left in these entities' loadings is arbitrary.
    theta = replace(
        theta,
        loadings=np.where(is_fitted[:, None], 0.0, theta.loadings),
        entity_effects=np.where(is_fitted, 0.0, theta.entity_effects),
        absorbed=tuple(
            np.where(is_fitted[:, None], 0.0, levels) if trend else levels
            for levels, trend in zip(theta.absorbed, is_trend, strict=True)
        ),
    ).active()
    part = panel.subset(rows)
    trends = [effect.covariates for effect in part.absorbed if effect.side == "entity"]
    columns = np.hstack([theta.factors[panel.time[rows]], *trends])
    coefficients = (
        (Absorbed(part.entity, part.n_entities, columns, "entity"),) if columns.size else ()
    )
    part = replace(
        part,
        x=part.x[:, :0],
        offset=theta.index(panel)[rows],
        time_effects=False,
        absorbed=coefficients,
    )
    if not part.additive:
        return theta, True
    solver, seen = Solver(Layout(part)), ~np.isnan(y[rows])
    solver.set_outcome(y[rows])
    start = Parameters.zero(part)
    if part.entity_effects and seen.any():  # the first stage says nothing of their level
        start = start.plus_constant(part, panel.family.level(y[rows][seen], part.offset[seen]))
    dispersion = estimate_dispersion(part, start.index(part))
    converged = solver.restart(solver.layout.pack_parameters(start), 0, 0.0, Stopping(), dispersion)
    fitted = solver.parameters()
    loadings = theta.loadings.copy()
    levels = theta.entity_effects.copy()
    levels[is_fitted], absorbed = fitted.entity_effects, [table.copy() for table in theta.absorbed]
    for estimates in fitted.absorbed:
        loadings[is_fitted] = estimates[:, : theta.rank]
        for table in itertools.compress(absorbed, is_trend):
            table[is_fitted] = estimates[:, theta.rank :]
    return replace(
        theta, loadings=loadings, entity_effects=levels, absorbed=tuple(absorbed)
    ), converged
