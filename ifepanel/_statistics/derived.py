"""Functions of estimates: their gradients, and whether they break down nearby."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ifepanel._arrays import Array

_GRID = np.linspace(-1, 1, 61)


def gradient(function: Callable[[Array], float], values: Array, errors: Array) -> Array:
    steps = 1e-5 * np.minimum(
        np.where(errors > 0, errors, 1.0), np.where(values, np.abs(values), np.inf)
    )
    nudges = np.diag(np.nan_to_num(steps + 1e-9 * np.abs(values), nan=1.0))
    changes = np.array([function(values + nudge) - function(values - nudge) for nudge in nudges])
    return np.where(np.isnan(values), 0.0, changes / (2 * np.diag(nudges)))


def breaks_down(
    function: Callable[[Array], float], values: Array, cov: Array, slope: Array, reach: float
) -> bool:
    """Say whether a pole, or the end of the domain, lies within ``reach`` standard errors."""
    for direction in [slope, *np.eye(len(slope))[slope != 0]]:
        if (variance := direction @ cov @ direction) > 0:
            move = reach * cov @ direction / np.sqrt(variance)
            steps = np.diff([function(values + share * move) for share in _GRID])
            # Across a pole, the largest step goes against both of its neighbours.
            j = int(np.argmax(np.abs(steps)))
            beside = np.delete(steps[max(j - 1, 0) : j + 2], min(j, 1))
            if not np.isfinite(steps).all() or (beside * steps[j] < 0).all():
                return True
    return False
