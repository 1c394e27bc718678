"""The coefficients with other numbers of factors, and other penalties."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import pandas as pd

from ifepanel._arrays import Array
from ifepanel._fitting.estimate import AbsorbedError
from ifepanel._inference.corrections import METHODS
from ifepanel._kernels import single_blas_thread
from ifepanel._messages import Caution, counted, listed, warn
from ifepanel._options import check_alpha, check_choice
from ifepanel._present import plots
from ifepanel._present.summary import Summary, sensitivity_table
from ifepanel._results.fit import IFEResults
from ifepanel._saving import Storable
from ifepanel._selection.diagnostics import NEARLY_ABSORBED, remaining_variance_shares

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Key = tuple[int, float | None]


class Sensitivity(Storable):
    """Estimates by number of factors, from :meth:`IFEModel.sensitivity`.

    Attributes
    ----------
    results : dict
        The results of each fit, by its number of factors and the requested penalty.
    """

    def __init__(
        self,
        results: dict[Key, IFEResults],
        shares: dict[Key, Array],
        failures: dict[Key, str],
        alpha: float,
    ) -> None:
        self.results, self._shares, self._failures, self._alpha = results, shares, failures, alpha

    def _parts(self) -> tuple[Any, ...]:
        results = {key: res._parts() for key, res in self.results.items()}
        return results, self._shares, self._failures, self._alpha

    @classmethod
    def _from_parts(cls, *parts: Any) -> Sensitivity:
        return cls(
            {key: IFEResults._from_parts(*saved) for key, saved in parts[0].items()}, *parts[1:]
        )

    def summary_frame(self) -> pd.DataFrame:
        """Return a row for each fit and coefficient.

        Returns
        -------
        pandas.DataFrame
            Indexed by ``n_factors``, the fit's ``penalty`` and ``variable``. It has the columns of
            :meth:`IFEResults.summary_frame`; ``share_left``, the share of the regressor's
            variance that the factors leave; ``absorbed``, whether that is under 5%; and
            ``converged``.
        """
        frames = {}
        for key, res in self.results.items():
            n_factors, penalty = key
            if penalty is None:
                penalty = res._fitted.settings.penalty
            frames[n_factors, penalty] = res.summary_frame(self._alpha).assign(
                share_left=self._shares[key],
                absorbed=self._shares[key] < NEARLY_ABSORBED,
                converged=res.converged,
            )
        return pd.concat(frames, names=["n_factors", "penalty", "variable"])

    def summary(self) -> Summary:
        """Return the coefficients and their confidence intervals, with a column for each fit."""
        frame = self.summary_frame()
        first = next(iter(self.results.values()))
        facts = first._comparison_facts()
        notes = [
            f"{100 * (1 - self._alpha):g}% confidence intervals are shown below the estimates. "
            f"Bias correction: {facts['Correction']}. Covariance: {facts['Covariance']}."
        ]
        fits = self.results.values()
        if refitted := [res.penalty for res in fits if res.penalty > res._fitted.settings.penalty]:
            notes.append(
                "The robust correction refits models with factors at a penalty of at least "
                f"{min(refitted):.2g}."
            )
        if frame.absorbed.any():
            notes.append(
                f"(!) The factors leave less than {NEARLY_ABSORBED:.0%} of this regressor's "
                "variance, so its coefficient is estimated from very little variation."
            )
        cautioned: dict[Caution, list[int]] = {}
        for (n_factors, _), res in self.results.items():
            for caution in res.cautions:
                cautioned.setdefault(caution, []).append(n_factors)
        notes += [
            f"{caution.severity.capitalize()} (number of factors: {listed(ranks, 9)}): "
            f"{caution.message}"
            for caution, ranks in cautioned.items()
        ]
        notes.append(
            "This table is a robustness check. The recommended number of factors is the one that "
            "factors(robust) chooses."
        )
        notes += [
            f"The fit with {counted(key[0], 'factor')} is left out. {reason}"
            for key, reason in self._failures.items()
        ]
        return Summary("Coefficients by number of factors", [sensitivity_table(frame)], notes)

    def plot(self, name: str | None = None, *, ax: Axes | None = None) -> Axes:
        """Plot one coefficient and its confidence interval against the number of factors.

        Parameters
        ----------
        name : str, optional
            Which coefficient; by default the first that is not the intercept.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        frame = self.summary_frame()
        names = list(frame.index.unique("variable"))
        name = name or next((variable for variable in names if variable != "Intercept"), names[0])
        check_choice("name", name, names)
        by_penalty = len({penalty for rank, penalty in self.results if rank}) > 1
        return plots.sensitivity(
            frame.xs(name, level="variable"), name, self._alpha, by_penalty, ax
        )

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def tabulate(
    fit: Callable[[int, float | None], IFEResults],
    grid: list[Key],
    alpha: float,
    correction: str | None,
    correction_options: dict[str, Any],
) -> Sensitivity:
    check_alpha(alpha)
    check_choice("correction", correction, [None, *METHODS])
    results, shares, failures = {}, {}, {}
    for key in grid:
        try:
            res = fit(*key)
        except AbsorbedError as error:
            failures[key] = str(error)
            warn(f"The fit with {counted(key[0], 'factor')} is left out. {error}")
            continue
        with single_blas_thread():
            shares[key] = remaining_variance_shares(res._fitted.sample, res._fitted.point.theta)
        results[key] = (
            res.bias_corrected(correction, **correction_options)
            if correction and res.converged
            else res
        )
    if not results:
        raise ValueError(next(iter(failures.values())))
    return Sensitivity(results, shares, failures, alpha)
