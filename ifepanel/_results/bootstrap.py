"""A set of bootstrap draws, and the confidence intervals that they give."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import patsy

from ifepanel._arrays import Array
from ifepanel._inference.bootstrap.intervals import Transform, check_transform, reflect
from ifepanel._messages import listed
from ifepanel._options import check_choice
from ifepanel._present import plots
from ifepanel._records.draws import Draws, check_enough
from ifepanel._saving import Storable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _combination(row: Any, names: list[str]) -> tuple[str, Array, float]:
    """Return one combination's label, weights and constant."""
    try:
        if isinstance(row, str):
            parsed = patsy.DesignInfo(names).linear_constraint(row)
            (weights,), constant = parsed.coefs, -float(parsed.constants[0, 0])
            return row, weights, constant
        if isinstance(row, Mapping | pd.Series):
            given = dict(row)
            row = [given.pop(name, 0.0) for name in names] + list(given)
        weights = np.asarray(row, dtype=float).reshape(len(names))
        if np.isfinite(weights).all() and weights.any():
            terms = [f"{w:+g}*{name}" for w, name in zip(weights, names, strict=True) if w]
            return " ".join(terms).removeprefix("+"), weights, 0.0
    except (patsy.PatsyError, TypeError, ValueError):
        pass
    raise ValueError(
        f"Cannot read {row!r} in r_matrix. Give a linear expression in {listed(names, 12)}, or "
        f"{len(names)} weights that are not all zero; put several in a list."
    )


def read_combinations(r_matrix: Any, names: list[str]) -> tuple[list[str], Array, Array]:
    if r_matrix is None:
        return names, np.eye(len(names)), np.zeros(len(names))
    if isinstance(r_matrix, pd.DataFrame):
        rows = [row for _, row in r_matrix.iterrows()]
    elif isinstance(r_matrix, list | tuple | np.ndarray) and len(r_matrix):
        single = np.ndim(r_matrix[0]) == 0 and not isinstance(r_matrix[0], str | Mapping)
        rows = [r_matrix] if single else list(r_matrix)
    else:
        rows = [r_matrix]
    labels, weights, constants = zip(*(_combination(row, names) for row in rows), strict=True)
    return list(labels), np.array(weights), np.array(constants)


class BootstrapResults(Storable):
    """The refitted estimates of a parametric bootstrap, from :meth:`IFEResults.bootstrap`.

    Attributes
    ----------
    params : pandas.Series
        The uncorrected estimates.
    draws : pandas.DataFrame
        A row for each successful draw, indexed by its number.
    bse : pandas.Series
        The draws' standard deviations.
    reps, n_failed, n_retried : int
        The numbers of draws that were requested, that failed, and that needed a second start.
    seed : int
        Pass it as ``rng`` to get the same draws.
    """

    def __init__(self, names: list[str], params: Array, draws: Draws, errors: Array) -> None:
        self._names, self._params, self._draws, self._errors = names, params, draws, errors
        self.params = pd.Series(params.copy(), names)
        self.draws = pd.DataFrame(params + errors, pd.Index(draws.numbers, name="draw"), names)
        self.bse = self.draws.std()
        self.reps, self.seed = draws.plan.reps, draws.plan.seed
        self.n_failed, self.n_retried = draws.n_failed, draws.n_retried

    def _parts(self) -> tuple[Any, ...]:
        return self._names, self._params, self._draws, self._errors

    def __repr__(self) -> str:
        return f"<BootstrapResults: {len(self.draws)} draws, {self.n_failed} failed>"

    def conf_int(
        self,
        alpha: float = 0.05,
        transform: Transform = None,
        *,
        r_matrix: Any = None,
        lmbda: str | float = "skewness",
    ) -> pd.DataFrame:
        r"""Return basic bootstrap confidence intervals, which reflect the draws about the estimate.

        Parameters
        ----------
        alpha : float
            The significance level. It needs at least ``2 / alpha - 1`` draws.
        transform : {None, "log", "box-cox", "yeo-johnson"} or (function, inverse)
            The transformation :math:`f` in Notes. Log and Box-Cox need draws of one sign.
        r_matrix : str, dict, array_like or a list of them, optional
            Linear combinations, such as ``"x1 - x2"``, ``{"x1": 1, "x2": -1}`` or rows of weights.
            By default each estimate.
        lmbda : {"skewness", "mle"} or float
            The Box-Cox or Yeo-Johnson power: the one that makes the draws least skewed, the one
            that maximises their normal likelihood, or a number.

        Returns
        -------
        pandas.DataFrame
            Columns ``lower`` and ``upper``.

        Notes
        -----
        Each limit is :math:`f^{-1}(2 f(\hat\beta) - f(q))`, where :math:`q` is the opposite
        quantile of the draws. See :meth:`IFEResults.bootstrap_ci` for the assumptions and
        references.

        Examples
        --------
        >>> import ifepanel as ife
        >>> data = ife.datasets.simulate(60, 30, family="logit", n_factors=1, rng=0)
        >>> model = ife.IFELogit.from_formula(
        ...     "y ~ 1 + x | factors(1)", data, entity="entity", time="time"
        ... )
        >>> boot = model.fit().bootstrap(reps=39, rng=0)
        >>> boot.conf_int(r_matrix="Intercept + x").index.tolist()
        ['Intercept + x']
        """
        check_enough(len(self._errors), alpha)
        check_transform(transform, lmbda)
        names, weights, constants = read_combinations(r_matrix, self._names)
        values = weights @ self._params + constants
        unknown = np.isnan(self._errors[0])
        draws = values + np.nan_to_num(self._errors) @ weights.T
        reflection = reflect(values, draws, names, transform, lmbda)
        reflection = reflection.without(np.asarray(weights[:, unknown].any(axis=1)))
        return pd.DataFrame(reflection.interval(alpha), names, ["lower", "upper"])

    def plot(
        self,
        name: str | None = None,
        *,
        alpha: float = 0.05,
        transform: Transform = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot the draws of one estimate, with the estimate and its confidence interval.

        Parameters
        ----------
        name : str, optional
            Which estimate; by default the first.
        alpha, transform
            As in :meth:`conf_int`.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        name = self._names[0] if name is None else name
        check_choice("name", name, self._names)
        ends = self.conf_int(alpha, transform, r_matrix={name: 1}).iloc[0]
        return plots.draws(self.draws[name], self.params[name], tuple(ends), alpha, ax)
