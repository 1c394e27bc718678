"""Averages by the time since the treatment began, and before it.

A fit explains the pre-trends that it sees. So the estimate at event time -k comes from a fit that
hides the rows from there to the end of the spell, as if every spell had begun k periods earlier.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._arrays import Array, blanked, crossed
from ifepanel._messages import Caution, counted, issue_caution, listed
from ifepanel._options import check_flag, check_integer, default
from ifepanel._simulation.parallel import Workers
from ifepanel._treatment.averages import annotated, average, contrast_of, restricted
from ifepanel._treatment.questions import (
    MOST_GROUPS,
    shadowed_column,
    treated_contrast,
    undated_caution,
)
from ifepanel._treatment.records import Analysis, Averages, Contrast, Target
from ifepanel._treatment.schedule import ever

LEADS: int = default(5)


@dataclass(frozen=True)
class EventOptions:
    """The keywords of ``by("event")``."""

    leads: int = LEADS
    window: tuple[int, int] | None = None
    bins: Sequence[int] | None = None
    balanced: bool = False

    @property
    def are_defaults(self) -> bool:
        return (
            self.leads is LEADS and self.window is None and self.bins is None and not self.balanced
        )

    def __post_init__(self) -> None:
        check_integer("leads", self.leads, 0, 1000)
        check_flag("balanced", self.balanced)
        if self.window is not None:
            if not (_are_rising(self.window, strictly=False) and len(self.window) == 2):
                raise ValueError(
                    "window must be the first and the last event time, such as (-5, 10); got "
                    f"{self.window!r}."
                )
            if self.leads is not LEADS:
                raise ValueError("window sets the number of pre-trends. Leave leads out.")
        if self.bins is not None:
            if not _are_rising(self.bins, strictly=True):
                raise ValueError(
                    "bins must be the rising event times at which bins begin, such as [0, 2, 4]; "
                    f"got {self.bins!r}."
                )
            if self.bins[0] < 0 and 0 not in self.bins:
                raise ValueError(
                    "A bin cannot hold periods both before and after the onset. Add 0 to bins."
                )
        if self.balanced and self.window is None:
            raise ValueError("balanced=True needs the window in which entities must be observed.")


def _are_rising(values: Any, *, strictly: bool) -> bool:
    if not isinstance(values, list | tuple | range | np.ndarray) or not len(values):
        return False
    whole = all(isinstance(v, Integral) and not isinstance(v, bool) for v in values)
    return whole and bool((np.diff(values) >= (1 if strictly else 0)).all())


def _earliest_time(analysis: Analysis, periods: int) -> float:
    """Return the event time that lies this many periods before the onset.

    In uneven waves, which are usually more than one step apart, a period is a wave.
    """
    event = analysis.schedule.event
    before = np.unique(event[event < 0])
    if periods and len(before) and np.median(np.diff(analysis.estimator.steps)) > 1:
        return float(before[-periods:][0])
    return -periods


def _intervals(analysis: Analysis, options: EventOptions, times: Array) -> tuple[Array, list[Any]]:
    """Return the first event time of each estimate, and its label. ``times`` are those wanted."""
    if options.bins is None:
        return times, times.tolist()
    edges = np.array(options.bins)
    starts = np.append(times[times < min(edges[0], 0)], edges[edges <= times.max()])
    ends, labels = np.append(starts[1:] - 1, times.max()), []
    ends[starts < edges[0]] = starts[starts < edges[0]]
    for start, end in zip(np.maximum(starts, times.min()).tolist(), ends.tolist(), strict=True):
        is_open = start == edges[-1] and options.window is None
        labels.append(
            f"{start}+" if is_open else f"{start}" if start == end else f"{start} to {end}"
        )
    return starts, labels


def _wanted_rows(analysis: Analysis, event: Array, options: EventOptions) -> Array:
    bins = options.bins
    first, last = options.window or (_earliest_time(analysis, options.leads), np.inf)
    if bins is None:
        return (event >= first) & (event <= last)
    if options.window is None and (options.leads is LEADS or bins[0] < 0):
        first = bins[0]
    return (
        (event >= first) & (event <= last) & ((event >= bins[0]) | ((event < 0) & (bins[0] >= 0)))
    )


def _balanced(
    analysis: Analysis, imputed: list[tuple[float, Contrast]], times: Array, window: tuple[int, int]
) -> list[tuple[float, Contrast]]:
    """Keep the entities' spells, or in cross sections the clusters', that span the window."""
    schedule = analysis.schedule
    spells = crossed(analysis.followed_units, schedule.onset + 1)
    rows = np.concatenate([contrast.rows for _, contrast in imputed])
    cells = np.unique(spells[rows] * len(times) + np.searchsorted(times, schedule.event[rows]))
    complete = np.bincount(cells // len(times), minlength=spells.max() + 1) == len(times)
    spacing = np.median(np.diff(analysis.estimator.steps))
    if not complete.any() or times[0] - window[0] >= spacing or window[1] - times[-1] >= spacing:
        raise ValueError(
            f"No entity is observed, and can be imputed, at every event time from {window[0]} to "
            f"{window[1]}. Narrow the window; within it the data have event times {times[0]} to "
            f"{times[-1]}."
        )
    return [(first, restricted(analysis, c, complete[spells[c.rows]])) for first, c in imputed]


def _unit_note(analysis: Analysis) -> list[str]:
    """Say how long a unit of event time is, unless the periods used are consecutive integers."""
    labels = analysis.sample.periods.labels
    gaps = np.diff(analysis.estimator.steps)
    first = int(gaps.argmin())
    start, end = labels[first], labels[first + 1]
    if gaps[first] != np.gcd.reduce(gaps) or (isinstance(start, Real) and end - start == 1):
        return []
    return [
        f"A unit of event time is the step between the periods used, as from {listed([start])} to "
        f"{listed([end])}. Event time 0 is the first such step at or after the onset."
    ]


def _absent_periods_note(analysis: Analysis) -> list[str]:
    """Show the longest distance between two periods, which a code such as 9512 can stretch."""
    labels, gaps = analysis.sample.periods.labels, np.diff(analysis.estimator.steps)
    widest = int(gaps.argmax())
    if (length := gaps[widest] // np.gcd.reduce(gaps)) == 1:
        return []
    return [
        f"Event time also counts the periods that the data lack: from {listed([labels[widest]])} "
        f"to {listed([labels[widest + 1]])} it rises by {length}. If those periods are adjacent, "
        "store time as dates or as consecutive integers."
    ]


def _short_history_caution(
    analysis: Analysis, imputed: list[tuple[float, Contrast]], numbers: Array, labels: list[Any]
) -> list[Caution]:
    """Name the averages before the onset that lack entities which count after it."""
    entity, event = analysis.sample.panel.entity, analysis.schedule.event
    has_effect = ever(entity, analysis.schedule.treated & ~np.isnan(analysis.fit.mean))
    lost = (numbers >= 0) & (event < 0) & has_effect[entity]
    for _, contrast in imputed:
        lost[contrast.rows] = False
    if not lost.any():
        return []
    message = (
        f"The estimates for {listed(labels[j] for j in np.unique(numbers[lost]))} leave out "
        f"{counted(len(np.unique(entity[lost])), 'treated entity', 'treated entities')} with too "
        "few earlier periods to impute from, and are omitted if none remains. Use fewer periods."
    )
    return [Caution("not imputed", message, "note")]


def by_event(
    analysis: Analysis, source: pd.DataFrame | None, options: EventOptions, workers: Workers
) -> Averages:
    schedule = analysis.schedule
    # Treated rows without a counterfactual must not stretch the label of a bin.
    event = np.where(schedule.treated & np.isnan(analysis.fit.mean), np.nan, schedule.event)
    cautions = undated_caution(analysis)
    wanted = _wanted_rows(analysis, event, options)
    if not len(times := np.unique(event[wanted]).astype(np.int64)):
        raise ValueError(
            f"No row has such an event time: those that can be imputed run from "
            f"{np.nanmin(event):g} to {np.nanmax(event):g}. Change window or bins."
        )
    starts, labels = _intervals(analysis, options, times)
    if len(labels) > MOST_GROUPS:
        raise ValueError(
            f"There are {len(labels):,} event times, and at most {MOST_GROUPS:,} can be tabulated. "
            "Use window= or bins=."
        )
    numbers = np.where(wanted, np.searchsorted(starts, event, "right") - 1, -1)
    imputed = [treated_contrast(analysis, numbers)]
    leads = np.unique(numbers[wanted & (event < 0)])
    for number in leads[::-1]:
        rows = np.flatnonzero(numbers == number)
        first = float(max(starts[number], times[0]))
        try:
            imputed.append((first, contrast_of(analysis, Target(rows, numbers[rows], first))))
        except ValueError:  # too few rows are left, and fewer still for a longer lead
            break
    notes = _unit_note(analysis) + _absent_periods_note(analysis)
    if options.bins is not None and not options.balanced:
        cautions += _short_history_caution(analysis, imputed, numbers, labels)
    if options.balanced and options.window:
        imputed = _balanced(analysis, imputed, times, options.window)
        notes.append("The sample is balanced: every estimate has the same treated entities.")
    averages = average(analysis, "event", imputed, labels, workers, event=starts)
    if shown := int(np.sum(averages.figures["event"] < 0)):
        notes.append(
            "In the event study, the pre-trend at -k is that period's prediction error, from a fit "
            "without the treated entities' rows from -k to the end of their treatment."
        )
    asked = len(leads) if options.window or options.bins is not None else options.leads
    if shown < asked:
        notes.append(f"The untreated rows allow only {counted(shown, 'pre-trend')}.")
    codes = np.unique(np.nan_to_num(event), return_inverse=True)[1]
    cautions += shadowed_column(analysis, source, "event", np.where(np.isnan(event), -1, codes))
    return replace(annotated(averages, notes, cautions), by="event")


def placebo(analysis: Analysis, periods: int, workers: Workers) -> Averages:
    event = analysis.schedule.event
    cautions = undated_caution(analysis)
    first = _earliest_time(analysis, periods)
    is_wanted = (event >= first) & (event < 0)
    if not len(rows := np.flatnonzero(is_wanted)):
        raise ValueError(
            f"No row lies within {counted(periods, 'period')} before an onset. Raise periods."
        )
    contrast = contrast_of(analysis, Target(rows, np.zeros(len(rows), dtype=int), first))
    imputed, numbers = [(first, contrast)], np.where(is_wanted, 0, -1)
    cautions += _short_history_caution(analysis, imputed, numbers, ["Placebo"])
    averages = average(analysis, "placebo", imputed, ["Placebo"], workers)
    note = (
        f"The placebo is the mean gap in the {counted(periods, 'period')} before the onset, in a "
        f"fit that did not see them. It averages {len(contrast.rows):,} of the {len(rows):,} "
        "rows there, and should be near zero."
    )
    return annotated(averages, [note], cautions)


def cumulative(averages: Averages) -> Averages:
    """Return the running sums of an event study from the onset."""
    estimate, figures = averages.estimate, averages.figures
    if averages.kind != "event" or not all(isinstance(name, int) for name in estimate.names):
        raise ValueError(
            'cumulative() sums the effects of by("event"), without bins. Call it on those.'
        )
    after = np.flatnonzero(figures["event"] >= 0)
    times = figures["event"][after]
    if not len(times) or times[0] != 0:
        raise ValueError(
            "Cumulative effects begin at event time 0, which these results lack. Keep it in the "
            "window and in the rows used, or sum the effects with t_test."
        )
    cov = estimate.cov[np.ix_(after, after)]
    lost = np.isnan(np.diag(estimate.cov)[after])
    cov = blanked(np.nan_to_num(cov).cumsum(axis=0).cumsum(axis=1), np.logical_or.accumulate(lost))
    notes = ["Each estimate is the sum of the effects from the onset to that event time."]
    cautions = []
    if len(skipped := np.flatnonzero(np.diff(times) > 1)):
        message = (
            f"Event time {times[skipped[0]] + 1} has no estimate, so the later sums leave out its "
            "effect and are not the full cumulative effects. End the window before it."
        )
        cautions.append(issue_caution("missing event times", message))
    summed: dict[str, Array] = {
        name: figures[name][after] for name in ("event", "entities", "clusters") if name in figures
    }
    summed |= {
        "rows": figures["rows"][after].cumsum(),
        "df": np.minimum.accumulate(figures["df"][after]),
        "warned": np.logical_or.accumulate(averages.warned[after]),
    }
    sums = replace(
        estimate,
        names=times.tolist(),
        uncorrected=estimate.params[after].cumsum(),
        bias=np.zeros(len(after)),
        cov=cov,
    )
    placebos = None if averages.placebos is None else averages.placebos[:, after].cumsum(axis=1)
    methods = [averages.methods[j] for j in after]
    accumulated = replace(
        averages,
        estimate=sums,
        kind="cumulative",
        figures=summed,
        placebos=placebos,
        methods=methods,
    )
    return annotated(accumulated, notes, cautions)
