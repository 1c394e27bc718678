"""Functions of the estimates, such as long-run effects and turning points.

Standard errors come from the delta method. After the robust correction, the confidence interval of
a nonlinear function is its range over the Wald confidence region, which for a ratio is the interval
of Fieller (1954). The delta method's symmetric interval covers too rarely there.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from ifepanel._arrays import Array, blanked
from ifepanel._messages import issue_caution, listed
from ifepanel._records.draws import Reflection
from ifepanel._records.estimates import Estimate, Region

Function = Callable[[Array], float]

# Rounded differences are whole multiples of one unit. At a rational ratio of steps, such as 37 to
# 10, two of them could agree exactly and both be wrong.
_STEP_GROWTH = (5 + np.sqrt(5)) / 2
_WARNING_RADIUS = 3.0  # standard errors
# The radii are closest near the usual critical values.
_RADII = np.union1d(np.r_[0:401:10, 165, 196:210:2] / 100, [4.5, 5, 6, 7, 8, 10, 13, 20, 40])


def _on_arrays(name: str, function: Any, names: list[Any], estimate: Array) -> Function:
    """Wrap a user's function so that it takes an array, and gives NaN outside its domain."""
    labels = pd.Index(names)

    def call(values: Array) -> float:
        try:
            with np.errstate(all="ignore"):
                value = function(pd.Series(values, labels))
        except (ArithmeticError, ValueError):
            return np.nan
        return np.nan if isinstance(value, complex) else float(value)

    try:
        call(estimate)
    except (AttributeError, LookupError, TypeError) as error:
        raise ValueError(
            f"The function for {name!r} must return one number from the estimates, which are "
            f"named {listed(names, 20)}; it raised {error!r}."
        ) from None
    return call


def _derivative(function: Function, values: Array, j: int, std_error: float) -> float:
    """Take central differences of growing length, until two agree.

    No single step suits every function: a short one is lost in rounding in exp(b) - 1 for a tiny
    b, and a long one passes the edge of the domain of log(b).
    """
    unit, centre = np.eye(len(values))[j], function(values)
    # If the function uses this estimate, its value is NaN and is reported as such.
    if np.isnan(values[j]):
        return 0.0
    sizes = [size for size in (abs(values[j]), std_error) if size > 0] or [1.0]
    distances = max(sizes) * np.array([1.0, -1.0, 1e8, -1e8])
    if all(function(values + distance * unit) == centre for distance in distances):
        return 0.0
    best, smallest_gap, previous = np.nan, 1e-2, np.nan
    chord = (function(values + std_error * unit) - function(values - std_error * unit)) / (
        2 * std_error or 1.0
    )
    step = first_step = max(1e-5 * min(sizes), 1e-9 * abs(values[j]))
    while step < 1e9 * max(sizes):
        quotient = (function(values + step * unit) - function(values - step * unit)) / (2 * step)
        if step == first_step and quotient == 0 == chord:
            best = 0.0
        # A step longer than a standard error is valid only if the function is linear that far.
        is_local = step < std_error or not std_error or abs(quotient - chord) <= 0.2 * abs(chord)
        if quotient and is_local and (gap := abs(previous / quotient - 1)) < smallest_gap:
            best, smallest_gap = previous, gap
        if smallest_gap < 1e-7 or not np.isfinite(quotient):
            break
        step, previous = _STEP_GROWTH * step, quotient
    return best


def _gradient(function: Function, values: Array, std_errors: Array) -> Array:
    return np.array(
        [_derivative(function, values, j, std_error) for j, std_error in enumerate(std_errors)]
    )


def _entering(function: Function, values: Array, cov: Array, gradient: Array) -> Array:
    """Return the estimates that the function uses, also where a maximum or a zero hides them."""
    std_errors = np.sqrt(np.diag(cov))
    is_used = gradient != 0
    shifts = np.random.default_rng(0).normal(size=(3, len(values))) * std_errors
    for shift in 2 * np.vstack([shifts, -shifts]):
        # One trial moves all the others at once, since most functions use no further estimate.
        moved = function(values + shift)
        if abs(moved - function(values + shift * is_used)) > 0:
            for j in np.flatnonzero(~is_used):
                others = np.arange(len(values)) != j
                is_used[j] = abs(moved - function(values + shift * others)) > 0
    return np.flatnonzero(is_used & (std_errors > 0))


