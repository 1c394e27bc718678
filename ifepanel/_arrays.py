"""The array type, and the linear algebra that several layers share."""

from __future__ import annotations

import numpy as np

Array = np.ndarray


def triangular_root(x: Array) -> Array:
    """Return the R of x = QR, by a Cholesky factorisation of x'x if that is well conditioned."""
    gram = x.T @ x
    norms = np.sqrt(np.diag(gram))
    if norms.all() and np.isfinite(norms).all():
        try:
            root = np.linalg.cholesky(gram / norms / norms[:, None]).T
            if np.diag(root).min(initial=1.0) > 1e-2:
                return root * norms
        except np.linalg.LinAlgError:
            pass
    root = np.asarray(np.linalg.qr(x, mode="r"))
    return np.vstack([root, np.zeros((x.shape[1] - len(root), x.shape[1]))])


def outlier_weights(x: Array) -> Array | None:
    """Return row weights that shrink extreme rows, or None if there are no such rows.

    A single extreme row would otherwise dominate every mean and correlation of the columns.
    """
    if x.size == 0:
        return None
    subsample = np.sort(x[:: max(len(x) // 251, 1)], axis=0)
    median = subsample[len(subsample) // 2]
    deviations = np.sort(np.abs(subsample - median), axis=0)
    # The median of the nonzero deviations, since most values of a dummy equal its median.
    position = len(deviations) - 1 - np.count_nonzero(deviations, axis=0) // 2
    typical = deviations[position, np.arange(x.shape[1])]
    typical = np.where(typical > 0, typical, np.inf)
    if (np.maximum(x.max(axis=0) - median, median - x.min(axis=0)) < 1e4 * typical).all():
        return None
    return 1 / np.maximum(1, (np.abs(x - median) / (100 * typical)).max(axis=1))


def renumber(codes: Array) -> tuple[Array, int]:
    """Renumber integer codes as 0, 1, ... without gaps; return them and the number of levels."""
    present = np.bincount(codes) > 0
    if present.all():
        return codes, len(present)
    return (np.cumsum(present, dtype=np.int64) - 1)[codes], int(present.sum())


def crossed(first: Array, second: Array) -> Array:
    """Return a code for each combination of two codes that occurs, numbered in sorted order."""
    keys = first * (int(second.max(initial=0)) + 1) + second
    if keys.max(initial=0) < 4 * len(keys):
        return renumber(keys)[0]
    return np.unique(keys, return_inverse=True)[1].astype(np.int64)


def is_nested(codes: Array, clusters: Array) -> bool:
    """Say whether all the rows of each code lie in one cluster."""
    cluster_of_code = np.empty(codes.max() + 1, dtype=clusters.dtype)
    cluster_of_code[codes] = clusters
    return bool((cluster_of_code[codes] == clusters).all())


def group_sums(codes: Array, values: Array) -> Array:
    """Sum the rows of a matrix by their codes."""
    sums = [np.bincount(codes, column) for column in values.T]
    return np.reshape(sums, (values.shape[1], codes.max() + 1)).T


def blanked(cov: Array, unknown: Array) -> Array:
    """Return a covariance matrix with NaN in the rows and columns of the ``unknown`` estimates."""
    return np.where(unknown | unknown[:, None], np.nan, cov)


def snapped(values: Array, targets: Array, tolerance: Array | float) -> Array:
    """Replace the values that differ from their targets only by rounding."""
    return np.where(np.abs(values - targets) <= tolerance, targets, values)


def nearly_whole(values: Array) -> Array:
    """Round values that are whole numbers up to rounding error, such as a share times a total."""
    return snapped(values, np.round(values), np.minimum(1e-6 * np.abs(values) + 1e-12, 0.01))
