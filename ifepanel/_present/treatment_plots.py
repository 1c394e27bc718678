"""Plots of a treatment: who has it when, its counterfactual, and its effects."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ifepanel._arrays import Array
from ifepanel._present.plots import axes, label_ticks, legend, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMES, _MOST_CELLS = 60, 1000
_KINDS = {"No data": "white", "Untreated": "0.85", "Treated": "C0"}


def _along(ax: Axes, labels: pd.Index) -> Any:
    """Return where to draw some labels: at their values if they have any, or else in turn."""
    labels = labels.to_timestamp() if isinstance(labels, pd.PeriodIndex) else labels
    if labels.dtype.kind in "iuf":
        ax.locator_params(axis="x", integer=bool((labels % 1 == 0).all()))
    if labels.dtype.kind in "iufM":
        return labels
    label_ticks(ax, labels)
    return np.arange(len(labels))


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
    place, cells = (
        np.full(len(entities), -1),
        np.zeros((len(shown) + 1, len(periods)), dtype=np.int8),
    )
    place[shown] = np.arange(len(shown))
    cells[place[entity], time] = 1 + treated
    shades = colors.ListedColormap(list(_KINDS.values()))
    ax.imshow(cells[:-1], shades, vmin=0, vmax=2, aspect="auto", interpolation="nearest")
    label_ticks(ax, periods)
    named = entities[shown] if len(shown) <= _MOST_NAMES else []
    size = min(9, 240 / len(shown))
    ax.set_yticks(np.arange(len(named)), [plain(name, 22, 1) for name in named], fontsize=size)
    ax.tick_params(length=0)
    ax.set(xlabel=plain(periods.name), ylabel=f"{plain(entities.name)}, by first treatment")
    kinds = [kind for k, kind in enumerate(_KINDS) if (cells[:-1] == k).any()]
    legend(ax, [patches.Patch(facecolor=_KINDS[kind], edgecolor="0.6") for kind in kinds], kinds)
    return ax


def paths(frame: pd.DataFrame, onset: Any, outcome: str, ax: Axes | None) -> Axes:
    ax = axes(ax)
    where, first = _along(ax, frame.index), frame.index.get_loc(onset)
    ax.plot(where, frame["Treated"].to_numpy(), color="black", label="Treated")
    ax.plot(where, frame["Counterfactual"].to_numpy(), "--", color="C0", label="Counterfactual")
    before = where[max(first - 1, 0)]
    ax.axvline(before + (where[first] - before) / 2, color="0.6", linewidth=0.8, label="Onset")
    ax.set(xlabel=plain(frame.index.name), ylabel=plain(outcome))
    legend(ax)
    return ax


def effects(frame: pd.DataFrame, outcome: str, alpha: float, ax: Axes | None) -> Axes:
    ax, by, level = axes(ax), frame.index.name, f"{100 * (1 - alpha):g}%"
    where = _along(ax, frame.index)
    early = frame.index < 0 if by == "event" else np.zeros(len(frame), dtype=bool)
    if frame.std_err.notna().any():
        band: dict[str, Any] = {
            "linewidth": min(7, 200 / len(frame)),
            "label": f"{level} simultaneous band",
        }
        ax.vlines(where, frame.band_lower, frame.band_upper, color="0.85", **band)
        ax.vlines(
            where, frame.lower, frame.upper, color="0.25", linewidth=1.2, label=f"{level} interval"
        )
    ax.plot(
        where[~early],
        frame.estimate.to_numpy()[~early],
        "o",
        color="C0",
        markersize=5,
        label="Effect",
    )
    if early.any():
        style: dict[str, Any] = {"color": "C1", "markerfacecolor": "white", "markersize": 5}
        ax.plot(where[early], frame.estimate.to_numpy()[early], "s", label="Pre-trend", **style)
        ax.axvline(-0.5, color="0.6", linewidth=0.8, linestyle="--", zorder=0)
    ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    xlabel = "Periods since onset" if by == "event" else plain(by or "")
    ax.set(xlabel=xlabel, ylabel=f"Effect on {plain(outcome, 45)}")
    legend(ax)
    return ax