def _search_directions(
    function: Function, values: Array, cov: Array, gradient: Array
) -> list[Array]:
    """Return steps of one standard error along which the function or an argument changes most."""
    entering = _entering(function, values, cov, gradient)

    def ray(weights: Array) -> Array:
        variance = weights @ cov @ weights
        return cov @ weights / np.sqrt(variance) if variance > 0 else np.zeros(len(values))

    rays = [
        sign * ray(weights)
        for weights in [gradient, *np.eye(len(values))[entering][:10]]
        for sign in (1, -1)
    ]
    return rays + _rays_to_extremes(function, values, cov, gradient, entering)


def _rays_to_extremes(
    function: Function, values: Array, cov: Array, gradient: Array, used: Array
) -> list[Array]:
    """Return the directions of the function's extremes at a few distances.

    A product of two small estimates has several local extremes, so the search has many starts.
    """
    std_errors = np.sqrt(np.diag(cov))
    if len(used) < 2:
        return []
    scaled = cov[:, used] / std_errors[used]
    variances, axes = np.linalg.eigh(scaled[used] / std_errors[used, None])
    kept = variances > 1e-12
    basis = scaled @ axes[:, kept] / np.sqrt(variances[kept])  # of the unit confidence region
    has_many = kept.sum() > 2
    n_starts = 150 if has_many else 12
    starts = [gradient @ basis, *np.random.default_rng(0).normal(size=(n_starts, kept.sum()))]
    starts += [-start for start in starts]

    def ray(direction: Array) -> Array:
        return basis @ direction / (np.linalg.norm(direction) + 1e-300)

    def change(direction: Array, radius: float, unit: float) -> float:
        value = (function(values + radius * ray(direction)) - centre) / unit
        return value if np.isfinite(value) else 0.0

    def improved(start: Array, radius: float, unit: float) -> Array:
        lowest = optimize.minimize(
            change,
            start / (np.linalg.norm(start) + 1e-300),
            args=(radius, unit),
            method="SLSQP",
            options={"maxiter": 15, "eps": 1e-5},
        )
        return np.nan_to_num(lowest.x)

    centre, rays = function(values), list[Array]()
    further_out: dict[int, list[Array]] = {1: [], -1: []}
    for radius in (4.0, 3.0, 2.0, 1.5) if has_many else (3.0, 2.0):
        changes = np.array([change(start, radius, 1.0) for start in starts])
        size = np.median(np.abs(changes)) + 1e-300
        for sign in (1, -1):
            # An extreme that lies in a narrow cone is easier to find further out.
            tried = [starts[np.argmin(sign * changes)], *further_out[sign]]
            found = [improved(start, radius, sign * size) for start in tried]
            rays += map(ray, found)
            if has_many:
                further_out[sign] = [found[np.argmin([change(d, radius, sign) for d in found])]]
    return rays


def _limits_at_break(
    change_at: Callable[[float], float], left: float, right: float, size: float
) -> tuple[float, list[float]]:
    """Zoom in on the sharpest bend between two radii, and return the limits on both its sides.

    A function with a finite limit levels off on the way there. A pole or a logarithm does not.
    There are no limits to report if the function is smooth.
    """
    for _ in range(12):
        radii = np.linspace(left, right, 9)
        changes = np.clip([change_at(radius) / size for radius in radii], -1e300, 1e300)
        bends = np.abs(np.diff(np.arcsinh(changes), 2))
        if (bends < 1e-3).all():
            return left, []
        place = int(np.argmax(bends))
        left, right = radii[place], radii[place + 2]
    limits = []
    for end, away in ((left, -1), (right, 1)):
        near, far = (change_at(end + away * distance) for distance in (1e-7, 1e-5))
        levels_off = abs(near - far) < 0.05 * size
        limits.append(near if levels_off else np.copysign(np.inf, np.nan_to_num(near, nan=far)))
    return left, limits


