"""Placebo assignments: give each treated cluster's pattern of treatment to a donor cluster."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ifepanel._arrays import Array, crossed, is_nested
from ifepanel._panel import Panel, linked_parts
from ifepanel._treatment.constants import TREATMENT
from ifepanel._treatment.cross_validation import order_by_outcome
from ifepanel._treatment.records import Analysis
from ifepanel._treatment.schedule import ever


def donor_clusters(panel: Panel, clusters: Array, treated: Array, periods: Array) -> Array:
    """Return the clusters that can take a placebo in some ``periods``, ordered by their outcome.

    Those that are never treated come first. If they are few, clusters that are treated later, or
    only in part, join them.
    """
    order = order_by_outcome(panel, clusters, ~treated)
    cells = np.unique((clusters * panel.n_periods + panel.time)[~treated & periods[panel.time]])
    coverage = np.bincount(cells // panel.n_periods, minlength=len(order))[order]
    is_control = ~ever(clusters, treated)[order] & (coverage > 0)
    if is_control.sum() >= TREATMENT.many_donors:
        return order[is_control]
    others = np.flatnonzero(~is_control & (coverage > 0))
    enough = np.sort(coverage[others])[-2 * TREATMENT.many_donors :].min(initial=coverage.max())
    return np.append(
        order[is_control], order[others[coverage[others] >= max(enough, coverage.max() / 2)]]
    )


def _shared_subgroups(panel: Panel, clusters: Array, by_row: bool, grouping: Array | None) -> Array:
    """Return subgroup codes, from the fixed effects and a ``grouping`` that most clusters have."""
    units = np.arange(len(clusters)) if by_row else panel.entity
    subgroups = panel.time if by_row else np.zeros_like(clusters)
    if units.max() == clusters.max():
        return subgroups

    def cells_per_subgroup(codes: Array) -> float:
        return (crossed(clusters, codes).max() + 1) / (codes.max() + 1)

    least = TREATMENT.shared_subgroups * cells_per_subgroup(subgroups)
    divisions = [effect.codes for effect in panel.absorbed if effect.side is None]
    for codes in divisions if grouping is None else [grouping + 1, *divisions]:
        finer = crossed(subgroups, linked_parts(units, codes)[0][units])
        if cells_per_subgroup(finer) >= least:
            subgroups = finer
    return subgroups


def _matches_rows(panel: Panel, clusters: Array, hidden: Array, grouping: Array | None) -> bool:
    """Say whether a donor's rows stand for a treated cluster's, rather than its entities.

    In a rotating or sparse panel, matched entities would have few periods in common. Rows can take
    their place if it does not matter which entity a row of a period belongs to.
    """
    if not panel.follows_entities:
        return True
    if clusters.max() + 1 == panel.n_entities:
        return False
    n_rows, is_treated = np.bincount(clusters), ever(clusters, hidden)
    entities, periods = (
        np.bincount(clusters[np.unique(crossed(clusters, codes), return_index=True)[1]])
        for codes in (panel.entity, panel.time)
    )
    density = n_rows / (entities * periods)
    of_treated, usual = density[is_treated].mean(), np.median(density)
    if usual > TREATMENT.sparse_density or of_treated < TREATMENT.sparse_density * usual:
        return False
    cells = crossed(clusters, _shared_subgroups(panel, clusters, True, grouping))
    alike = is_nested(cells, hidden)
    return alike and (grouping is None or is_nested(cells[hidden], grouping[hidden]))


class Matcher:
    """Matches the rows of a donor cluster with those of a treated one.

    Entities are matched in proportion, so that a partly treated cluster's donor is partly treated
    too. That is done within the subgroups that the clusters share, which can have shocks of their
    own. Where rows are matched instead, it is done within each period. An entity with no fitted
    ``mean`` is in no estimate, so no donor stands for it.
    """

    def __init__(
        self,
        panel: Panel,
        clusters: Array,
        hidden: Array,
        mean: Array,
        grouping: Array | None = None,
    ) -> None:
        self.panel, self.clusters, self.hidden = panel, clusters, hidden
        by_row = _matches_rows(panel, clusters, hidden, grouping)
        self.units = np.arange(len(clusters)) if by_row else panel.entity
        subgroups = _shared_subgroups(panel, clusters, by_row, grouping)
        self._width, first = subgroups.max() + 1, np.unique(self.units, return_index=True)[1]
        self._strata = (clusters * self._width + subgroups)[first]
        self._is_hidden = ever(self.units, hidden)
        self._is_fitted = ever(self.units, ~np.isnan(mean))
        self._by_outcome = order_by_outcome(panel, self.units, ~hidden)
        self._cells = self.units * panel.n_periods + panel.time

    def splits_at_random(self, rows: Array, groups: Array) -> bool:
        """Say whether some ``rows``' groups of several entities go to random ones of a donor's."""
        cells = crossed(self._strata[self.units[rows]], self.panel.time[rows])
        return not (is_nested(cells, groups) or is_nested(groups, self.panel.entity[rows]))

    def _shuffled(self, among: Array, last: Array, rng: np.random.Generator) -> Array:
        """Sort some units by stratum and then at random, with those in ``last`` at the end."""
        units = rng.permutation(self._by_outcome[among[self._by_outcome]])
        return units[np.lexsort([last[units], self._strata[units]])]

    def match(self, treated: Array, donors: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return the donors' untreated rows, and the row that each stands for, or -1 if absent."""
        stands_for = np.full(self.clusters.max() + 1, -1)
        stands_for[donors], cluster_of_unit = treated, self._strata // self._width
        is_template = np.isin(cluster_of_unit, treated) & self._is_fitted
        templates = self._shuffled(is_template, ~self._is_hidden, rng)
        recipients = self._shuffled(stands_for[cluster_of_unit] >= 0, self._is_hidden, rng)
        strata = self._strata[recipients]
        wanted = stands_for[strata // self._width] * self._width + strata % self._width
        (start, end), (first, last) = (
            [np.searchsorted(known, keys, side) for side in ("left", "right")]
            for known, keys in ((self._strata[templates], wanted), (strata, strata))
        )
        place = start + (np.arange(len(recipients)) - first) * (end - start) // (last - first)
        template = np.full(len(self._strata), -1)
        has_template = end > start
        template[recipients[has_template]] = templates[place[has_template]]
        rows = np.flatnonzero((stands_for[self.clusters] >= 0) & ~self.hidden)
        keys = template[self.units[rows]] * self.panel.n_periods + self.panel.time[rows]
        positions = np.minimum(np.searchsorted(self._cells, keys), len(self._cells) - 1)
        return rows, np.where(self._cells[positions] == keys, positions, -1)

    def masks(self, rows: Array, matches: Array) -> tuple[Array, Array]:
        """Mask the rows that take the placebo, and those whose match is absent from the data."""
        placebo, absent = np.zeros((2, len(self.hidden)), dtype=bool)
        placebo[rows], absent[rows] = (matches >= 0) & self.hidden[matches], matches < 0
        return placebo, absent


def _draw_donors(donors: Array, count: int, reps: int, rng: np.random.Generator) -> Array:
    """Return ``reps`` sets of donors, in which each comes about equally often."""
    sets = len(donors) // count
    rounds = [rng.permutation(donors)[: sets * count] for _ in range(-(-reps // sets))]
    return np.concatenate(rounds).reshape(-1, count)[:reps]


@dataclass(frozen=True)
class Assignments:
    """Each assignment's donor for every treated cluster, and the refits that carry them out.

    At most half the donors take a placebo at a time, so the treated clusters come in ``batches``.
    Those serve as each other's controls, and their errors would cancel without random ``signs``.
    """

    batches: list[Array]
    batch_of: Array
    donor_of: Array
    signs: Array
    refits: list[tuple[Array, Array]]
    n_donors: int


def draw_assignments(analysis: Analysis, clusters: Array, donors: Array) -> Assignments:
    """Assign donors to some treated ``clusters``, or to an even share of very many."""
    inference, is_treated = analysis.inference, analysis.schedule.treated
    order = order_by_outcome(analysis.sample.panel, inference.clusters, ~is_treated)
    treated = order[np.isin(order, clusters)]
    room = len(donors) // 2
    treated = treated[:: -(-len(treated) // (TREATMENT.most_batches * room))]
    batches = np.array_split(treated, -(-len(treated) // room))
    # Where donors abound, one refit holds several assignments. The recommended estimator matches
    # its controls to all the treated clusters, so there a refit has at most as many donors as there
    # are treated clusters.
    most = (
        int(TREATMENT.pooled_share * len(donors)) if len(donors) >= TREATMENT.pooled_donors else 0
    )
    if analysis.tuning:
        most = min(most, int(ever(inference.clusters, is_treated).sum()))
    reps = min(inference.reps, len(donors)) if len(treated) == 1 else inference.reps
    pooled = int(np.clip(most // len(treated), 1, reps // 10 or 1))
    rounds = -(-reps // pooled)
    rng = np.random.default_rng(inference.seed)
    batch_of = np.full(len(order), -1)
    donor_of = np.full((rounds * pooled, len(order)), -1)
    for position, batch in enumerate(batches):
        drawn = _draw_donors(donors, pooled * len(batch), rounds, rng)
        batch_of[batch], donor_of[:, batch] = position, drawn.reshape(-1, len(batch))
    refits = [(batch, lines[:, batch]) for lines in np.split(donor_of, rounds) for batch in batches]
    signs = np.ones((len(donor_of), 1))
    if len(batches) > 1:
        signs = rng.choice([-1.0, 1.0], (len(donor_of), len(batches)))
    return Assignments(batches, batch_of, donor_of, signs, refits, len(donors))
