"""The results for average partial effects."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ifepanel._arrays import Array
from ifepanel._inference.bootstrap.parametric import BootstrapOptions
from ifepanel._inference.partial_effects.averages import effect_errors, includes_separated_rows
from ifepanel._messages import counted
from ifepanel._records.draws import Draws, Plan
from ifepanel._records.estimates import Custom, Estimate
from ifepanel._records.fit import Fitted
from ifepanel._results.base import Estimates
from ifepanel._results.reported import Named

_SCALES = {"eyex": "elasticities", "dyex": "semi-elasticities", "eydx": "semi-elasticities"}


class APEResults(Estimates):
    """Average partial effects, from :meth:`IFEResults.ape`.

    This is a statsmodels result like that of the coefficients, labelled by variable. Standard
    errors treat the sample's regressors and fixed effects as given, except those of the robust
    correction, which include the sampling of entities.

    Attributes
    ----------
    params : pandas.Series
        The average partial effects.
    correction : str or None
        The bias correction applied.
    margeff, margeff_se, margeff_cov : numpy.ndarray
        The estimates, standard errors and covariance under statsmodels' names.
    """

    _subject = "effect"

    def __init__(self, fitted: Fitted, estimate: Estimate, custom: Custom | None) -> None:
        model = Named(fitted.sample.outcome.name, estimate.names)
        super().__init__(model, fitted, estimate)
        self._custom = custom
        if includes_separated_rows(custom):
            self.nobs += fitted.sample.counts.separated
        self.margeff, self.margeff_se = estimate.params, self.bse
        self.margeff_cov = np.array(estimate.cov)

    def _parts(self) -> tuple[Any, ...]:
        return self._fitted, self._estimate, self._custom

    def _with_fit(self, fitted: Fitted) -> APEResults:
        # The effects refer to the rows or their labels, so they are removed with the data.
        return APEResults(
            fitted, self._estimate, self._custom and replace(self._custom, effects=None)
        )

    def _bootstrap_errors(self, plan: Plan, options: BootstrapOptions) -> tuple[Draws, Array]:
        return effect_errors(self._fitted, self._custom, plan, options)

    def _averaged_sample(self) -> dict[str, str]:
        """Describe the rows in the averages, which can include separated ones."""
        sample, facts = self._fitted.sample, {"Observations": f"{self.nobs}"}
        if includes_separated_rows(self._custom):
            for name, side in (("Entities (N)", sample.entities), ("Periods (T)", sample.periods)):
                facts[name] = f"{len(side.labels) + len(side.separated)}"
        return facts

    def _facts(self) -> dict[str, str]:
        counts = self._fitted.sample.counts
        dropped = counts.dropped - (self.nobs - counts.used)
        return {**super()._facts(), **self._averaged_sample(), "Dropped rows": f"{dropped}"}

    def _notes(self) -> list[str]:
        notes = super()._notes()
        fitted = self._fitted
        scale = self._custom and self._custom.scale
        if scale in _SCALES:
            notes.insert(0, f"Estimates are average {_SCALES[str(scale)]} ({scale}).")
        if fitted.sample.counts.separated and includes_separated_rows(self._custom):
            notes.append(
                "Perfectly predicted observations count in the averages, with an effect of zero."
            )
        if self._custom is None or scale:
            skipped = list(fitted.cache.skipped_effects.items())
            notes += [
                f"The partial effect of {name} is left out: {reason}."
                for name, reason in skipped[:5]
            ]
            if len(skipped) > 5:
                notes.append(
                    f"The effects of {counted(len(skipped) - 5, 'more variable')} are left out too."
                )
        return notes

    def _comparison_facts(self) -> dict[str, str]:
        scale = self._custom and self._custom.scale
        estimates = str(scale) if scale in _SCALES else "APE"
        return {**super()._comparison_facts(), **self._averaged_sample(), "Estimates": estimates}

    def t_test_pairwise(self, *args: Any, **options: Any) -> Any:
        """Raise ValueError: partial effects belong to variables, and not to terms."""
        raise ValueError(
            "Partial effects are not grouped into terms. Use t_test with the difference of two of "
            "their names."
        )

    def wald_test_terms(self, *args: Any, **options: Any) -> Any:
        """Raise ValueError: partial effects belong to variables, and not to terms."""
        raise ValueError(
            "Partial effects are not grouped into terms. Use wald_test with their names."
        )

    def predict(self, *args: Any, **options: Any) -> Any:
        """Raise ValueError: average partial effects cannot predict outcomes."""
        raise ValueError(
            "Partial effects cannot predict outcomes. Call predict on the fitted results."
        )

    @property
    def llf(self) -> float:
        """The log-likelihood of the uncorrected fit."""
        return self._fitted.point.llf