def _range_along_ray(function: Function, values: Array, ray: Array) -> tuple[Array, Array]:
    """Return the minimum and the maximum up to each radius.

    They are infinite beyond a pole, and beyond the edge of the function's domain, on the side
    towards which the function was moving.
    """
    centre = function(values)

    def change_at(radius: float) -> float:
        return function(values + radius * ray) - centre

    changes = np.array([change_at(radius) for radius in _RADII])
    breaks = []  # each radius at which the range jumps, with the change that it reaches
    if edge := int(np.argmax(np.isnan(changes))):
        last_move = changes[edge - 1] - changes[max(edge - 2, 0)]
        breaks += [(_RADII[edge], side * np.inf) for side in (-1, 1) if side * last_move >= 0]
    # One step backwards reveals a pole that lies before the first step.
    radii, path = np.append(-_RADII[1], _RADII), np.append(change_at(-_RADII[1]), changes)
    with np.errstate(invalid="ignore"):
        moves = np.sign(np.diff(path))
    for place in np.flatnonzero(moves[1:] * moves[:-1] < 0) + 1:
        around = slice(max(place - 2, 0), place + 3)
        size = float(np.nanmedian(np.abs(path[around]))) + 1e-7 * abs(centre) + 1e-300
        radius, limits = _limits_at_break(change_at, radii[place - 1], radii[place + 1], size)
        breaks += [(abs(radius), limit) for limit in limits]
        if radius > 0 and np.isinf(limits).any():
            break
    reached = [changes, *(np.where(radius <= _RADII, limit, 0.0) for radius, limit in breaks)]
    lowest = np.fmin.accumulate(np.fmin.reduce(reached))
    highest = np.fmax.accumulate(np.fmax.reduce(reached))
    return centre + lowest, centre + highest


def _radius_of_zero(function: Function, values: Array, cov: Array, gradient: Array) -> float:
    """Find a zero by Newton's method, since the rays miss one that the function only touches."""
    std_errors = np.sqrt(np.diag(cov))
    entering = np.flatnonzero(gradient).tolist()
    weights, start = np.zeros(len(values)), function(values)
    for _ in range(40):
        value = function(values + cov @ weights)
        variance = gradient @ cov @ gradient
        if abs(value) <= 1e-9 * abs(start):
            return float(np.sqrt(weights @ cov @ weights))
        if not (np.isfinite(value) and variance > 0 and weights @ cov @ weights < _RADII[-1] ** 2):
            break
        weights = weights - value * gradient / variance
        point = values + cov @ weights
        gradient = np.zeros(len(values))
        gradient[entering] = [_derivative(function, point, j, std_errors[j]) for j in entering]
    return np.inf


def _range_over_region(
    function: Function, values: Array, cov: Array, gradient: Array
) -> tuple[Array, Array, bool]:
    """Return the range over the confidence region, and whether the function breaks down nearby."""
    rays = _search_directions(function, values, cov, gradient)
    lows, highs = zip(*(_range_along_ray(function, values, ray) for ray in rays), strict=True)
    lower, upper = np.min(lows, axis=0), np.max(highs, axis=0)
    near = _RADII <= _WARNING_RADIUS + 1e-9
    radius_of_zero = _radius_of_zero(function, values, cov, gradient)
    nearest = max(int(np.searchsorted(_RADII, radius_of_zero - 0.05)), 1)
    for end, side in ((lower, 1), (upper, -1)):
        if (side * end[nearest + 1 : nearest + 2] > 0).any():
            end[nearest:] = np.where(side * end[nearest:] > 0, 0.0, end[nearest:])
    return lower, upper, not np.isfinite(upper[near] - lower[near]).all()


