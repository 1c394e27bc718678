"""The noise that fitted effects bring to the gaps, where a donor's is not the treated cluster's.

With effects such as ``region^year``, each cluster has controls of its own, which can be noisier.

In a panel, a donor's entities take on the treated entities' gaps, and so have histories of the
same length. In cross sections, each cluster's effects are fitted from as many rows as it has.
"""

from __future__ import annotations

from dataclasses import dataclass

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


@dataclass(frozen=True)
class FittedEffect:
    """An effect's ``codes``, and the information and the noise in the rows that fit each level.

    ``noise`` has a line for each working component: first with the multipliers, and then without.
    """

    codes: Array
    information: Array
    noise: Array

    @classmethod
    def all_of(
        cls, working: WorkingCovariance, mean: Array, visible: Array, multipliers: Array
    ) -> list[FittedEffect]:
        """Describe each effect that a cluster has to itself, as the ``visible`` rows fit it."""
        if not working.own_effects:
            return []
        scales = working.panel.weighted(visible * working.scales(mean))
        # Shocks to a whole cluster do not shrink with its rows.
        squares = [scales[each.scale] ** 2 * (not each.level) for each in working.components]
        effects = []
        for codes in working.own_effects:
            noise = [[np.bincount(codes, by * each) for each in squares] for by in (multipliers, 1)]
            effects.append(cls(codes, np.bincount(codes, scales[0]), np.array(noise)))
        return effects

    def sizes(self, rows: Array, slopes: Array, sums: Array, count: int) -> Array:
        """Return what the effect adds to the ``sizes`` of some sums.

        Each of the ``rows`` belongs to one of the ``sums``, and moves it by the ``slopes``.
        """
        pairs, pair_of_row = np.unique(self.codes[rows] * count + sums, return_inverse=True)
        levels, sum_of_pair = np.divmod(pairs, count)
        information = self.information[levels]
        response = np.bincount(pair_of_row, slopes) / np.where(information > 0, information, np.inf)
        added = response**2 * self.noise[..., levels]
        return np.array([[np.bincount(sum_of_pair, each, count) for each in by] for by in added])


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
