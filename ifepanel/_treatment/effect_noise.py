"""The noise that fitted effects bring to the gaps, where a donor's is not the treated cluster's.

With effects such as ``region^year``, each cluster has controls of its own, which can be noisier.

In a panel, a donor's entities take on the treated entities' gaps, and so have histories of the
same length. In cross sections, each cluster's effects are fitted from as many rows as it has.
"""

from __future__ import annotations

import numpy as np

from ifepanel._arrays import Array
from ifepanel._treatment.working_covariance import WorkingCovariance


def noise_of_peers(working: WorkingCovariance, visible: Array, multipliers: Array) -> Array:
    """Return for each row the mean variance multiplier of the rows that fit its period's effect.

    It is one if all the clusters share that effect.
    """
    if (codes := working.peer_groups) is None:
        return np.ones(len(visible))
    squares = working.panel.weighted(1.0 * visible) ** 2
    totals = np.bincount(codes, squares)
    means = np.bincount(codes, squares * multipliers) / (totals + 1e-300)
    return np.where(totals > 0, means, 1)[codes]


def sizes_of_effect(
    working: WorkingCovariance,
    codes: Array,
    *,
    visible: Array,
    mean: Array,
    multipliers: Array,
    rows: Array,
    slopes: Array,
    sums: Array,
    count: int,
) -> Array:
    """Return what one effect adds to the ``sizes`` of some sums, with and without ``multipliers``.

    The effect has these ``codes``, and is fitted to the ``visible`` rows. Each of the ``rows``
    belongs to one of the ``sums``, which moves with the row's index by its ``slopes``.
    """
    scales = working.panel.weighted(visible * working.scales(mean))
    pairs, pair_of_row = np.unique(codes[rows] * count + sums, return_inverse=True)
    levels, sum_of_pair = np.divmod(pairs, count)
    information = np.bincount(codes, scales[0])[levels]
    response = np.bincount(pair_of_row, slopes) / np.where(information > 0, information, np.inf)
    sizes = np.zeros((2, len(working.components), count))
    for number, component in enumerate(working.components):
        if component.level:  # shocks to a whole cluster do not shrink with its rows
            continue
        for size, factor in zip(sizes, (multipliers, 1.0), strict=True):
            noise = np.bincount(codes, factor * scales[component.scale] ** 2)[levels]
            size[number] = np.bincount(sum_of_pair, response**2 * noise, count)
    return sizes


def history_mismatch(
    working: WorkingCovariance, periods: Array, treated: Array, donors: Array
) -> float:
    """Return the factor by which some ``treated`` clusters' histories differ from the ``donors``'.

    A history is measured by a cluster's rows outside the averaged ``periods``, per row in them.
    """
    if not working.own_effects:
        return 1.0
    during = periods[working.panel.time]
    inside, outside = (np.bincount(working.clusters, rows) + 1 for rows in (during, ~during))
    logs = np.log(outside / inside)
    return float(np.exp(abs(logs[treated].mean() - logs[donors].mean())))
