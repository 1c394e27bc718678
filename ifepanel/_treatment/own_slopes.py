"""Refit the clusters' own trends, slopes and loadings to a part of their residuals.

A trend that is fitted to a short history removes more of its noise than one fitted to all periods.
A treated cluster would therefore look quieter than a donor, unless the donor's trend is fitted to
the same periods.
"""

from __future__ import annotations

import numpy as np

from ifepanel._arrays import Array, is_nested
from ifepanel._optimize.tangent import EffectBlock, effect_blocks
from ifepanel._panel import Panel
from ifepanel._parameters import Parameters


def own_effects_with_slopes(panel: Panel, theta: Parameters, clusters: Array) -> list[EffectBlock]:
    """Return the effects that lie within clusters, and are more than levels."""
    return [
        block
        for block in effect_blocks(panel, theta.active())
        if any((column != 1).any() for column in block.columns) and is_nested(block.codes, clusters)
    ]


def without_own_effects(
    blocks: list[EffectBlock], residuals: Array, weights: Array, mean_slopes: Array
) -> Array:
    """Return the residuals after one scoring step in each block, on the rows that have weight."""
    for block in blocks:
        for column in block.times(block.inverse_root(weights * mean_slopes)):
            steps = np.bincount(block.codes, weights * residuals * column)
            residuals = residuals - mean_slopes * column * steps[block.codes]
    return residuals
