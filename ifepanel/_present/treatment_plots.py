"""Plots for treatment effects: the pattern of treatment, counterfactuals, and effects."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ifepanel._arrays import Array
from ifepanel._present.plots import axes, axis_positions, label_ticks, legend, plain_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMES, _MOST_CELLS, _MOST_BARS = 60, 1000, 12
_KINDS = {"No data": "white", "Untreated": "0.85", "Treated": "C0"}


def pattern(
    entity: Array,
    time: Array,
    treated: Array,
    entities: pd.Index,
    periods: pd.Index,
    ax: Axes | None,
) -> Axes:
    """Draw a row for each entity, the earliest treated first. Large panels are thinned evenly."""
    ax, first = axes(ax), np.full(len(entities), len(periods))
    from matplotlib import colors, patches

    np.minimum.at(first, entity[treated], time[treated])
    order = np.lexsort([-np.bincount(entity, treated), first])
    shown = order[:: -(-len(order) // _MOST_CELLS)]
    plot_row = np.full(len(entities), -1)
    # The extra last row receives the entities that are not shown.
    cells = np.zeros((len(shown) + 1, len(periods)), dtype=np.int8)
    plot_row[shown] = np.arange(len(shown))
    cells[plot_row[entity], time] = 1 + treated
    shades = colors.ListedColormap(list(_KINDS.values()))
    ax.imshow(cells[:-1], shades, vmin=0, vmax=2, aspect="auto", interpolation="nearest")
    label_ticks(ax, periods)
    named = entities[shown] if len(shown) <= _MOST_NAMES else []
    size = min(9, 240 / len(shown))
    ax.set_yticks(np.arange(len(named)), [plain_text(name, 22, 1) for name in named], fontsize=size)
    ax.tick_params(length=0)
    ax.set(
        xlabel=plain_text(periods.name), ylabel=f"{plain_text(entities.name)}, by first treatment"
    )
    kinds = [kind for k, kind in enumerate(_KINDS) if (cells[:-1] == k).any()]
    legend(ax, [patches.Patch(facecolor=_KINDS[kind], edgecolor="0.6") for kind in kinds], kinds)
    return ax


def _mark_onset(ax: Axes, positions: Any, first: int, elapsed: float, **style: Any) -> None:
    """Draw a line just before the onset, which lies ``elapsed`` periods before ``first``."""
    before = positions[max(first - 1, 0)]
    distance = (positions[first] - before) / 2
    if first and not np.isnan(elapsed):
        step = (positions[1:] - positions[:-1]).min()
        distance = min((elapsed + 0.5) * step, positions[first] - before - step / 2)
    usual: dict[str, Any] = {"color": "0.6", "linewidth": 0.8, "label": "Treatment onset"}
    ax.axvline(positions[first] - distance, **usual | style)


def _shade_spells(ax: Axes, positions: Any, is_treated: Array) -> None:
    """Shade the treated periods, if the treatment ends again."""
    if (is_treated[:-1] & ~is_treated[1:]).any():
        middles = positions[:-1] + (positions[1:] - positions[:-1]) / 2
        edges = [positions[0], *middles, positions[-1]]
        for count, period in enumerate(np.flatnonzero(is_treated)):
            label = None if count else "Treated periods"
            ax.axvspan(*edges[period : period + 2], facecolor="C1", alpha=0.12, label=label)


def _show_counts(ax: Axes, positions: Any, counts: Array, units: str = "entities") -> None:
    """Write the number of entities, or other units, behind each point along the bottom."""
    low, high = ax.get_ylim()
    ax.set_ylim(low - 0.12 * (high - low), high)
    style: dict[str, Any] = {"fontsize": "x-small", "color": "0.35", "va": "bottom", "zorder": 4}
    max_labels = 100 // (len(f"{counts.max():.0f}") + 2)
    for j in range(0, len(counts), -(-len(counts) // max_labels)):
        ax.text(
            positions[j],
            0.01,
            f"{counts[j]:.0f}",
            ha="center",
            transform=ax.get_xaxis_transform(),
            **style,
        )
    ax.text(0.01, 0.055, f"Treated {units}:", transform=ax.transAxes, **style)


def _mark_few_entities(ax: Axes, positions: Any, counts: Array, units: str) -> None:
    """Shade the periods in which fewer than half of the entities remain in the average."""
    is_few = counts < counts.max() / 2
    starts = np.flatnonzero(is_few & ~np.append(False, is_few[:-1]))
    ends = np.flatnonzero(is_few & ~np.append(is_few[1:], False))
    for start, end in zip(starts, ends, strict=True):
        ax.axvspan(
            positions[max(start - 1, 0)],
            positions[min(end + 1, len(counts) - 1)],
            facecolor="0.93",
            alpha=0.75,
            zorder=2.5,
            label=f"Fewer than half of the {units}" if start == starts[0] else None,
        )


def paths(
    frame: pd.DataFrame,
    outcome: str,
    ax: Axes | None,
    *,
    name: str = "Treated",
    units: str = "entities",
) -> Axes:
    ax = axes(ax)
    positions = axis_positions(ax, frame.index)
    label = plain_text(outcome)
    ax.plot(positions, frame["Treated"].to_numpy(), color="black", label=plain_text(name, 30, 1))
    ax.plot(positions, frame["Counterfactual"].to_numpy(), "--", color="C0", label="Counterfactual")
    if (is_treated := frame.is_treated.to_numpy()).any():
        first = int(is_treated.argmax())
        _mark_onset(ax, positions, first, frame.event.iloc[first])
        _shade_spells(ax, positions, is_treated)
    if "entities" in frame and frame.entities.nunique() > 1:
        _mark_few_entities(ax, positions, frame.entities.to_numpy(), units)
        _show_counts(ax, positions, frame.entities.to_numpy(), units)
        label += f"\n(changes among the {units} that remain)"
    ax.set(xlabel=plain_text(frame.index.name), ylabel=label)
    legend(ax)
    return ax


def _set_range(ax: Axes, frame: pd.DataFrame, neutral: float) -> tuple[float, float]:
    """Fit the axis to the estimates, and to the intervals that carry no warning."""
    reliable = frame[~frame.warned]
    ends = (
        reliable[["band_lower", "band_upper"]]
        if len(reliable)
        else frame[["lower", "upper"]].median()
    )
    values = np.concatenate([np.ravel(ends), frame.estimate, [neutral]])
    if neutral:  # the interval of a ratio can reach very far up
        values = np.minimum(values, 3 * max(frame.estimate[np.isfinite(frame.estimate)].max(), 1))
    low = values[np.isfinite(values)].min()
    high = values[np.isfinite(values)].max()
    margin = 0.06 * (high - low) or 1.0
    return ax.set_ylim(low - margin, high + margin)


def effects(frame: pd.DataFrame, label: str, neutral: float, alpha: float, ax: Axes | None) -> Axes:
    """Draw estimates with their confidence intervals and simultaneous band.

    The column ``warned`` marks estimates with a warning, and ``early`` those before treatment.
    ``neutral`` is the value of no effect.
    """
    ax, level = axes(ax), f"{100 * (1 - alpha):g}%"
    positions = axis_positions(ax, frame.index)
    limits = _set_range(ax, frame, neutral)
    early, warned, estimates = (frame[name].to_numpy() for name in ("early", "warned", "estimate"))
    reliable = ~warned & frame.std_err.notna().to_numpy()
    bars = (
        (
            reliable,
            "band_",
            "0.85",
            "solid",
            min(7, 200 / len(frame)),
            f"{level} simultaneous band",
        ),
        (reliable, "", "0.25", "solid", 1.2, f"{level} confidence interval"),
        (warned, "", "0.5", "dotted", 1.2, "Interval with a warning"),
    )
    for selected, prefix, color, dashes, width, name in bars:
        if selected.any():
            lower, upper = (
                frame[prefix + end][selected].clip(*limits) for end in ("lower", "upper")
            )
            line_style: dict[str, Any] = {"colors": color, "linestyles": dashes, "linewidth": width}
            ax.vlines(positions[selected], lower, upper, label=name, **line_style)
    ax.plot(positions[~early], estimates[~early], "o", color="C0", markersize=5, label="Effect")
    if early.any():
        style: dict[str, Any] = {"color": "C1", "markerfacecolor": "white", "markersize": 5}
        ax.plot(positions[early], estimates[early], "s", label="Pre-trend", **style)
    if early.any() and not early.all():
        onset = (positions[early][-1] + positions[~early][0]) / 2
        ax.axvline(onset, color="0.6", linewidth=0.8, linestyle="--", zorder=0)
    ax.axhline(neutral, color="0.6", linewidth=0.8, zorder=0)
    if frame.entities.max() > 1:
        _show_counts(ax, positions, frame.entities.to_numpy())
    ax.set(xlabel=plain_text(frame.index.name or ""), ylabel=plain_text(label, 50))
    legend(ax)
    return ax


def weights(controls: pd.Series, periods: pd.Series, ax: Axes | None) -> Axes:
    """Draw the largest control weights, and then the period weights in order of time."""
    ax = axes(ax)

    def by_absolute_size(values: pd.Series) -> pd.Index:
        sizes = values.reset_index(drop=True).abs().round(10)
        return sizes.sort_values(ascending=False, kind="stable").index

    largest = by_absolute_size(controls)
    period_order = by_absolute_size(periods)
    groups = {
        "Controls": (
            controls.iloc[largest[:_MOST_BARS]].sort_values(ascending=False, kind="stable"),
            len(controls),
        ),
        "Periods": (periods.iloc[np.sort(period_order[: 2 * _MOST_BARS])], len(periods)),
    }
    ticks, names = list[float](), list[str]()
    for name, (values, count) in groups.items():
        positions = (ticks[-1] + 2.5 if ticks else 0) + np.arange(len(values))
        shown = "" if len(values) == count else f" (largest {len(values)} of {count:,})"
        ax.bar(positions, values.to_numpy(), label=name + shown)
        ticks = [*ticks, *positions]
        names = names + [plain_text(label, 22, 1) for label in values.index]
    ax.set_xticks(ticks, names, rotation=90, fontsize="small")
    ax.axhline(0, color="0.4", linewidth=0.8)
    ax.margins(x=0.01)
    ax.set(ylabel="Weight in the counterfactual")
    legend(ax)
    return ax


def placebos(
    treated: pd.DataFrame,
    others: dict[Any, pd.DataFrame],
    onsets: Array,
    event: Array,
    ranks: pd.DataFrame,
    outcome: str,
    ax: Axes | None,
) -> Axes:
    """Draw gaps by period, or by each treated cluster's ``event`` times if those differ."""
    ax = axes(ax)
    is_staggered = not np.isnan(event).any() and bool((event != event[0]).any())
    positions = np.arange(len(treated)) if is_staggered else axis_positions(ax, treated.index)
    for j, (name, path) in enumerate(treated.items()):
        shifted = event[j] if is_staggered else positions
        label = plain_text(name, 22, 1)
        rank = ranks["rank"].iloc[j]
        if not np.isnan(rank):
            label += f" (rank {rank:.0f} of {ranks.clusters.iloc[j]})"
        color = "black" if len(onsets) == 1 else f"C{j}"
        ax.plot(shifted, path.to_numpy(), color=color, linewidth=1.8, zorder=3, label=label)
        if onsets[j] not in onsets[:j]:
            ax.plot(shifted, others[name].to_numpy(), color="0.78", linewidth=0.6, zorder=1)
    ax.plot([], [], color="0.78", linewidth=0.6, label="Placebos")
    if is_staggered:
        ax.locator_params(axis="x", integer=True)
        _mark_onset(ax, np.array([-1, 0]), 1, 0)
    elif not np.isnan(event).any():
        first = int(np.argmax(event[0] >= 0))
        _mark_onset(ax, positions, first, event[0, first])
    else:  # some onset is unknown, so the clusters cannot be aligned
        for j, onset in enumerate(onsets):
            label = "" if j else "First treated period"
            _mark_onset(ax, positions, onset, np.nan, color=f"C{j}", label=label)
    ax.axhline(0, color="0.4", linewidth=0.8, zorder=2)
    xlabel = "Periods since onset" if is_staggered else plain_text(treated.index.name)
    ax.set(xlabel=xlabel, ylabel=plain_text(f"Gap in {outcome}", 50))
    legend(ax)
    return ax


def bounds(
    frame: pd.DataFrame, breakdown: float, outcome: str, alpha: float, ax: Axes | None
) -> Axes:
    ax = axes(ax)
    label = f"{100 * (1 - alpha):g}% confidence interval"
    ax.fill_between(frame.index, frame.lower, frame.upper, color="C0", alpha=0.15, linewidth=0)
    ax.vlines(frame.index, frame.lower, frame.upper, color="C0", label=label)
    ax.plot(frame.index, frame.estimate, "o", color="black", markersize=5, label="Estimate")
    ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    if 0 < breakdown <= frame.index.max():
        ax.axvline(breakdown, color="C1", linestyle="--", label=f"Breakdown at {breakdown:.2f}")
    ax.set(
        xlabel="Bias allowed, in multiples of the largest backdated effect",
        ylabel=plain_text(f"Effect on {outcome}", 50),
    )
    legend(ax)
    return ax
