"""Test whether residuals contain another factor, under serial correlation and heteroskedasticity.

The residuals are prewhitened, and their largest singular value is compared with its values after
random sign flips. Flips preserve each residual's size and the gaps in the panel, so nothing needs
to be refitted.
"""

from __future__ import annotations

import numpy as np
from scipy import optimize

from ifepanel._arrays import Array
from ifepanel._optimize.nuclear import leading
from ifepanel._optimize.tangent import EffectBlock, effect_blocks
from ifepanel._panel import Panel
from ifepanel._parameters import Parameters
from ifepanel._selection.constants import SELECTION
from ifepanel._simulation.copula import fit_copula


class _RegressionByLevel:
    """Regresses values on a block's columns, separately for each level."""

    def __init__(self, block: EffectBlock) -> None:
        gram = block.gram(np.ones(len(block.codes)))
        ridge = 1e-9 * np.einsum("grr->r", gram) / len(gram) + 1e-300
        root = np.linalg.cholesky(gram + np.diag(ridge))
        self.log_determinant = 2 * np.log(np.einsum("grr->gr", root)).sum()
        self.matrix = block.matrix(block.columns)
        self.inverse = np.linalg.inv(root)

    def residuals(self, values: Array) -> Array:
        sums = (self.matrix.T @ values).reshape(*self.inverse.shape[:2], -1)
        coefficients = self.inverse.transpose(0, 2, 1) @ (self.inverse @ sums)
        return values - (self.matrix @ coefficients.reshape(-1, coefficients.shape[2])).reshape(
            values.shape
        )


class Residuals:
    """A fit's standardised residuals, and the directions in which its effects were fitted."""

    def __init__(self, panel: Panel, theta: Parameters, steps: Array | None) -> None:
        index, family = theta.index(panel), panel.family
        mean = family.mean(index)
        distribution = fit_copula(panel, index, steps, len(index))
        scale = (
            np.sqrt(family.variance(index) + SELECTION.binary_variance_floor)
            if family.binary
            else distribution.marginal.deviation(mean)
        )
        residuals = family.compressed((panel.y - mean) / scale, SELECTION.damped_from)
        self.panel, self.values, self.gaps = panel, residuals, distribution.neighbours.gaps
        self.is_ordered = steps is not None
        derivative = family.mean_derivative(index) / scale
        self.blocks = [
            EffectBlock(block.codes, [derivative * column for column in block.columns])
            for block in effect_blocks(panel, theta.active())
        ]

    def _whitened(self, rho: float) -> tuple[Array, EffectBlock, float]:
        """Return the prewhitened residuals and entity block, and the AR(1)'s log-determinant."""
        correlation = rho**self.gaps
        innovation_sd = np.sqrt(1 - correlation**2)
        by_entity = self.blocks[0]
        residuals, *columns = (
            (v - correlation * np.roll(v, 1)) / innovation_sd
            for v in [self.values, *by_entity.columns]
        )
        return (
            residuals,
            EffectBlock(by_entity.codes, columns),
            2 * float(np.log(innovation_sd).sum()),
        )

    def persistence(self) -> float:
        """Estimate the disturbances' AR(1) coefficient by restricted maximum likelihood."""
        if not self.is_ordered:
            return 0.0
        by_entity = self.blocks[0]
        df_resid = (
            len(self.values)
            - np.minimum(np.bincount(by_entity.codes), len(by_entity.columns)).sum()
        )

        def negative_loglike(rho: float) -> float:
            residuals, block, log_determinant = self._whitened(rho)
            if block.columns:
                regression = _RegressionByLevel(block)
                residuals = regression.residuals(residuals)
                log_determinant = log_determinant + regression.log_determinant
            return float(df_resid * np.log(residuals @ residuals + 1e-300) + log_determinant)

        bounds, options = (0, SELECTION.largest_autocorrelation), {"xatol": 0.03}
        return float(optimize.minimize_scalar(negative_loglike, bounds=bounds, options=options).x)

    def excess_over_sign_flips(self, rho: float) -> tuple[float, float]:
        """Return the statistic's excess over its mean under sign flips: a z score, and a log."""
        residuals, by_entity, _ = self._whitened(rho)
        regressions = [
            _RegressionByLevel(block) for block in [by_entity, *self.blocks[1:]] if block.columns
        ]

        def partialled_out(values: Array) -> Array:
            for regression in regressions[::-1]:
                values = regression.residuals(values)
            return values

        def largest(values: Array) -> float:
            singular_value = leading(self.panel, values, 1)[1][0]
            return float(2 * np.log(singular_value / (np.linalg.norm(values) + 1e-300)))

        residuals = partialled_out(residuals)
        observed = largest(residuals)
        rng = np.random.default_rng(0)
        flipped: list[float] = []
        for n_flips in SELECTION.sign_flips:
            while len(flipped) < n_flips:
                signs = 2 * rng.integers(2, size=len(residuals)) - 1
                flipped.append(largest(partialled_out(residuals * signs)))
            excess = observed - float(np.mean(flipped))
            z_score = excess / (float(np.std(flipped, ddof=1)) + 1e-12)
            if not SELECTION.close_evidence[0] < z_score < SELECTION.close_evidence[1]:
                break
        return z_score, excess
