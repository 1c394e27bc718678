"""The results for the slopes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import WaldTestResults

from ifepanel._estimation import prediction
from ifepanel._estimation.averages import average_effects, custom_effects
from ifepanel._estimation.corrections import METHODS, correct_slopes, read_correction
from ifepanel._estimation.fitted import Estimate, Fitted, Point
from ifepanel._estimation.resampling import REPS, BootstrapOptions, kept_or_new_draws
from ifepanel._families import Array
from ifepanel._inference.bootstrap import Draws, Plan
from ifepanel._inference.intervals import Transform
from ifepanel._messages import check_choice
from ifepanel._optimize.threads import single_blas_thread
from ifepanel._present import plots
from ifepanel._results.base import Estimates
from ifepanel._results.effects import APEResults
from ifepanel._results.selection import FactorSelection

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class IFEResults(Estimates):
    """A fitted model with interactive fixed effects, or its bias correction.

    It is a statsmodels likelihood result, with ``params``, ``bse``, ``t_test`` and the
    rest, labelled by regressor. A correction's effects, predictions and ``llf`` are
    those refitted at the corrected slopes.

    Attributes
    ----------
    params : pandas.Series
        The slopes.
    loadings, factors : pandas.DataFrame
        N x R and T x R. ``loadings @ factors.T`` is the interactive part, F'F/T is the
        identity, and the strongest factor comes first.
    entity_effects, time_effects : pandas.Series or None
        The additive effects. With both, the time effects have mean zero.
    llf, objective : float
        The log-likelihood without the penalty, and the value that the fit minimised.
    aic, bic : float
        They count the effects as parameters.
    nobs, n_entities, n_periods, n_factors : int
        What the fit used.
    penalty : float
        The penalty used.
    converged : bool
        Whether an optimum was reached.
    correction : str or None
        The bias correction applied.
    n_dropped : dict
        The input rows left out as ``"missing"``, ``"no_lag"`` and ``"separated"``.
    separated_entities, separated_periods : pandas.Index
        Those dropped because additive effects separate them.
    constant_entities, constant_periods : pandas.Index
        Those kept although their outcome is always 0, or always 1 in a binary model.
    factor_selection : FactorSelection or None
        The choice made for ``factors(auto)``.
    """

    _subject = "coef"

    def __init__(self, fitted: Fitted, estimate: Estimate, point: Point, model: Any = None) -> None:
        sample = fitted.sample
        if model is None:
            from ifepanel._model import IFEModel  # which imports this module

            model = IFEModel._from_parts(sample, None)
            model._remember(fitted)
        super().__init__(model, fitted, estimate)
        self._point, self.objective = point, point.objective
        self.aic = 2 * fitted.n_parameters - 2 * point.llf
        self.bic = np.log(self.nobs) * fitted.n_parameters - 2 * point.llf
        self.mle_settings = {
            "optimizer": fitted.settings.method,
            "maxiter": fitted.settings.maxiter,
        }
        self.mle_retvals = {"converged": estimate.converged, "iterations": fitted.iterations}
        self.factor_selection = FactorSelection(fitted.selection) if fitted.selection else None

        counts, entities, periods = sample.counts, sample.entities, sample.periods
        dropped = counts.missing, counts.without_lag, counts.separated
        self.n_dropped = dict(zip(["missing", "no_lag", "separated"], dropped, strict=True))
        self.separated_entities, self.separated_periods = entities.separated, periods.separated
        self.constant_entities, self.constant_periods = entities.constant, periods.constant

        by_entity, by_period = sample.structure.entity_effects, sample.structure.time_effects
        theta = point.theta.normalised(by_entity, by_period)
        columns = [f"factor{r + 1}" for r in range(theta.rank)]
        self.loadings = pd.DataFrame(theta.loadings, entities.labels, columns)
        self.factors = pd.DataFrame(theta.factors, periods.labels, columns)
        self.entity_effects = (
            pd.Series(theta.entity_effects, entities.labels, copy=True) if by_entity else None
        )
        self.time_effects = (
            pd.Series(theta.time_effects, periods.labels, copy=True) if by_period else None
        )

    def _parts(self) -> tuple[Any, ...]:
        return self._fitted, self._estimate, self._point

    def _errors(self, plan: Plan, options: BootstrapOptions) -> tuple[Draws, Array]:
        draws = kept_or_new_draws(self._fitted, plan, options, self._fitted.draws)
        return draws, draws.slopes

    def _facts(self) -> dict[str, str]:
        return {**super()._facts(), "Log-likelihood": f"{self.llf:.4f}", "AIC": f"{self.aic:.2f}"}

    @property
    def llf(self) -> float:
        """The log-likelihood, without the penalty."""
        return self._point.llf

    @property
    def uncorrected(self) -> IFEResults:
        """The results before any correction."""
        return self._from_parts(self._fitted, self._fitted.slopes, self._fitted.point, self.model)

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted mean, indexed like the input; NaN in rows that have none."""
        return self.predict()

    @property
    def resid_response(self) -> pd.Series:
        """The outcome less its fitted mean, in the rows used."""
        return prediction.residuals(self._fitted.sample, self._point.theta)

    @property
    def resid(self) -> pd.Series:
        """The residuals of a linear model."""
        # Table packages print a residual standard error for anything that has this attribute.
        if not self.use_t or self._fitted.sample.kept_rows is None:
            raise AttributeError(
                "Only linear results with their data have resid; see resid_response."
            )
        return self.resid_response

    def predict(
        self,
        exog: Any = None,
        *,
        which: str = "mean",
        entity: Any = None,
        time: Any = None,
        offset: Any = None,
        exposure: Any = None,
    ) -> pd.Series:
        """Predict for the input rows, or for new rows of the same entities and periods.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            New data with the formula's variables, or new regressors for an array model.
        which : {"mean", "linear"}
            The outcome's mean, or the index.
        entity, time, offset, exposure : str or array_like, optional
            For the new rows, unless ``exog`` has them under the names used in the fit.

        Returns
        -------
        pandas.Series
            Indexed like the rows. An entity, period or level that was not estimated gives
            NaN, with a warning.
        """
        sample, offsets = self._fitted.sample, {"offset": offset, "exposure": exposure}
        return prediction.predict(sample, self._point.theta, exog, which, (entity, time), offsets)

    @single_blas_thread()
    def bias_corrected(
        self,
        method: str,
        *,
        bandwidth: int | None = None,
        transform: Transform = None,
        lmbda: str | float = "skewness",
        reps: int = REPS,
        rng: Any = None,
        **options: Any,
    ) -> IFEResults:
        """Return new results with the estimated bias subtracted from the slopes.

        Parameters
        ----------
        method : {"analytical", "jackknife", "bootstrap-mean", "bootstrap-median"}
            How to estimate the bias. The bootstrap methods take standard errors from the
            draws, and intervals and p-values from the bootstrap interval.
        bandwidth : int, optional
            Analytical only: the lags over which regressors may depend on past outcomes.
            By default 1 with a lagged outcome, and otherwise 0.
        transform, lmbda
            Bootstrap only: the interval, as in :meth:`BootstrapResults.conf_int`.
        reps, rng, **options
            As in :meth:`bootstrap`.

        Returns
        -------
        IFEResults
            With ``uncorrected_params`` and ``bias``.
        """
        check_choice("method", method, METHODS)
        if self.correction:
            raise ValueError("These results are corrected already. Start from their .uncorrected.")
        fitted, checked = self._fitted, BootstrapOptions(reps, rng, **options)
        correction = read_correction(
            fitted, self._estimate, method, bandwidth, transform, lmbda, checked
        )
        return self._from_parts(fitted, *correct_slopes(fitted, correction), self.model)

    @single_blas_thread()
    def ape(
        self,
        *,
        correction: str | None = None,
        effect: Callable[[pd.Series, pd.Series, pd.DataFrame], Any] | None = None,
        bandwidth: int | None = None,
        transform: Transform = None,
        lmbda: str | float = "skewness",
        reps: int = REPS,
        rng: Any = None,
        **options: Any,
    ) -> APEResults:
        """Return the average partial effects on the outcome's mean, by original variable.

        A continuous variable has its derivative, through every term that it enters. A
        0/1 or categorical one has the contrast with its reference level.

        Parameters
        ----------
        correction : str, optional
            One of the methods of :meth:`bias_corrected`. By default that of these results.
        effect : callable, optional
            Your own ``effect(params, index, exog)``. It gets the slopes, the index and the
            design of the rows used, and returns a value for each row, or a dict or
            DataFrame of several.
        bandwidth, transform, lmbda, reps, rng, **options
            As in :meth:`bias_corrected`.

        Returns
        -------
        APEResults
        """
        fitted, checked = self._fitted, BootstrapOptions(reps, rng, **options)
        how = read_correction(
            fitted, self._estimate, correction, bandwidth, transform, lmbda, checked
        )
        custom = None if effect is None else custom_effects(fitted, effect)
        return APEResults._from_parts(fitted, average_effects(fitted, how, custom), custom)

    def get_margeff(self, at: str = "overall", method: str = "dydx") -> APEResults:
        """Return the uncorrected average partial effects, under statsmodels' name.

        Parameters
        ----------
        at : {"overall"}
            Effects are averaged over the rows.
        method : {"dydx"}
            For elasticities, give :meth:`ape` your own ``effect``.

        Returns
        -------
        APEResults
            With ``margeff`` and ``margeff_se``.
        """
        check_choice("at", at, ["overall"])
        check_choice("method", method, ["dydx"])
        return self.uncorrected.ape()

    def select_factors(self, max_factors: int | None = None) -> FactorSelection:
        """Choose the number of factors, as :meth:`IFEModel.select_factors` does."""
        return self.model.select_factors(max_factors)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test all the columns of each term jointly; the arguments are statsmodels'."""
        terms: dict[str, list[int]] = {}
        for block in self._fitted.sample.design.blocks:
            terms.setdefault(block.term, []).extend(block.columns)
        tested = [(term, own) for term, own in terms.items() if len(own) > 1 or not skip_single]
        for part in combine_terms or []:
            tested.append((part, [j for term, own in terms.items() if part in term for j in own]))
            if not tested[-1][1]:
                raise ValueError(f"combine_terms has {part!r}, which is in no term of the model.")
        constraints = [(name, np.eye(len(self.params))[own]) for name, own in tested]
        constraints += extra_constraints or []
        rows = []
        for _, matrix in constraints:
            test = self.wald_test(matrix, scalar=scalar)
            df = [int(test.df_num), test.df_denom] if self.use_t else [int(test.df_denom)]
            rows.append([test.statistic, float(test.pvalue), *df])
        columns = ["statistic", "pvalue", "df_constraint", *["df_denom"] * self.use_t]
        table = pd.DataFrame(rows, [name for name, _ in constraints], columns)
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    def plot_factors(self, *, ax: Axes | None = None) -> Axes:
        """Plot the factors over time on ``ax``, or on new axes, and return the axes."""
        return plots.factors(self.factors, ax)

    def plot_loadings(self, *, ax: Axes | None = None) -> Axes:
        """Plot each factor's loadings on ``ax``, or on new axes, and return the axes."""
        return plots.loadings(self.loadings, ax)
