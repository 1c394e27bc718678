"""The distributions of the outcome, as functions of the linear index z.

The rest of the package uses a family's properties and methods, and never tests its name.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from ifepanel._arrays import Array


def _total(values: Array, weights: Array | None) -> float:
    return float(values.sum() if weights is None else values @ weights)


class Family(ABC):
    """A conditional mean and its likelihood.

    The loss is minus the log-likelihood, or half the sum of squares in the linear model. Its
    compiled version is registered under the family's name in ``_kernels.losses``.
    """

    name: str
    support: str  # of the outcome: "binary", "unit interval", "non-negative" or "real"
    # Whether the mean is exp(z). Fixed effects and exposures then multiply the mean, and the
    # information weights of the rows span many orders of magnitude.
    log_link = False
    has_scale = False  # whether the variance is a separate parameter
    default_penalty = 0.0
    # Outcomes that only an infinite index fits perfectly.
    extremes: tuple[float, ...] = ()
    # The trust region: a Newton step may change an index by radius * (1 + slack * depth), where
    # depth = max(abs(z - centre) - free, 0).
    radius, slack, free = np.inf, 0.0, 0.0

    @property
    def binary(self) -> bool:
        """Whether the outcome is 0 or 1, so that its mean determines its distribution."""
        return self.support == "binary"

    @property
    def fractional(self) -> bool:
        return self.support == "unit interval"

    @property
    def bounded(self) -> bool:
        return self.binary or self.fractional

    @property
    def non_negative(self) -> bool:
        """Whether the outcome is a count or another non-negative quantity, such as a trade flow."""
        return self.support == "non-negative"

    @abstractmethod
    def mean(self, z: Array) -> Array: ...

    @abstractmethod
    def mean_derivative(self, z: Array, order: int = 1) -> Array:
        """Return the first, second or third derivative of the mean."""

    @abstractmethod
    def loglike(self, y: Array, loss: float, weights: Array | None) -> float:
        """Return the log-likelihood, given the loss in excess of that of a perfect fit."""

    @abstractmethod
    def sample(self, mean: Array, scale: float | Array, rng: np.random.Generator) -> Array: ...

    def score(self, y: Array, z: Array) -> Array:
        return y - self.mean(z)

    def weight(self, z: Array) -> Array:
        """Return the expected information in z, mean'^2 / variance."""
        return self.mean_derivative(z)

    @abstractmethod
    def relative_curvature(self, z: Array) -> Array:
        """Return mean'' / mean', in a form that is numerically stable in the tails."""

    def link_curvature(self, z: Array) -> Array | float:
        """Return the derivative of log(mean' / variance), which a canonical link makes zero."""
        return 0.0

    def variance(self, z: Array) -> Array:
        """Return the variance function, which excludes the linear model's scale parameter."""
        return self.mean_derivative(z)

    def saturated_loss(self, y: Array, weights: Array | None) -> float:
        """Return the compiled loss at a perfect fit."""
        return 0.0

    def centre(self, y: Array) -> float:
        """Return the index around which the trust region of a Newton step is smallest."""
        return 0.0

    def level(self, y: Array, offset: Array) -> float:
        """Return a constant index to start from."""
        return 0.0

    def starting_regression(self, y: Array, offset: Array) -> tuple[Array, Array] | None:
        """Return the response and weights of a regression for starting values, if one helps."""
        return None

    def residual_scale(self, y: Array, mean: Array) -> Array | float:
        """Return the divisor that standardises the residuals, up to a constant."""
        return 1.0

    def compressed(self, residuals: Array, knee: float) -> Array:
        """Shrink standardised residuals beyond ``knee``, if their distribution can be skewed."""
        return residuals

    def capped_index(self, z: Array, y: Array) -> Array:
        """Cap the index, so that the mean does not overflow when the estimates diverge."""
        return z

    def rough_dispersion(self, y: Array, estimated: float) -> float:
        """Return the dispersion for the approximate standard errors that guide the search."""
        return estimated


class _Binary(Family):
    support = "binary"
    default_penalty = 0.1
    extremes = (0.0, 1.0)
    radius, slack = 2.5, 0.25

    def loglike(self, y: Array, loss: float, weights: Array | None) -> float:
        return -loss

    def sample(self, mean: Array, scale: float | Array, rng: np.random.Generator) -> Array:
        return rng.random(mean.shape) < mean

    def starting_regression(self, y: Array, offset: Array) -> tuple[Array, Array] | None:
        return (-offset, np.ones(len(y))) if np.abs(offset).max() > 5 else None


class Logit(_Binary):
    name = "logit"

    def mean(self, z: Array) -> Array:
        return special.expit(z)

    def mean_derivative(self, z: Array, order: int = 1) -> Array:
        density = np.exp(-np.abs(z))
        density /= (1 + density) ** 2
        if order == 1:
            return density
        return density * (self.relative_curvature(z) if order == 2 else 1 - 6 * density)

    def relative_curvature(self, z: Array) -> Array:
        return -np.tanh(z / 2)

    def score(self, y: Array, z: Array) -> Array:
        sign = 2 * y - 1
        return sign * special.expit(-sign * z)


