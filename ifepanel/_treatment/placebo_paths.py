"""The treated clusters' gaps over time, beside those of controls that are given their treatment.

This is the permutation test of Abadie, Diamond and Hainmueller (2010). Each cluster is ranked by
the root mean squared gap in its treated periods over that in its untreated ones.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ifepanel._arrays import Array, crossed
from ifepanel._messages import warn_not_converged
from ifepanel._present import treatment_plots
from ifepanel._present.summary import Summary, figures_table
from ifepanel._saving import Savable
from ifepanel._simulation.parallel import Workers, run_batches
from ifepanel._treatment.assignment import Matcher
from ifepanel._treatment.cross_validation import entity_effects, order_by_outcome
from ifepanel._treatment.fitting import impute_placebo
from ifepanel._treatment.imputation import Imputer
from ifepanel._treatment.records import Analysis
from ifepanel._treatment.schedule import event_times, ever

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_MOST_TREATED = 20


@dataclass(frozen=True)
class _Job:
    analysis: Analysis
    matcher: Matcher
    pairs: list[tuple[int, int]]


def _path(analysis: Analysis, mean: Array, rows: Array) -> Array:
    """Return the weighted mean gap of some rows in each period, or NaN."""
    panel = analysis.sample.panel
    rows = rows[~np.isnan(mean[rows])]
    weights = np.ones(len(rows)) if panel.weights is None else panel.weights[rows]
    totals = np.bincount(panel.time[rows], weights, panel.n_periods)
    sums = np.bincount(panel.time[rows], weights * (panel.y - mean)[rows], panel.n_periods)
    return sums / np.where(totals > 0, totals, np.nan)


def _is_exposed(analysis: Analysis) -> Array:
    """Mask the rows that belong in a treated cluster's path: its imputed entities' rows."""
    panel = analysis.sample.panel
    treated = analysis.schedule.treated
    imputed = treated & ~np.isnan(analysis.fit.mean)
    if panel.follows_entities:
        return ever(panel.entity, imputed)[panel.entity]
    clusters = analysis.inference.clusters
    cells = crossed(clusters, panel.time)
    return imputed | (ever(clusters, imputed)[clusters] & ~ever(cells, imputed)[cells] & ~treated)


def _placebo_paths(job: _Job, numbers: range) -> list[tuple[Array, bool]]:
    analysis, paths = job.analysis, []
    imputer = Imputer(analysis.estimator)
    exposed = _is_exposed(analysis)
    for treated, donor in (job.pairs[number] for number in numbers):
        rng = np.random.default_rng(analysis.inference.seed)
        rows, matches = job.matcher.match(np.array([treated]), np.array([donor]), rng)
        placebo, absent = job.matcher.masks(rows, matches)
        if not placebo.any():
            paths.append((np.full(analysis.sample.panel.n_periods, np.nan), True))
            continue
        fit = impute_placebo(
            imputer, analysis.tuning, analysis.fit, job.matcher.hidden | absent, placebo
        )
        paths.append(
            (_path(analysis, fit.mean, rows[(matches >= 0) & exposed[matches]]), fit.converged)
        )
    return paths


def find_placebo_paths(analysis: Analysis, workers: Workers) -> PlaceboPaths:
    sample = analysis.sample
    panel = analysis.sample.panel
    inference = analysis.inference
    hidden = analysis.schedule.treated
    imputed = hidden & ~np.isnan(analysis.fit.mean)
    clusters = inference.clusters
    exposed = _is_exposed(analysis)
    treated = np.flatnonzero(ever(clusters, imputed))
    if len(treated) > _MOST_TREATED:
        raise ValueError(
            "Placebo paths are for studies with few treated clusters, and this one has "
            f"{len(treated):,}. "
            'Use by("event"), whose pre-trends serve the same purpose.'
        )
    order = order_by_outcome(panel, clusters, ~hidden)
    donors = order[
        (~ever(clusters, hidden) & ever(clusters, ever(panel.time, imputed)[panel.time]))[order]
    ]
    if not len(donors):
        raise ValueError("Placebo paths need clusters that are never treated. Add controls.")
    donors = np.sort(
        np.random.default_rng(inference.seed).permutation(donors)[: max(inference.reps, 199)]
    )
    matcher = Matcher(panel, clusters, hidden, analysis.fit.mean)
    job = _Job(analysis, matcher, list(itertools.product(treated.tolist(), donors.tolist())))
    results = run_batches(_placebo_paths, job, len(job.pairs), len(panel.y), workers, "Placebos")
    paths, converged = zip(*itertools.chain(*results), strict=True)
    if not all(converged) and not analysis.tuning:
        warn_not_converged(
            f"{converged.count(False)} placebo fits did not converge; their last iterates are used."
        )
    labels = inference.labels
    members = [exposed & (clusters == cluster) for cluster in treated]
    arrays = {
        "treated": np.array(
            [_path(analysis, analysis.fit.mean, np.flatnonzero(rows)) for rows in members]
        ),
        "placebos": np.reshape(paths, (len(treated), len(donors), -1)),
        "after": np.array([ever(panel.time, hidden & rows) for rows in members]),
        "event": np.array([_event_times(analysis, rows) for rows in members]),
        "effects": np.array(max(entity_effects(panel), 1) + analysis.estimator.needed_rank),
    }
    return PlaceboPaths(
        labels[treated], labels[donors], sample.periods.labels, sample.scaled_outcome_name, arrays
    )


def _ratio(paths: Array, after: Array, n_effects: int) -> Array:
    """Return the root mean squared gap in the treated periods over that before the first.

    It is NaN where a cluster's ``n_effects`` leave no gap before.
    """
    squares = np.ma.masked_invalid(paths**2)
    before = np.arange(len(after)) < after.argmax()
    later, earlier = (
        np.ma.filled(squares[:, part].mean(axis=1), np.nan) for part in (after, before)
    )
    is_defined = (squares[:, before].count(axis=1) > n_effects) & (earlier > 1e-16 * later)
    return np.sqrt(later / np.where(is_defined, earlier, np.nan))


def _event_times(analysis: Analysis, rows: Array) -> Array:
    """Return each period's distance from the first known onset in some rows, or NaN."""
    schedule, time, steps = analysis.schedule, analysis.sample.panel.time, analysis.estimator.steps
    dated = np.flatnonzero(rows & schedule.treated & ~np.isnan(schedule.event))
    if not len(dated):
        return np.full(len(steps), np.nan)
    first = dated[time[dated].argmin()]
    return event_times(steps, steps[time[first]]) + schedule.event[first]


