"""Checks that a panel can identify the slopes and the number of factors asked for."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from ifepanel._messages import listed
from ifepanel._optimize.fit import SeparationError
from ifepanel._optimize.projection import Projector
from ifepanel._panel import Panel, Parameters

# Loose enough to catch an identity between columns that were stored in single precision.
_COLLINEAR = 1e-7


def identifies(panel: Panel, rank: int) -> bool:
    """Say whether the effects leave more observations than there are slopes."""
    room = min(panel.n_periods - panel.entity_effects, panel.n_entities - panel.time_effects)
    spare = len(panel.y) - panel.n_effect_parameters(rank) - panel.x.shape[1]
    return rank < room and spare > 0


def most_factors(panel: Panel, ceiling: int) -> int:
    """Return the largest identified factor count up to ``ceiling``, or -1."""
    rank = min(ceiling, panel.n_periods, panel.n_entities)
    while rank >= 0 and not identifies(panel, rank):
        rank -= 1
    return rank


def check_rank(panel: Panel, rank: int, option: str = "n_factors") -> None:
    most = most_factors(panel, rank)
    if most == rank:
        return
    size = f"{panel.n_entities} entities, {panel.n_periods} periods and {len(panel.y)} rows"
    if most < 0:
        raise ValueError(
            f"A panel of {size} is too small for this model: it has as many parameters as "
            "observations. Use fewer regressors, effects and factors, or more data."
        )
    raise ValueError(
        f"Too many factors: {option}={rank}, but a panel of {size} identifies at most {most} "
        "here. Use fewer factors."
    )


def check_regressors(panel: Panel, names: Sequence[str]) -> None:
    """Name any regressor that is zero, absorbed by additive effects, or collinear."""
    x, labels = panel.x, np.array(names, dtype=object)
    if (zero := ~x.any(axis=0)).any():
        raise ValueError(
            f"Regressor {listed(labels[zero])} is zero in every row used, so its slope is not "
            "identified. Remove it."
        )
    constant = np.ptp(x, axis=0) <= 1e-14 * np.abs(x).max(axis=0)
    if panel.additive:
        x = x - x.mean(axis=0)
    size = np.linalg.norm(x, axis=0)
    if panel.additive:
        x = Projector(panel, Parameters.zero(panel), np.ones(len(x))).residuals(x)
        if (absorbed := constant | (np.linalg.norm(x, axis=0) <= _COLLINEAR * size)).any():
            kinds = ["entity"] * panel.entity_effects + ["time"] * panel.time_effects
            hint = " (for the intercept, drop '1 +')" if "Intercept" in labels[absorbed] else ""
            raise ValueError(
                f"Regressor {listed(labels[absorbed])} is absorbed by the {' and '.join(kinds)} "
                f"effects: nothing of it varies once they are removed. Remove it{hint}, or them."
            )
    core = np.asarray(np.linalg.qr(x / size, mode="r"))
    for j in np.flatnonzero(np.abs(np.diag(core)) <= _COLLINEAR)[:1]:
        weights = np.abs(np.linalg.solve(core[:j, :j], core[:j, j]))
        others = listed(labels[:j][weights > 1e-5 * weights.max()])
        effects = " and the additive effects" if panel.additive else ""
        raise ValueError(
            f"Regressor {labels[j]!r} is collinear with {others}{effects}, so their slopes are "
            "not identified. Remove one of them."
        )


@contextmanager
def naming_separation(names: Sequence[str]) -> Iterator[None]:
    """Turn the solver's column numbers into an error that names the regressors."""
    try:
        yield
    except SeparationError as error:
        raise ValueError(
            f"Regressor {listed(names[j] for j in error.columns)} separates the outcome: it "
            "predicts some rows perfectly, so no finite slope fits best. Remove it, or the rows "
            "it predicts."
        ) from None
