"""Make a panel without regressors from the rows in hand: outcome, offset, weights and effects."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ifepanel._arrays import Array
from ifepanel._families import Family
from ifepanel._input.data.columns import numbers, require_finite
from ifepanel._input.design.absorbed import Effect, learn_effect
from ifepanel._input.formula.evaluation import Term
from ifepanel._input.request import Request, total_offset
from ifepanel._input.rows import Evaluated, Ids, relearned
from ifepanel._messages import listed
from ifepanel._panel import Panel


@dataclass(frozen=True)
class Cells:
    """Some input ``rows`` as a panel, and the terms with their transforms fitted to them."""

    rows: Array
    panel: Panel
    effects: list[Effect]
    terms: dict[str, Term]
    mean_weight: float


def one_column(term: Term, rows: Array, role: str) -> Array:
    values = term.at(rows)
    if not isinstance(values, pd.Series) or term.box is not None:
        raise ValueError(f"The {role} {term.expression.name!r} must be one numeric column.")
    return numbers(values, term.expression.name)


def read_outcome(request: Request, family: Family, evaluated: Evaluated, rows: Array) -> Array:
    name, index = request.outcome.name, request.frame.index
    y = one_column(relearned(evaluated.outcome, evaluated, index, rows), rows, "outcome")
    require_finite(y, name, index, rows)
    least, most = y.min(), y.max()
    if least == most:
        raise ValueError(
            f"The outcome {name!r} is constant ({y[0]:g}), so there is nothing to fit."
        )
    if family.binary and not ((y == 0) | (y == 1)).all():
        values = np.unique(y)
        remedy = f"Recode it, for example as I({name} == {most:g})."
        if len(values) > 2 and least >= 0 and most <= 1:
            remedy = (
                "It looks like a share. Use IFELinear, or IFEPoisson with cov_type='robust'; for "
                "successes out of trials, IFEPoisson with the trials as exposure=."
            )
        elif len(values) > 2:
            remedy = f"Use IFEPoisson or IFELinear, or a threshold such as I({name} > {least:g})."
        raise ValueError(
            f"The outcome {name!r} must be coded 0/1 for a {family.name} model, but takes the "
            f"values {listed(values)}. {remedy}"
        )
    if family.name == "poisson" and least < 0:
        raise ValueError(
            f"The outcome {name!r} is negative in {(y < 0).sum():,} rows, which a Poisson model "
            "does not allow. Recode those rows, or use IFELinear."
        )
    return y


def assemble(
    request: Request, family: Family, ids: Ids, evaluated: Evaluated, rows: Array, y: Array
) -> Cells:
    index, structure = request.frame.index, request.structure
    terms = {code: relearned(t, evaluated, index, rows) for code, t in evaluated.terms.items()}
    offset = total_offset(request.offsets, index, rows)
    for code in request.offset_terms:
        require_finite(values := one_column(terms[code], rows, "offset"), code, index, rows)
        offset += values
    weights, mean_weight = None, 1.0
    if request.weights is not None:
        weights = numbers(request.weights, "weights")[rows]
        mean_weight = float((weights / weights.max()).mean() * weights.max())
        weights = weights / mean_weight
    columns = {"entity": request.entity, "time": request.time}
    sides: dict[tuple[str, ...], str] = {(str(own.name),): side for side, own in columns.items()}
    effects = [
        learn_effect(asked, request.groups, terms, index, rows, sides.get(asked.groups))
        for asked in request.effects
    ]
    panel = Panel(
        family=family,
        y=y,
        x=np.empty((len(y), 0)),
        offset=offset,
        entity=ids.entity[rows],
        time=ids.time[rows],
        n_entities=len(ids.entities),
        n_periods=len(ids.periods),
        entity_effects=structure.entity_effects,
        time_effects=structure.time_effects,
        weights=weights,
        absorbed=tuple(absorbed for _, absorbed in effects),
    )
    if len(rows) < len(index):
        panel = panel.renumbered()
    return Cells(rows, panel, [effect for effect, _ in effects], terms, mean_weight)
