"""Find the regressors that the additive effects, or other regressors, leave nothing of."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ifepanel._arrays import Array, outlier_weights, triangular_root
from ifepanel._kernels import Projector
from ifepanel._messages import listed
from ifepanel._panel import Panel
from ifepanel._parameters import Parameters

# Loose enough to catch an identity between columns that were stored in single precision.
COLLINEAR = 1e-7


@dataclass(frozen=True)
class Dependency:
    """A column that is a combination of some ``others`` and the additive effects."""

    column: int
    others: Array
    is_zero: bool


def _net_of_effects(panel: Panel) -> Array:
    """Return the triangular root of what the effects leave, each column over its own size."""
    x, weights = panel.x, outlier_weights(panel.x)
    if panel.additive:
        constant = np.ptp(x, axis=0) <= 1e-14 * np.abs(x).max(axis=0)
        x = (x - np.average(x, axis=0, weights=weights)) * ~constant
    size = np.linalg.norm(x if weights is None else x * weights[:, None], axis=0)
    if panel.additive:
        squares = np.ones(len(x)) if weights is None else weights**2
        x = Projector(panel, Parameters.zero(panel), squares).residuals(x)
    root = triangular_root(x if weights is None else x * weights[:, None])
    return root / np.where(size > 0, size, 1.0)


def find_dependencies(panel: Panel, order: Array | None = None) -> list[Dependency]:
    """List each column that those before it in ``order`` make redundant."""
    core = _net_of_effects(panel)
    if (np.abs(np.diag(core)) > COLLINEAR).all():
        return []
    basis, kept = np.zeros(core.shape), list[int]()
    redundant: list[tuple[int, int]] = []
    for column in range(len(core)) if order is None else order.tolist():
        left, earlier = core[:, column], basis[: len(kept)]
        for _ in range(2):  # the second round removes what rounding left of the first
            left = left - (earlier @ left) @ earlier
        if (length := np.linalg.norm(left)) > COLLINEAR:
            basis[len(kept)] = left / length
            kept.append(column)
        else:
            redundant.append((column, len(kept)))
    columns = [column for column, _ in redundant]
    weights = np.abs(np.linalg.lstsq(core[:, kept], core[:, columns], rcond=None)[0]).T
    return [
        Dependency(
            column=column,
            others=np.array(kept, dtype=int)[own > 1e-5 * max(own.max(initial=0), 1e-1)],
            is_zero=not panel.x[:, column].any(),
        )
        for column, own in zip(columns, weights, strict=True)
    ]


def refusal(panel: Panel, dependencies: list[Dependency], names: Sequence[str]) -> ValueError:
    """Return the error that names the first kind of dependency found."""
    if zero := [names[d.column] for d in dependencies if d.is_zero]:
        return ValueError(
            f"Regressor {listed(zero)} is zero in every row used, so its slope is not "
            "identified. Remove it."
        )
    if absorbed := [names[d.column] for d in dependencies if not len(d.others)]:
        kinds = ["entity"] * panel.entity_effects + ["time"] * panel.time_effects
        kinds += ["further"] * bool(panel.absorbed)
        hint = " (for the intercept, drop '1 +')" if "Intercept" in absorbed else ""
        return ValueError(
            f"Regressor {listed(absorbed)} is absorbed by the {' and '.join(kinds)} "
            f"effects: nothing of it varies once they are removed. Remove it{hint}, or them."
        )
    first = dependencies[0]
    others = listed(names[j] for j in sorted(first.others))
    effects = " and the additive effects" if panel.additive else ""
    return ValueError(
        f"Regressor {names[first.column]!r} is collinear with {others}{effects}, so their slopes "
        "are not identified. Remove one of them."
    )


def check_regressors(panel: Panel, names: Sequence[str]) -> None:
    if dependencies := find_dependencies(panel):
        raise refusal(panel, dependencies, names)
