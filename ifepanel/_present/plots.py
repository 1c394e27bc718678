"""Plots. matplotlib is optional, so it is imported only when axes must be made."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TICKS = 30


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError(
            "Plots need matplotlib. Install it with: pip install matplotlib"
        ) from None
    return pyplot.subplots(layout="constrained")[1]


def _text(label: Any) -> str:
    return str(label).replace("$", r"\$")  # a pair of them would start mathematics


def _require_factors(frame: pd.DataFrame) -> None:
    if frame.shape[1] == 0:
        raise ValueError("The model has no factors to plot. Add factors(R) to the formula.")


def _label_ticks(ax: Axes, labels: pd.Index) -> None:
    shown = np.arange(0, len(labels), -(-len(labels) // _MOST_TICKS))
    ax.set_xticks(shown, [_text(labels[j]) for j in shown], rotation=90)


def draws(
    values: pd.Series, estimate: float, ends: tuple[float, float], alpha: float, ax: Axes | None
) -> Axes:
    ax = _axes(ax)
    ax.hist(values, bins="auto", color="0.7", edgecolor="white", label="Draws")
    ax.axvline(estimate, color="black", label="Estimate")
    ax.axvline(2 * estimate - values.median(), color="C0", linestyle="--", label="Median-corrected")
    if np.isfinite(ends).all():
        ax.axvspan(
            *ends, color="C0", alpha=0.15, zorder=0, label=f"{100 * (1 - alpha):g}% interval"
        )
    ax.set(xlabel=_text(values.name), ylabel="Draws")
    ax.margins(0.05, 0.25)  # room for the legend
    ax.legend(loc="upper right", ncols=2, fontsize="small", framealpha=1)
    return ax


def singular_values(values: pd.Series, chosen: int, ax: Axes | None) -> Axes:
    ax = _axes(ax)
    ax.plot(values.index, values.to_numpy(), marker="o", clip_on=False)
    ax.axvline(chosen + 0.5, color="black", linestyle="--", label=f"Factors chosen: {chosen}")
    ax.set(xlabel="Factor", ylabel="Singular value", xticks=list(values.index), ylim=(0, None))
    ax.legend(frameon=False)
    return ax


def factors(frame: pd.DataFrame, ax: Axes | None) -> Axes:
    _require_factors(frame)
    ax, periods = _axes(ax), frame.index
    periods = periods.to_timestamp() if isinstance(periods, pd.PeriodIndex) else periods
    on_a_line = periods.dtype.kind in "iufM"
    where = periods if on_a_line else np.arange(len(periods))
    for name, values in frame.items():
        ax.plot(where, values.to_numpy(), marker="o", markersize=3, label=name)
    if not on_a_line:
        _label_ticks(ax, periods)
    elif periods.dtype.kind in "iu":
        ax.locator_params(axis="x", integer=True)
    ax.set(xlabel=_text(periods.name), ylabel="Factor")
    ax.legend(frameon=False)
    return ax


def loadings(frame: pd.DataFrame, ax: Axes | None) -> Axes:
    _require_factors(frame)
    ax, frame = _axes(ax), frame.sort_values(frame.columns[0])
    few = len(frame) <= _MOST_TICKS
    for name, values in frame.items():
        ax.plot(
            np.arange(len(frame)), values.to_numpy(), "o", markersize=5 if few else 2, label=name
        )
    if few:
        _label_ticks(ax, frame.index)
    ax.set(xlabel=f"{_text(frame.index.name)}, ranked by the first loading", ylabel="Loading")
    ax.legend(frameon=False)
    return ax


def coefficients(frames: Mapping[str, pd.DataFrame], alpha: float, ax: Axes | None) -> Axes:
    ax, handles = _axes(ax), []
    names = next(iter(frames.values())).index
    for j, frame in enumerate(frames.values()):
        where = np.arange(len(names)) + 0.6 * ((j + 0.5) / len(frames) - 0.5)
        # Not error bars: a bootstrap interval need not contain its estimate.
        ax.hlines(where, frame.lower.to_numpy(), frame.upper.to_numpy(), color=f"C{j}")
        handles += ax.plot(frame.estimate.to_numpy(), where, "osD^v"[j % 5], color=f"C{j}")
    ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    ax.set_yticks(np.arange(len(names)), [_text(name) for name in names])
    ax.set(xlabel=f"Estimate and {100 * (1 - alpha):g}% interval", ylim=(len(names) - 0.5, -0.5))
    ax.legend(handles, [_text(name) for name in frames], frameon=False)
    return ax