class PlaceboPaths(Savable):
    """Treated and placebo gaps over time, from :meth:`TreatmentResults.placebo_paths`.

    Attributes
    ----------
    gaps : pandas.DataFrame
        The outcome less its counterfactual, by period and treated cluster.
    placebo_gaps : dict of pandas.DataFrame
        For each treated cluster, the gaps of the controls that were given its treatment.
    rank, pvalue : pandas.Series
        Each treated cluster's rank by the ratio of the root mean squared gaps after and before the
        onset, where 1 is the largest; and that rank over the number of clusters compared.
    """

    def __init__(
        self,
        treated: pd.Index,
        donors: pd.Index,
        periods: pd.Index,
        outcome: str,
        arrays: dict[str, Array],
    ) -> None:
        self._labels, self._outcome, self._arrays = (treated, donors, periods), outcome, arrays
        self.gaps = pd.DataFrame(arrays["treated"].T, periods, treated)
        self.placebo_gaps = {
            name: pd.DataFrame(paths.T, periods, donors)
            for name, paths in zip(treated, arrays["placebos"], strict=True)
        }
        frame = self.summary_frame()
        self.rank, self.pvalue = frame["rank"], frame["pvalue"]

    def _parts(self) -> tuple[Any, ...]:
        return *self._labels, self._outcome, self._arrays

    def summary_frame(self) -> pd.DataFrame:
        """Return a row for each treated cluster.

        Returns
        -------
        pandas.DataFrame
            Its ``ratio`` of root mean squared gaps, its ``rank``, the number of ``clusters``
            ranked, which includes itself, and the ``pvalue``.
        """
        rows, arrays = [], self._arrays
        for path, placebos, after in zip(
            arrays["treated"], arrays["placebos"], arrays["after"], strict=True
        ):
            ratios = _ratio(np.vstack([path, placebos]), after, int(arrays["effects"]))
            ratio = ratios[0]
            others = ratios[1:][~np.isnan(ratios[1:])]
            rank = np.nan if np.isnan(ratio) else 1 + np.count_nonzero(others >= ratio)
            rows.append([ratio, rank, len(others) + 1, rank / (len(others) + 1)])
        return pd.DataFrame(rows, self._labels[0], ["ratio", "rank", "clusters", "pvalue"])

    def summary(self) -> Summary:
        """Return the ranks, with an account of the method."""
        frame = self.summary_frame().set_axis(
            ["Post/pre RMSE", "Rank", "Out of", "p-value"], axis=1
        )
        note = (
            "Each control is given the treated cluster's periods of treatment in turn. Clusters "
            "are ranked by the root mean squared gap in the treated periods over that before the "
            "onset. A cluster whose effects fit its earlier periods exactly has no ratio, and is "
            "not ranked."
        )
        return Summary(f"Placebo ranks for {self._outcome}", [figures_table(frame)], [note])

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Plot the treated gaps among the placebos on ``ax`` or new axes, and return the axes."""
        onsets = self._arrays["after"].argmax(axis=1)
        event = self._arrays["event"]
        return treatment_plots.placebos(
            self.gaps, self.placebo_gaps, onsets, event, self.summary_frame(), self._outcome, ax
        )

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
