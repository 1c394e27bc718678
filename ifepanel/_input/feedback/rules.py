"""How a variable is computed from earlier outcomes, so that simulations can rebuild it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ifepanel._arrays import Array
from ifepanel._input.data.calendars import Calendar
from ifepanel._panel import Panel

_LINKS: dict[str, Callable[[Array], Array]] = {
    "identity": lambda y: y,
    "exp": np.exp,
    "log": np.log,
    "log1p": np.log1p,
    "sinh": np.sinh,
    "arcsinh": np.arcsinh,
    "heaviside": lambda y: 1.0 * (y > 0),
    "square": np.square,
}
LINK_NAMES = list(_LINKS)
_MOST_UNKNOWN = 0.05  # the share of rows in which a simulated multiplier may be a guess
INTERPOLATED = "interpolated"


def apply_link(name: str, outcome: Array) -> Array:
    with np.errstate(all="ignore"):
        return _LINKS[name](outcome)


@dataclass(frozen=True)
class Feedback:
    """A variable that depends on the outcome ``k`` steps earlier, or later if k is negative.

    With g the ``link``, b the ``coefficients`` and m the ``multiplier`` (one if there is none),

        variable[t] = rest[t] + carry * variable[t-1] + m[t] * sum_j b[j] * g(outcome[t-k-j]),

    and simulations hold ``rest`` fixed. An "interpolated" link is interpolated between the observed
    pairs of outcome and variable. If the link is None, the dependence cannot be simulated.

    The ``clock`` says what a step is: a "calendar" period, one of the survey's "waves" however they
    are spaced, or one of the entity's "rows" in the user's data. With ``of_successes``, the outcome
    is the number of successes rather than their share of the trials. The multiplier is the name of
    another variable, or the variable's own name if ``multiplier_by_group`` recovers m from it.
    ``multiplier_shift`` is added to the other variable, which the user may have recentred.
    """

    variable: str
    k: int
    link: str | None = None
    coefficients: tuple[float, ...] = (1.0,)
    carry: float = 0.0
    multiplier: str | None = None
    clock: str = "calendar"
    of_successes: bool = False
    multiplier_shift: float = 0.0


def clocks(panel: Panel, calendar: Calendar | None, ordinals: Array | None) -> dict[str, Array]:
    """Return each row's time in each of the ways of counting time that the data support."""
    times = {"waves": panel.time}
    if calendar is not None:
        steps = calendar.fitted[panel.time]
        times = {"calendar": steps, "waves": np.searchsorted(calendar.steps, steps)}
    return times if ordinals is None else {**times, "rows": ordinals}


def _slopes_by_group(codes: Array, values: Array, lagged: Array, n_groups: int) -> Array | None:
    """Return each group's slope, if the values are exactly linear in ``lagged`` within groups."""
    counts = np.bincount(codes, minlength=n_groups)
    mean_value, mean_lag = (
        np.bincount(codes, column, n_groups) / np.maximum(counts, 1) for column in (values, lagged)
    )
    changes, lag_changes = values - mean_value[codes], lagged - mean_lag[codes]
    squares = np.bincount(codes, lag_changes**2, n_groups)
    varies = squares > 1e-20 * np.abs(lagged).max() ** 2
    slopes = np.bincount(codes, changes * lag_changes, n_groups) / np.where(varies, squares, np.inf)
    tolerance = 1e-5 * np.ptp(values)
    if np.abs(changes - slopes[codes] * lag_changes).max() > tolerance:
        return None
    # A lag that never varies in a group still shows its slope, if the lines have no intercepts.
    if np.abs(mean_value - slopes * mean_lag)[varies].max(initial=0.0) <= tolerance:
        slopes = mean_value / np.where(mean_lag != 0, mean_lag, np.inf) * ~varies + slopes
    matters = np.abs(slopes) * np.ptp(lagged) > tolerance
    return slopes * matters if np.maximum(counts - 2, 0)[matters].sum() >= 10 else None


def _multiplier_by_row(is_on: Array, values: Array, rows: Array, lagged: Array) -> Array | None:
    """Return the multiplier of a variable that is either zero or the lag, as in a regime."""
    if (slopes := _slopes_by_group(1 * is_on[rows], values, lagged, 2)) is None:
        return None
    multiplier = slopes[1 * is_on]
    if (is_unknown := (values == 0) & (lagged == 0)).mean() > _MOST_UNKNOWN:
        multiplier[rows[is_unknown]] = np.nan
    return multiplier


def multiplier_by_group(panel: Panel, values: Array, rows: Array, lagged: Array) -> Array | None:
    """Return m for every row, if ``values[rows]`` moves by m times ``lagged``, in a simple pattern.

    It may differ by period, or by entity, or be switched on in some entities and some periods, or
    in any rows. It is NaN where the data leave it open in many entities or rows.
    """
    is_on, values = values != 0, values[rows]
    for codes, count in ((panel.time, panel.n_periods), (panel.entity, panel.n_entities)):
        if (slopes := _slopes_by_group(codes[rows], values, lagged, count)) is not None:
            return slopes[codes]
    entity, time = panel.entity[rows], panel.time[rows]
    entity_is_on = np.bincount(entity, values != 0, panel.n_entities) > 0
    period_is_on = np.bincount(time, values != 0, panel.n_periods) > 0
    slopes = _slopes_by_group(1 * (entity_is_on[entity] & period_is_on[time]), values, lagged, 2)
    if slopes is None:
        return _multiplier_by_row(is_on, values, rows, lagged)
    multiplier = slopes[1 * (entity_is_on[panel.entity] & period_is_on[panel.time])]
    # An entity whose lag is zero throughout those periods does not show whether it is switched on.
    has_lag = np.bincount(entity, lagged * period_is_on[time] != 0, panel.n_entities) > 0
    is_unknown = ~(entity_is_on | has_lag)
    if is_unknown[entity].mean() > _MOST_UNKNOWN:
        multiplier[is_unknown[panel.entity]] = np.nan
    return multiplier
