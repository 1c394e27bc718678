"""Basic (reflected) bootstrap intervals, and the p-values that invert them."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ifepanel._arrays import Array
from ifepanel._inference.bootstrap.transforms import BoxCox, YeoJohnson, choose_lambda
from ifepanel._messages import listed, warn
from ifepanel._options import check_choice
from ifepanel._records.draws import Reflection

Transform = str | tuple[Callable[[Array], Array], Callable[[Array], Array]] | None

_POWERS = {"log": BoxCox, "box-cox": BoxCox, "yeo-johnson": YeoJohnson}


def check_transform(transform: Any, lmbda: Any) -> None:
    pair = isinstance(transform, tuple | list) and len(transform) == 2
    if not (pair and all(map(callable, transform))):
        check_choice("transform (unless a (function, inverse) pair)", transform, [None, *_POWERS])
    if not (isinstance(lmbda, numbers.Real) and math.isfinite(lmbda)):
        check_choice("lmbda (unless a number)", lmbda, ["skewness", "mle"])
    if lmbda != "skewness" and transform not in ("box-cox", "yeo-johnson"):
        raise ValueError("lmbda applies only to transform='box-cox' or 'yeo-johnson'.")


def _by_power(estimate: float, draws: Array, kind: str, lmbda: Any) -> tuple[Array, Array]:
    transform = _POWERS[kind](estimate)
    if kind == "log":
        lmbda = 0.0
    elif isinstance(lmbda, str):
        lmbda = choose_lambda(transform, draws, lmbda)
    with np.errstate(over="ignore"):
        values = transform.inverse(-transform.forward(draws, lmbda), lmbda)
    return values, np.isinf(values) | ((values == 0) & (kind != "yeo-johnson"))


def _by_pair(estimate: float, draws: Array, pair: Any, name: str) -> tuple[Array, Array]:
    function, inverse = pair
    points = np.sort(np.append(draws, estimate))
    with np.errstate(all="ignore"):
        image = np.asarray(function(points), dtype=float)
        steps = np.diff(image)
        tolerance = 1e-6 * np.abs(points).max()
        monotone = np.isfinite(image).all() and ((steps >= 0).all() or (steps <= 0).all())
        if not (monotone and np.allclose(inverse(image), points, rtol=0, atol=tolerance)):
            raise ValueError(
                f"transform must be finite and monotone, with the given inverse, over the draws "
                f"of {name!r} ({points[0]:.4g} to {points[-1]:.4g}). Choose another pair."
            )
        mirrored = 2 * function(np.array([estimate])) - function(draws)
        values = np.asarray(inverse(mirrored), dtype=float)
        outside = ~np.isclose(function(values), mirrored, rtol=0, atol=1e-6 * np.ptp(image))
        if outside.any():
            edge = _range_edge(pair, function(np.array([estimate])), mirrored[outside])
            values[outside] = inverse(edge)
    return values, outside


def _range_edge(pair: Any, inside: Array, outside: Array) -> Array:
    """Bisect for the end of the transformation's range, between ``inside`` and ``outside``."""
    function, inverse = pair
    tolerance = 1e-9 * np.abs(outside - inside)
    for _ in range(80):
        middle = (inside + outside) / 2
        valid = np.abs(function(inverse(middle)) - middle) <= tolerance
        inside = np.where(valid, middle, inside)
        outside = np.where(valid, outside, middle)
    return inside


def reflect(
    estimates: Array, draws: Array, names: Sequence[str], transform: Transform, lmbda: Any
) -> Reflection:
    """Reflect each column of draws about its estimate, on the transformed scale."""
    values = 2 * estimates - draws
    at_limit = np.zeros(draws.shape, dtype=bool)
    mixed = []
    for j, name in enumerate(names):
        if transform in ("log", "box-cox") and (np.sign(estimates[j]) * draws[:, j] <= 0).any():
            values[:, j] = np.nan
            mixed.append(name)
        elif isinstance(transform, str):
            values[:, j], at_limit[:, j] = _by_power(estimates[j], draws[:, j], transform, lmbda)
        elif transform is not None:
            values[:, j], at_limit[:, j] = _by_pair(estimates[j], draws[:, j], transform, name)
    if mixed:
        warn(
            f"The draws of {listed(mixed, 20)} have mixed signs, so their {transform} confidence "
            "interval is undefined (NaN). Use transform='yeo-johnson'."
        )
    order = np.argsort(values, axis=0)
    label = "custom"
    if transform is None or isinstance(transform, str):
        label = transform or "basic"
    values, at_limit = (np.take_along_axis(array, order, 0) for array in (values, at_limit))
    return Reflection(list(names), label, values, at_limit)
