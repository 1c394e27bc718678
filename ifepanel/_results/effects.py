"""The results for average partial effects."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import Model

from ifepanel._estimation.averages import Custom, effect_errors
from ifepanel._estimation.fitted import Estimate, Fitted
from ifepanel._estimation.resampling import BootstrapOptions
from ifepanel._families import Array
from ifepanel._inference.bootstrap import Draws, Plan
from ifepanel._results.base import Estimates


class AveragePartialEffects(Model):
    """Carries the effects' names, which statsmodels and table packages read from a model."""

    def __init__(self, outcome: str, names: list[str]) -> None:
        endog, exog = (
            pd.Series([], name=outcome, dtype=float),
            pd.DataFrame(columns=names, dtype=float),
        )
        super().__init__(endog, exog, hasconst=False)


class APEResults(Estimates):
    """Average partial effects, from :meth:`IFEResults.ape`.

    They are a statsmodels result like the slopes', labelled by variable. Standard
    errors treat the regressors and effects of the sample as given.

    Attributes
    ----------
    params : pandas.Series
        The average effects.
    correction : str or None
        The bias correction applied.
    margeff, margeff_se, margeff_cov : numpy.ndarray
        The estimates, standard errors and covariance under statsmodels' names.
    """

    _subject = "effect"

    def __init__(self, fitted: Fitted, estimate: Estimate, custom: Custom | None) -> None:
        model = AveragePartialEffects(fitted.sample.outcome.name, estimate.names)
        super().__init__(model, fitted, estimate)
        # A user's function holds the row labels, so it goes with the data.
        stripped = custom and fitted.sample.kept_rows is None
        self._custom = Custom(None, custom.draws) if custom and stripped else custom
        self.margeff, self.margeff_se = estimate.params, self.bse
        self.margeff_cov = np.array(estimate.cov)

    def _parts(self) -> tuple[Any, ...]:
        return self._fitted, self._estimate, self._custom

    def _errors(self, plan: Plan, options: BootstrapOptions) -> tuple[Draws, Array]:
        return effect_errors(self._fitted, self._custom, plan, options)

    def _notes(self) -> list[str]:
        notes, fitted = super()._notes(), self._fitted
        if fitted.sample.counts.separated:
            notes.append("Separated rows count in the averages, with an effect of zero.")
        if self._custom is None:
            notes += [f"{name} is left out: {why}." for name, why in fitted.skipped_effects.items()]
        return notes

    def _comparison_facts(self) -> dict[str, str]:
        return {**super()._comparison_facts(), "Estimates": "APE"}

    @property
    def llf(self) -> float:
        """The log-likelihood of the uncorrected fit."""
        return self._fitted.point.llf