def _reflected(
    estimate: Estimate,
    names: list[str],
    functions: list[Function],
    gradients: Array,
    bootstrap_errors: Array,
) -> Reflection:
    """Pass the reflected bootstrap draws through the functions."""
    mirrored = estimate.uncorrected - bootstrap_errors
    values = np.array([[function(draw) for function in functions] for draw in mirrored])
    # A draw outside the domain lies beyond all the others, on the side towards which it moved.
    side = np.nan_to_num(mirrored - estimate.params) @ gradients.T
    values = np.sort(np.where(np.isnan(values), np.copysign(np.inf, side), values), axis=0)
    return Reflection(names, "basic", values, np.zeros(values.shape, dtype=bool))


def derive(
    estimate: Estimate,
    functions: Any,
    bootstrap_errors: Array | None = None,
    *,
    by_region: bool = False,
) -> tuple[Estimate, Array]:
    """Return the estimates of the functions, and their gradients.

    ``bootstrap_errors`` are the estimation errors in the draws of a bootstrap correction. With
    ``by_region``, confidence intervals are ranges over the Wald confidence region.
    """
    if not (
        isinstance(functions, Mapping) and functions and all(map(callable, functions.values()))
    ):
        raise ValueError(
            'derived takes a dict of functions of the estimates, such as {"ratio": lambda b: '
            f'b["x"] / b["z"]}}; got {functions!r}.'
        )
    names = list(map(str, functions))
    values = estimate.params
    cov = np.nan_to_num(estimate.cov)
    calls = [_on_arrays(str(name), f, estimate.names, values) for name, f in functions.items()]
    uncorrected, corrected = (
        np.array([call(b) for call in calls]) for b in (estimate.uncorrected, values)
    )
    gradients = np.array([_gradient(call, values, np.sqrt(np.diag(cov))) for call in calls])
    undefined = ~np.isfinite(gradients).all(axis=1) | ~np.isfinite(corrected)
    gradients[undefined] = 0.0
    unknown = undefined | gradients[:, np.isnan(np.diag(estimate.cov))].any(axis=1)
    ranges = [
        _range_over_region(call, values, cov, row)
        for call, row in zip(calls, gradients, strict=True)
    ]
    lower, upper, breaks_down = (np.transpose(part) for part in zip(*ranges, strict=True))
    cautions = list(estimate.cautions)
    if (breaks_down | undefined).any():
        message = (
            f"For {listed(np.array(names)[breaks_down | undefined])}, the function is infinite, "
            "undefined or not smooth at parameter values that are compatible with the data, as "
            "when a denominator may be zero. Its standard error is then unreliable, so report its "
            "components too."
        )
        cautions.append(issue_caution("denominator", message))
    if estimate.region:
        message = (
            "These functions are applied to estimates that are nonlinear functions themselves, so "
            "their confidence intervals and p-values ignore the skewness of those. Write each as "
            "one function of the original estimates, in a single call of derived."
        )
        cautions.append(issue_caution("chained functions", message))
    derived_cov = blanked(gradients @ cov @ gradients.T, unknown)
    region = None
    reflection = None
    half_widths = np.outer(_RADII, np.sqrt(np.diag(derived_cov)))
    upper_departure = np.abs(upper - corrected - half_widths)
    lower_departure = np.abs(corrected - lower - half_widths)
    is_curved = np.maximum(upper_departure, lower_departure) > 1e-4 * half_widths
    if estimate.reflection and bootstrap_errors is not None:
        reflection = _reflected(estimate, names, calls, gradients, bootstrap_errors).without(
            unknown
        )
    elif by_region and is_curved[1:].any():
        region = Region(_RADII, *(np.where(unknown, np.nan, end) for end in (lower, upper)))
    uncorrected = np.where(np.isfinite(uncorrected), uncorrected, corrected)
    with np.errstate(invalid="ignore"):
        bias = np.where(np.isfinite(corrected), uncorrected - corrected, 0.0)
    derived = replace(
        estimate,
        names=names,
        uncorrected=np.where(np.isfinite(corrected), uncorrected, corrected),
        bias=bias,
        cov=derived_cov,
        reflection=reflection,
        region=region,
        bias_bound=None if estimate.bias_bound is None else np.abs(gradients) @ estimate.bias_bound,
        cautions=cautions,
    )
    return derived, gradients
