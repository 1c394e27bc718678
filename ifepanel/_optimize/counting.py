"""Count the free parameters in the effects, and check that a panel is large enough for them."""

from __future__ import annotations

import numpy as np

from ifepanel._messages import counted
from ifepanel._panel import Panel, linked_parts


def count_effects(panel: Panel, rank: int) -> int:
    """Count the free parameters in the loadings, factors and additive fixed effects.

    With additional fixed effects this is an upper bound, because it finds only the redundancies
    between two of them at a time.
    """
    n_slopes = {effect.side: len(effect.columns) for effect in panel.absorbed}
    per_entity = rank + panel.entity_effects
    per_period = rank + panel.time_effects
    count = 0
    for side, codes, per_level in (
        ("entity", panel.entity, per_entity),
        ("time", panel.time, per_period),
    ):
        per_level += n_slopes.get(side, 0)
        rows = len(codes) // (panel.n_entities if side == "entity" else panel.n_periods)
        sizes = np.full(len(codes) // rows, rows) if panel.balanced else np.bincount(codes)
        count += np.minimum(sizes, per_level).sum()
    if per_entity and per_period:
        entities, periods = (np.bincount(part) for part in panel.components())
        count -= np.minimum(entities, per_period) @ np.minimum(periods, per_entity)
    earlier = [panel.entity] if panel.entity_effects else []
    if panel.time_effects:
        earlier.append(panel.time)
    for effect in (effect for effect in panel.absorbed if effect.side is None):
        count += np.minimum(np.bincount(effect.codes), len(effect.columns)).sum()
        count -= max((linked_parts(effect.codes, c)[0].max() + 1 for c in earlier), default=0)
        earlier.append(effect.codes)
    return int(count)


def identifies(panel: Panel, rank: int) -> bool:
    """Say whether the panel has enough entities, periods and rows for ``rank`` factors."""
    n_slopes = {effect.side: len(effect.columns) for effect in panel.absorbed}
    effective_size = min(
        panel.n_periods - panel.entity_effects - n_slopes.get("entity", 0),
        panel.n_entities - panel.time_effects - n_slopes.get("time", 0),
    )
    return rank < effective_size and len(panel.y) > count_effects(panel, rank) + panel.x.shape[1]


def most_factors(panel: Panel, ceiling: int) -> int:
    """Return the largest identified number of factors up to ``ceiling``, or -1 if there is none."""
    rank = min(ceiling, panel.n_periods, panel.n_entities)
    while rank >= 0 and not identifies(panel, rank):
        rank -= 1
    return rank


def check_rank(panel: Panel, rank: int, option: str = "n_factors") -> None:
    most = most_factors(panel, rank)
    if most == rank:
        return
    entities = counted(panel.n_entities, "entity", "entities")
    size = f"{entities}, {counted(panel.n_periods, 'period')} and {counted(len(panel.y), 'row')}"
    if most < 0:
        raise ValueError(
            f"A panel of {size} is too small for this model, which has at least as many "
            "parameters as observations. Use fewer regressors, fixed effects and factors, or "
            "more data."
        )
    raise ValueError(
        f"Too many factors: {option}={rank}, but a panel of {size} identifies at most {most} in "
        "this model. Use fewer factors."
    )
