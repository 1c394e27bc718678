"""The four outcome laws, as functions of the index z."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import special

from ifepanel import _losses
from ifepanel._jit import callback

Array = np.ndarray


@functools.cache
def _compiled_loss(name: str) -> Any:
    return callback(getattr(_losses, name))


class Family(ABC):
    """An outcome law. Its compiled loss is the function of the same name in ``_losses``."""

    name: str
    binary = False
    dispersed = False  # whether the variance is a parameter of its own
    default_penalty = 0.0
    # Outcomes that only an infinite index fits perfectly.
    extremes: tuple[float, ...] = ()
    # A Newton step may move an index z by radius * (1 + slack * |z|).
    radius, slack = np.inf, 0.0

    @property
    def loss_address(self) -> int:
        return _compiled_loss(self.name).address

    @abstractmethod
    def mean(self, z: Array) -> Array: ...

    @abstractmethod
    def mean_derivative(self, z: Array, order: int = 1) -> Array:
        """Return the first, second or third derivative of the mean."""

    @abstractmethod
    def loglike(self, y: Array, z: Array) -> float: ...

    @abstractmethod
    def sample(self, mean: Array, scale: float, rng: np.random.Generator) -> Array: ...

    def score(self, y: Array, z: Array) -> Array:
        return y - self.mean(z)

    def weight(self, z: Array) -> Array:
        """Return the expected information in z, mean'^2 / variance."""
        return self.mean_derivative(z)

    @abstractmethod
    def bend(self, z: Array) -> Array:
        """Return mean'' / mean', in a form that is safe in the tails."""

    def unit(self, y: Array) -> float:
        """Return the size of one unit of loss, which makes tolerances scale-free."""
        return 1.0

    def loss_constant(self, y: Array) -> float:
        """Return what makes the compiled loss zero at a perfect fit."""
        return 0.0

    def level(self, y: Array, offset: Array) -> float:
        """Return a constant index to start from."""
        return 0.0


class _Binary(Family):
    binary = True
    default_penalty = 0.1
    extremes = (0.0, 1.0)
    radius, slack = 2.5, 0.25

    def sample(self, mean: Array, scale: float, rng: np.random.Generator) -> Array:
        return rng.random(mean.shape) < mean


class Logit(_Binary):
    name = "logit"

    def mean(self, z: Array) -> Array:
        return special.expit(z)

    def mean_derivative(self, z: Array, order: int = 1) -> Array:
        small = np.exp(-np.abs(z))
        density = small / (1 + small) ** 2
        if order == 1:
            return density
        return density * (self.bend(z) if order == 2 else 1 - 6 * density)

    def bend(self, z: Array) -> Array:
        return -np.tanh(z / 2)

    def loglike(self, y: Array, z: Array) -> float:
        return float(special.log_expit((2 * y - 1) * z).sum())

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

    def bend(self, z: Array) -> Array:
        return -z

    def loglike(self, y: Array, z: Array) -> float:
        return float(special.log_ndtr((2 * y - 1) * z).sum())

    def score(self, y: Array, z: Array) -> Array:
        sign = 2 * y - 1
        return sign * _mills(sign * z)

    def weight(self, z: Array) -> Array:
        return _mills(z) * _mills(-z)


class Poisson(Family):
    name = "poisson"
    extremes = (0.0,)
    radius = 10.0

    def mean(self, z: Array) -> Array:
        return np.exp(z)

    def mean_derivative(self, z: Array, order: int = 1) -> Array:
        return np.exp(z)

    def bend(self, z: Array) -> Array:
        return np.ones_like(z)

    def loglike(self, y: Array, z: Array) -> float:
        return float((y * z - np.exp(z) - special.gammaln(y + 1)).sum())

    def sample(self, mean: Array, scale: float, rng: np.random.Generator) -> Array:
        return rng.poisson(mean)

    def unit(self, y: Array) -> float:
        return float(y.mean())

    def loss_constant(self, y: Array) -> float:
        return float(np.sum(special.xlogy(y, y) - y))

    def level(self, y: Array, offset: Array) -> float:
        return float(np.log(y.sum()) - special.logsumexp(offset))


class Linear(Family):
    """Normal errors. The solver minimises half the sum of squares, without the variance."""

    name = "linear"
    dispersed = True

    def mean(self, z: Array) -> Array:
        return z

    def mean_derivative(self, z: Array, order: int = 1) -> Array:
        return np.full_like(z, order == 1)

    def bend(self, z: Array) -> Array:
        return np.zeros_like(z)

    def loglike(self, y: Array, z: Array) -> float:
        with np.errstate(divide="ignore"):
            return float(-len(y) / 2 * (np.log(2 * np.pi * np.mean((y - z) ** 2)) + 1))

    def sample(self, mean: Array, scale: float, rng: np.random.Generator) -> Array:
        return mean + np.sqrt(scale) * rng.standard_normal(mean.shape)

    def unit(self, y: Array) -> float:
        # The noise can be a small part of the outcome's variance.
        return 1e-4 * float(y.var())

    def level(self, y: Array, offset: Array) -> float:
        return float(np.mean(y - offset))


FAMILIES: dict[str, Family] = {f.name: f for f in (Logit(), Probit(), Poisson(), Linear())}
