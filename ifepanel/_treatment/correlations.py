"""The correlations between estimates whose standard errors come from different methods."""

from __future__ import annotations

import numpy as np

from ifepanel._arrays import Array
from ifepanel._treatment.constants import TREATMENT
from ifepanel._treatment.linearization import Decomposer
from ifepanel._treatment.placebo_scaling import winsorised
from ifepanel._treatment.placebos import Placebos


def correlations_of(cov: Array) -> Array:
    size = np.sqrt(np.diag(cov)) + 1e-150
    matrix = cov / size / size[:, None]
    np.fill_diagonal(matrix, 1.0)
    return matrix


def _matrix_power(matrix: Array, power: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-9
    return vectors[:, kept] * values[kept] ** power @ vectors[:, kept].T


def _nearest_valid(matrix: Array) -> Array:
    """Drop the negative eigenvalues of correlations that were estimated one by one."""
    return correlations_of(_matrix_power(matrix, 1.0))


def _mapping(source: Array, target: Array) -> Array:
    """Return the linear map that gives variables with one covariance the other."""
    return _matrix_power(target, 0.5) @ _matrix_power(source, -0.5)


def across_methods(decomposer: Decomposer, working: Array, trust: Array) -> Array:
    """Move the working correlations towards the jackknife's, by the less trusted of each pair."""
    of_gaps = correlations_of(decomposer.jackknife_covariance())
    blend = working + np.minimum.outer(trust, trust) * (of_gaps - working)
    return _nearest_valid(blend)


def joined(working: Array, blocks: list[tuple[Array, Array]]) -> Array:
    """Set blocks of a correlation matrix, and carry the working one's cross terms over to them."""
    blocks = [(among, block) for among, block in blocks if among.any()]
    if len(blocks) == 1 and blocks[0][0].all():
        return blocks[0][1]
    matrix = working.copy()
    for among, block in blocks:
        square = np.ix_(among, among)
        mapping = _mapping(working[square], block)
        matrix[among] = mapping @ matrix[among]
        matrix[:, among] = matrix[:, among] @ mapping.T
        matrix[square] = block
    return matrix


def _pairwise_correlations(errors: Array, is_complete: Array) -> tuple[Array, int]:
    """Correlate each pair of estimates where both are complete; also return the least count."""
    errors, present = np.where(is_complete, errors, 0.0), is_complete.astype(float)
    squares = errors.T**2 @ present
    matrix = errors.T @ errors / (np.sqrt(squares) * np.sqrt(squares.T) + 1e-300)
    np.fill_diagonal(matrix, 1.0)
    if not is_complete.all():
        matrix = _nearest_valid(matrix)
    return matrix, int((present.T @ present).min())


def _weight_by_distance(measured: Array, working: Array, size: int) -> float:
    """Return the share of the distance that is not sampling noise (Ledoit and Wolf 2004)."""
    if size < TREATMENT.enough_donors:
        return 0.0
    noise = np.sum((1 - measured**2) ** 2) / size
    return float(1 - noise / (np.sum((measured - working) ** 2) + 1e-300)) if noise else 0.0


def placebo_correlations(
    placebos: Placebos, among: Array, decomposer: Decomposer, working: Array
) -> Array:
    """Return the complete assignments' correlations; the working ones stand in for the others."""
    square = np.ix_(among, among)
    errors = winsorised(placebos.errors[:, among])
    of_placebos, n_complete = _pairwise_correlations(errors, placebos.complete[:, among])
    # A donor of another size has another mix of its entities' own noise and their common shocks.
    of_treated, of_donors = (
        correlations_of(decomposer.working_covariance(shares)[square])
        for shares in placebos.composition
    )
    if np.abs(of_treated - of_donors).max() > 0.01:
        mapping = _mapping(of_donors, of_treated)
        of_placebos = correlations_of(mapping @ of_placebos @ mapping.T)
    size = min(n_complete, placebos.n_donors[among].min())
    incomplete_share = 1 - n_complete / len(errors)
    weight = size / (size + 1 + incomplete_share * (10 + among.sum() / 2))
    weight = max(weight, _weight_by_distance(of_placebos, working[square], size))
    # The placebos lack the noise that the coefficients add, and have that which they absorb.
    weight /= np.maximum(placebos.inflation, 1 / placebos.inflation)[among].max() ** 2
    # In cross sections they also have more or less of the noise that is common to all periods.
    weight /= placebos.history_mismatch
    without_effects = weight * of_placebos + (1 - weight) * working[square]
    # Part of each variance is the spread of the treated clusters' gaps. Differences among their
    # effects add to that, and can cancel between estimates, which only their own gaps show.
    of_gaps = correlations_of(decomposer.jackknife_covariance()[square])
    share = np.clip(placebos.spread_share[among], 0.0, 1.0)
    of_spread, of_rest = (np.sqrt(np.outer(part, part)) for part in (share, 1 - share))
    return of_rest * without_effects + of_spread * of_gaps
