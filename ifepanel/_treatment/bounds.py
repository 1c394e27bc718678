"""Confidence intervals that allow for selection on factors that cannot be fitted.

The treatment is backdated: each entity's averaged rows move into its untreated periods, and are
imputed from the rows before them. With B the largest absolute estimate over several backdatings,
the interval at magnitude M is the usual one, widened by M B at each end. This follows the
relative-magnitudes idea of Rambachan and Roth (2023), but is not their conditional interval.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ifepanel._arrays import Array
from ifepanel._messages import Caution, counted, listed, warn_not_converged
from ifepanel._options import check_number
from ifepanel._panel import Panel
from ifepanel._present import treatment_plots
from ifepanel._present.summary import Summary, figures_table
from ifepanel._saving import Savable
from ifepanel._treatment.averages import contrast_of, mean_gaps
from ifepanel._treatment.constants import TREATMENT
from ifepanel._treatment.contributions import targets_of
from ifepanel._treatment.records import Analysis, Averages, Target
from ifepanel._treatment.schedule import counted_periods, ever

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _room_to_backdate(panel: Panel, time: Array, latest_onset: Array) -> Array:
    """Return by how many periods before ``latest_onset`` each entity's backdating can begin.

    It leaves at least half the history that the latest one does: with far less, the estimator is
    a different one, whose error says little of the real one's. The result is negative for an
    entity whose history is too short even for the latest backdating.
    """
    history = np.bincount(panel.entity, time < latest_onset[panel.entity]).astype(int)
    kept = np.maximum(TREATMENT.backdating_history, -(-history // 2))
    first_rows = np.searchsorted(panel.entity, np.arange(panel.n_entities))
    last_kept = time[first_rows + np.clip(history, 1, kept) - 1]
    return np.where(history >= kept, latest_onset - last_kept - 1, -1)


def _horizons(panel: Panel, time: Array, treated: Array, rows: Array) -> tuple[Array, Array]:
    """Return the first period that each entity's counterfactual must bridge, and their number.

    They run from its last row before the treatment to the last of these ``rows``, so that periods
    which are left out around the onset count too.
    """
    first_treated = np.full(panel.n_entities, time.max() + 1)
    np.minimum.at(first_treated, panel.entity[treated], time[treated])
    is_before = time < first_treated[panel.entity]
    last_before, last = np.full((2, panel.n_entities), -1)
    np.maximum.at(last_before, panel.entity[is_before], time[is_before])
    np.maximum.at(last, panel.entity[rows], time[rows])
    return last_before + 1, last - last_before


def _backdated_effects(
    analysis: Analysis, target: Target, count: int
) -> tuple[Array, Array, list[str]]:
    """Return the further periods that each backdating goes back, its estimates, and any notes."""
    panel, treated = analysis.sample.panel, analysis.schedule.treated
    entity = panel.entity[target.rows]
    time = counted_periods(panel.time, analysis.estimator.steps)
    first, length = _horizons(panel, time, treated, target.rows)
    slack = _room_to_backdate(panel, time, first - length)
    possible = slack[entity] >= 0
    weights = panel.weighted(np.ones(len(treated)))[target.rows]
    totals = np.bincount(target.numbers, weights, count)
    shares = np.bincount(target.numbers, weights * possible, count) / (totals + 1e-300)
    possible &= shares[target.numbers] >= 0.5
    if not possible.any():
        raise ValueError(
            "There are too few untreated periods to backdate the treatment: an entity needs as "
            f"many as it has treated ones, and {TREATMENT.backdating_history} more, which holds "
            f"for only {shares.max():.0%} of the treated rows. Bound a shorter horizon, as in "
            "by('event', window=(0, 2), bins=[0]).bounds()."
        )
    most = int(np.median(slack[entity[possible]]))
    extras = np.unique(np.linspace(0, most, TREATMENT.backdatings).round().astype(int))
    is_moved = ever(panel.entity, np.isin(np.arange(len(treated)), target.rows[possible]))
    effects = []
    for extra in extras:
        shift = np.where(is_moved, length + np.minimum(extra, slack), 0)
        cells = panel.entity * (time.max() + 1) + time
        wanted = (cells - shift[panel.entity])[target.rows[possible]]
        rows = np.searchsorted(cells, wanted)
        is_observed = cells[rows] == wanted
        hidden = treated | (is_moved[panel.entity] & (time >= (first - shift)[panel.entity]))
        contrast = contrast_of(
            analysis, Target(rows[is_observed], target.numbers[possible][is_observed]), hidden
        )
        effects.append(mean_gaps(analysis, contrast, count))
        if not contrast.fit.converged:
            warn_not_converged("A backdated fit did not converge, so the bounds are unreliable.")
    notes = []
    if (least := shares[shares >= 0.5].min()) < 1 - 1e-9:
        notes.append(
            "Only the entities with enough untreated periods are backdated. They hold at least "
            f"{least:.0%} of each bounded estimate's weight."
        )
    is_missing = np.isnan(effects)
    if (is_missing.any(axis=0) & ~is_missing.all(axis=0)).any():
        notes.append(
            "Some backdated effects are left out, because their rows are not observed or cannot be "
            "imputed. They are NaN in the table of backdated effects."
        )
    return extras, np.array(effects), notes


def read_magnitudes(magnitudes: Any) -> Array:
    values = (
        list(magnitudes)
        if isinstance(magnitudes, Iterable) and not isinstance(magnitudes, str)
        else [magnitudes]
    )
    if not values:
        raise ValueError("magnitudes must hold at least one number, such as (0, 1).")
    return np.unique([check_number("magnitudes", value, zero=True) for value in values])


def find_bounds(
    analysis: Analysis, averages: Averages, intervals: Array, magnitudes: Array, alpha: float
) -> TreatmentBounds:
    estimate = averages.estimate
    after = [target for target in targets_of(analysis, averages) if target.hidden_from == np.inf]
    if not after or analysis.inference.method is None:
        raise ValueError(
            "bounds() widens the confidence intervals of effects after the onset, and these "
            "results have none. Call it on the ATT or on by(), after a fit with inference."
        )
    if not analysis.sample.panel.follows_entities:
        raise ValueError(
            "Backdating needs entities that are observed before their treatment. Collapse the "
            "cross sections to a panel of clusters, with their sizes as weights."
        )
    contrast = contrast_of(analysis, after[0])
    extras, effects, notes = _backdated_effects(
        analysis, Target(contrast.rows, contrast.numbers), len(estimate.names)
    )
    kept = np.unique(contrast.numbers)
    names = [estimate.names[j] for j in kept]
    if (lacking := np.isnan(effects[:, kept]).all(axis=0)).any():
        notes.append(
            "There are too few untreated periods to backdate "
            f"{listed(itertools.compress(names, lacking))}."
        )
    figures = {
        "estimate": estimate.params[kept],
        "interval": intervals[kept],
        "backdated": effects[:, kept],
        "extras": extras,
        "magnitudes": magnitudes,
    }
    return TreatmentBounds(
        names, averages.by, averages.outcome, figures, alpha, notes, estimate.cautions
    )


class TreatmentBounds(Savable):
    """Confidence intervals that allow for a bias, from :meth:`TreatmentResults.bounds`.

    Attributes
    ----------
    breakdown : float or pandas.Series
        The least magnitude at which the interval includes zero; 0 if it does so already.
    largest_backdated : float or pandas.Series
        The largest absolute effect of a backdated treatment, which is the bias at magnitude 1.
    backdated : pandas.Series or pandas.DataFrame
        Each backdated effect, by the periods from its end to the last row before the true onset. An
        entity with too few periods for that gap is moved back as far as it can be.
    cautions : list of Caution
        Those of the results that were called.
    """

    def __init__(
        self,
        names: list[Any],
        by: str | None,
        outcome: str,
        figures: dict[str, Array],
        alpha: float,
        notes: list[str],
        cautions: list[Caution],
    ) -> None:
        self._names, self._by, self._outcome, self._figures = names, by, outcome, figures
        self._alpha = alpha
        self._notes = notes
        self.cautions = list(cautions)
        labels = pd.Index(names, name=by, tupleize_cols=False)
        backdated = pd.DataFrame(
            figures["backdated"], pd.Index(figures["extras"], name="gap"), labels
        )
        self._bias, (lower, upper) = backdated.abs().max(), figures["interval"].T
        distance = np.maximum(np.maximum(lower, -upper), 0.0)
        breakdown = (distance / self._bias).mask(distance == 0, 0.0)
        self.backdated = backdated if by else backdated.iloc[:, 0]
        self.largest_backdated = self._bias if by else float(self._bias.iloc[0])
        self.breakdown = breakdown if by else float(breakdown.iloc[0])

    def _parts(self) -> tuple[Any, ...]:
        return (
            self._names,
            self._by,
            self._outcome,
            self._figures,
            self._alpha,
            self._notes,
            self.cautions,
        )

    def summary_frame(self) -> pd.DataFrame:
        """Return the intervals.

        Returns
        -------
        pandas.DataFrame
            Columns ``estimate``, ``lower`` and ``upper``, by magnitude. With several estimates,
            the index has their labels first.
        """
        magnitudes = pd.Index(self._figures["magnitudes"], name="magnitude")
        frames = {}
        rows = zip(
            self._names,
            self._figures["estimate"],
            self._figures["interval"],
            self._bias,
            strict=True,
        )
        for name, estimate, (lower, upper), bias in rows:
            widening = np.where(magnitudes > 0, magnitudes * bias, 0.0)
            columns = {"estimate": estimate, "lower": lower - widening, "upper": upper + widening}
            frames[name] = pd.DataFrame(columns, magnitudes)
        return pd.concat(frames, names=[self._by]) if self._by else frames[self._names[0]]

    def summary(self) -> Summary:
        """Return the intervals and the breakdown values, with an account of the method."""
        frame = self.summary_frame().set_axis(["Estimate", "Lower", "Upper"], axis=1)
        if self._by:
            frame.index = pd.Index(
                [f"{name}, {size:g}" for name, size in frame.index], name=f"{self._by}, magnitude"
            )
        else:
            frame.index = pd.Index([f"{size:g}" for size in frame.index], name="Magnitude")
        figures = {
            "Largest backdated effect": self._bias,
            "Breakdown magnitude": np.atleast_1d(self.breakdown),
        }
        n_backdated = int((~np.isnan(self._figures["backdated"])).any(axis=1).sum())
        note = (
            f"Each {100 * (1 - self._alpha):g}% confidence interval is widened at both ends by the "
            "magnitude times the largest absolute effect among "
            f"{counted(n_backdated, 'backdated treatment')}. The breakdown "
            "magnitude is the least at which it includes zero."
        )
        tables = [
            figures_table(frame),
            figures_table(pd.DataFrame(figures).rename_axis(self._by or "")),
        ]
        title = f"Sensitivity of the effect on {self._outcome} to selection"
        return Summary(title, tables, [*map(str, self.cautions), note, *self._notes])

    def plot(self, name: Any = None, *, ax: Axes | None = None) -> Axes:
        """Plot one estimate's interval against the magnitude.

        Parameters
        ----------
        name : optional
            The estimate's label; by default the first.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        name = self._names[0] if name is None else name
        if name not in self._names:
            raise ValueError(f"name must be one of {listed(self._names, 20)}; got {name!r}.")
        frame = self.summary_frame().loc[name] if self._by else self.summary_frame()
        breakdown = np.atleast_1d(self.breakdown)[self._names.index(name)]
        outcome = f"{self._outcome}, {self._by} {name}" if self._by else self._outcome
        return treatment_plots.bounds(frame, breakdown, outcome, self._alpha, ax)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