def _mills(z: Array) -> Array:
    return np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2))


class Probit(_Binary):
    name = "probit"

    def mean(self, z: Array) -> Array:
        return special.ndtr(z)

    def mean_derivative(self, z: Array, order: int = 1) -> Array:
        density = np.exp(-0.5 * z * z) / np.sqrt(2 * np.pi)
        if order == 1:
            return density
        return density * (-z if order == 2 else z * z - 1)

    def relative_curvature(self, z: Array) -> Array:
        return -z

    def score(self, y: Array, z: Array) -> Array:
        sign = 2 * y - 1
        return sign * _mills(sign * z)

    def weight(self, z: Array) -> Array:
        return _mills(z) * _mills(-z)

    def link_curvature(self, z: Array) -> Array:
        return _mills(-z) - _mills(z) - z

    def variance(self, z: Array) -> Array:
        tail = special.ndtr(-np.abs(z))
        return tail * (1 - tail)


class Poisson(Family):
    name = "poisson"
    support, log_link = "non-negative", True
    extremes = (0.0,)
    radius, slack, free = 10.0, 0.25, 20.0

    def mean(self, z: Array) -> Array:
        return np.exp(z)

    def mean_derivative(self, z: Array, order: int = 1) -> Array:
        return np.exp(z)

    def relative_curvature(self, z: Array) -> Array:
        return np.ones_like(z)

    def loglike(self, y: Array, loss: float, weights: Array | None) -> float:
        return -loss - self.saturated_loss(y, weights) - _total(special.gammaln(y + 1), weights)

    def sample(self, mean: Array, scale: float | Array, rng: np.random.Generator) -> Array:
        return rng.poisson(mean)

    def saturated_loss(self, y: Array, weights: Array | None) -> float:
        return _total(y - special.xlogy(y, y), weights)

    def centre(self, y: Array) -> float:
        return float(np.log(max(y.mean(), 1e-300)))

    def level(self, y: Array, offset: Array) -> float:
        return float(np.log(y.sum()) - special.logsumexp(offset))

    def starting_regression(self, y: Array, offset: Array) -> tuple[Array, Array]:
        positive = np.maximum(y, 0.5 * y[y > 0].min())
        return np.log(positive) - offset, positive

    def residual_scale(self, y: Array, mean: Array) -> Array:
        # The added term keeps a positive count with a tiny mean from dominating.
        return np.sqrt(mean + 0.25 * y[y > 0].min())

    def compressed(self, residuals: Array, knee: float) -> Array:
        return knee * np.arcsinh(residuals / knee)

    def capped_index(self, z: Array, y: Array) -> Array:
        return np.minimum(z, np.log(1e6 * y.max()))

    def rough_dispersion(self, y: Array, estimated: float) -> float:
        # Use the Poisson dispersion, with the smallest count as the unit, but stay between the
        # estimated dispersion and a 25th of it.
        return float(np.clip(y[y > 0].min(), estimated / 25, estimated))


class Linear(Family):
    """Normal disturbances. The solver minimises half the sum of squared residuals."""

    name = "linear"
    support, has_scale = "real", True

    def mean(self, z: Array) -> Array:
        return z

    def mean_derivative(self, z: Array, order: int = 1) -> Array:
        return np.full_like(z, order == 1)

    def relative_curvature(self, z: Array) -> Array:
        return np.zeros_like(z)

    def loglike(self, y: Array, loss: float, weights: Array | None) -> float:
        with np.errstate(divide="ignore"):  # the variance is profiled out
            return float(-len(y) / 2 * (np.log(4 * np.pi * loss / len(y)) + 1))

    def sample(self, mean: Array, scale: float | Array, rng: np.random.Generator) -> Array:
        return mean + np.sqrt(scale) * rng.standard_normal(mean.shape)

    def level(self, y: Array, offset: Array) -> float:
        return float(np.mean(y - offset))


class _Fractional(_Binary):
    """The quasi-likelihood of Papke and Wooldridge for a fractional or binomial outcome."""

    support = "unit interval"

    def loglike(self, y: Array, loss: float, weights: Array | None) -> float:
        return -loss - self.saturated_loss(y, weights)

    def saturated_loss(self, y: Array, weights: Array | None) -> float:
        return _total(special.entr(y) + special.entr(1 - y), weights)


class FractionalLogit(_Fractional, Logit):
    name = "fractional logit"

    def score(self, y: Array, z: Array) -> Array:
        return y * special.expit(-z) - (1 - y) * special.expit(z)


class FractionalProbit(_Fractional, Probit):
    name = "fractional probit"

    def score(self, y: Array, z: Array) -> Array:
        return y * _mills(z) - (1 - y) * _mills(-z)


# The families that a user can name. The outcome decides whether a logit or probit is fractional.
FAMILY_NAMES = ["logit", "probit", "poisson", "linear"]
FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (Logit(), Probit(), Poisson(), Linear(), FractionalLogit(), FractionalProbit())
}
