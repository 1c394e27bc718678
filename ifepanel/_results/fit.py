"""The results for the coefficients."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from ifepanel._arrays import Array
from ifepanel._families import FAMILIES
from ifepanel._fitting import predict
from ifepanel._fitting.estimate import with_covariance
from ifepanel._inference.bootstrap.intervals import Transform
from ifepanel._inference.bootstrap.parametric import REPS, BootstrapOptions, cached_or_new_draws
from ifepanel._inference.corrections import (
    METHODS,
    Correction,
    correct_averages,
    correct_coefficients,
    read_correction,
    with_new_covariance,
)
from ifepanel._inference.covariance.options import read_covariance
from ifepanel._inference.partial_effects.averages import custom_effects, marginal_effects
from ifepanel._input.data.calendars import is_ordered
from ifepanel._input.request import RowOptions
from ifepanel._kernels import single_blas_thread, using_cores
from ifepanel._messages import warn_of
from ifepanel._options import check_choice
from ifepanel._present import plots
from ifepanel._present.summary import baseline_table
from ifepanel._present.table import Table
from ifepanel._records.draws import Draws, Plan
from ifepanel._records.estimates import Custom, Estimate
from ifepanel._records.fit import Fitted, Point
from ifepanel._results import labelled
from ifepanel._results.diagnosis import Diagnosis
from ifepanel._results.effects import APEResults
from ifepanel._results.selection import FactorSelection
from ifepanel._results.statsmodels_interface import StatsmodelsInterface
from ifepanel._selection.comparison import sign_reversal, with_and_without_factors
from ifepanel._selection.diagnostics import diagnose
from ifepanel._selection.options import TEST_REPS, SelectOptions

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class IFEResults(StatsmodelsInterface):
    """The results of a model with interactive fixed effects, with or without a bias correction.

    This is a statsmodels likelihood result, with ``params``, ``bse``, ``t_test`` and the other
    usual members, labelled by regressor. After a correction, the fixed effects, the predictions and
    ``llf`` are those refitted at the corrected coefficients.

    Attributes
    ----------
    params : pandas.Series
        The coefficients.
    loadings, factors : pandas.DataFrame
        The N x R loadings and the T x R factors F. ``loadings @ factors.T`` gives the interactive
        effects. F'F/T is the identity, and the strongest factor comes first.
    entity_effects, time_effects : pandas.Series or None
        The additive fixed effects. If the model has both, the time effects have mean zero.
    absorbed_effects : dict
        For each additional fixed effect, a Series by level, or a DataFrame if its levels have
        coefficients on covariates. The intercepts of ``firm[t]`` are in ``entity_effects``. Where
        effects overlap, only their sums are identified.
    optima : pandas.DataFrame or None
        The distinct points at which the starts ended: ``objective``, ``runs``, ``converged`` and
        the coefficients. The first row is the uncorrected fit.
    llf, objective : float
        The log-likelihood without the penalty, and the value that the fit minimised.
    aic, bic : float
        Information criteria, which count the fixed effects as parameters.
    nobs, n_entities, n_periods, n_factors : int
        The numbers of observations, entities, periods and factors in the fit.
    penalty : float
        The penalty used.
    converged : bool
        Whether an optimum was reached.
    correction : str or None
        The bias correction applied.
    n_dropped : dict
        The numbers of input rows dropped as ``"missing"``, ``"no_lag"`` and ``"separated"``, and
        with weights or trials as ``"zero_weight"``.
    dropped_regressors : list of str
        The dummies that were dropped as redundant.
    separated_entities, separated_periods : pandas.Index
        Those dropped because the additive effects predict their outcomes perfectly.
    constant_entities, constant_periods : pandas.Index
        Those kept although their outcome is always 0, or always 1 in a binary model.
    factor_selection : FactorSelection or None
        The choice made for ``factors(robust)``, ``factors(test)`` or ``factors(auto)``.
    """

    _subject = "coef"
    # Loaded results rebuild their model. The module that defines its class sets this.
    _model_class: ClassVar[Any]

    def __init__(self, fitted: Fitted, estimate: Estimate, point: Point, model: Any = None) -> None:
        sample = fitted.sample
        if model is None:
            model = self._model_class._from_parts(sample, None)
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
        if sample.weights or sample.trials:
            self.n_dropped["zero_weight"] = counts.zero_weight
        self.dropped_regressors = list(sample.design.dropped)
        self.separated_entities, self.separated_periods = entities.separated, periods.separated
        self.constant_entities, self.constant_periods = entities.constant, periods.constant
        self.optima = labelled.optima(fitted)
        effects = labelled.effects(sample, point.theta)
        self.loadings, self.factors = effects.loadings, effects.factors
        self.entity_effects, self.time_effects = effects.entity, effects.time
        self.absorbed_effects = effects.absorbed

    def _parts(self) -> tuple[Any, ...]:
        return self._fitted, self._estimate, self._point

    def _with_fit(self, fitted: Fitted) -> IFEResults:
        return IFEResults(fitted, self._estimate, self._point)

    def _bootstrap_errors(self, plan: Plan, options: BootstrapOptions) -> tuple[Draws, Array]:
        draws = cached_or_new_draws(self._fitted, plan, options, self._fitted.cache.draws)
        return draws, draws.coefficients

    def _facts(self) -> dict[str, str]:
        return {**super()._facts(), "Log-likelihood": f"{self.llf:.4f}", "AIC": f"{self.aic:.2f}"}

    def _extra_tables(self, names: list[str]) -> list[Table]:
        table = with_and_without_factors(self._fitted, self._estimate)
        return [] if table is None else [baseline_table(table.set_axis(names), self.n_factors)]

    def _notes(self) -> list[str]:
        baseline = self._fitted.without_factors
        return super()._notes() + (baseline.notes if baseline and baseline.names else [])

    @property
    def without_factors(self) -> pd.DataFrame | None:
        """The ``estimate`` and ``std_err`` without factors, if the data chose any factors."""
        table = with_and_without_factors(self._fitted, self._estimate)
        return None if table is None else table.iloc[:, 2:].set_axis(table.columns[:2], axis=1)

    @property
    def llf(self) -> float:
        """The log-likelihood, without the penalty."""
        return self._point.llf

    @property
    def uncorrected(self) -> IFEResults:
        """The results before any correction."""
        return self._from_parts(
            self._fitted, self._fitted.coefficients, self._fitted.point, self.model
        )

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted mean, indexed like the input; NaN in rows that have none."""
        return self.predict()

    @property
    def resid_response(self) -> pd.Series:
        """The outcome minus its fitted mean, in the estimation sample."""
        return predict.residuals(self._fitted.sample, self._point.theta)

    @property
    def resid(self) -> pd.Series:
        """The residuals of a linear model."""
        # Table packages print a residual standard error for anything that has this attribute.
        sample = self._fitted.sample
        if not FAMILIES[sample.family].has_scale or sample.kept_rows is None:
            raise AttributeError(
                "resid exists only for linear results that still have their data; see "
                "resid_response."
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
        r"""Predict for the input rows, or for new rows of the same entities and periods.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            New data with the formula's variables, or new regressors for a model built from arrays.
            By default the input rows.
        which : {"mean", "linear"}
            Whether to return the conditional mean of the outcome, or the linear index.
        entity, time, offset, exposure : str or array_like, optional
            Their values in the new rows, unless ``exog`` has them under the names used in the fit.

        Returns
        -------
        pandas.Series
            Indexed like the rows.

        Notes
        -----
        The linear index is

        .. math::

            \hat z_{it} = x_{it}'\hat\beta + \hat a_i'\hat g_t + \text{additive effects}
            + \text{offset},

        and the mean is the model's inverse link at that index. It needs estimated fixed effects, so
        it cannot forecast. A new entity, period or level gives NaN, with a warning, and so does a
        row whose index the data do not identify.

        Examples
        --------
        >>> import ifepanel as ife
        >>> data = ife.datasets.simulate(60, 30, family="logit", n_factors=1, rng=0)
        >>> model = ife.IFELogit.from_formula(
        ...     "y ~ 1 + x | factors(1)", data, entity="entity", time="time"
        ... )
        >>> res = model.fit()
        >>> higher = res.predict(data.assign(x=data["x"] + 1))
        >>> bool((higher > res.predict()).all())
        True
        """
        options = RowOptions(entity, time, offset, exposure)
        fitted = self._fitted
        return predict.predict(
            fitted.sample, self._point.theta, fitted.null_direction, exog, which, options
        )

    def bias_corrected(
        self,
        method: str,
        *,
        bandwidth: int | None = None,
        transform: Transform = None,
        lmbda: str | float = "skewness",
        n_weak: int | None = None,
        reps: int = REPS,
        rng: Any = None,
        n_jobs: int = -1,
        progress: bool | None = None,
        start: str | None = None,
        draw_penalty: float | None = None,
    ) -> IFEResults:
        r"""Return new results in which the estimated bias is subtracted from the coefficients.

        Parameters
        ----------
        method : str
            ``"robust"``, which we recommend, ``"analytical"``, ``"jackknife"``,
            ``"bootstrap-mean"``, ``"bootstrap-median"`` or ``"weak-factors"``; see Notes.
        bandwidth : int, optional
            Analytical correction only: the number of lags over which regressors may depend on past
            outcomes, and over which the disturbances of a robust or clustered linear fit may be
            correlated. By default the shortest lag of the outcome, or 0 if there is none.
        transform, lmbda
            Bootstrap corrections only: the confidence interval, as in :meth:`bootstrap_ci`.
        n_weak : int, optional
            Weak-factors correction only: how many factors may be weak. By default all of them.
        reps : int
            The number of draws. The robust correction's jackknife also omits at most this many
            groups of clusters in turn.
        rng, n_jobs, progress
            As in :meth:`bootstrap`.
        start, draw_penalty
            Bootstrap corrections only: as in :meth:`bootstrap`.

        Returns
        -------
        IFEResults
            With ``uncorrected_params``, ``bias`` and ``correction_details``.

        Notes
        -----
        Estimating the fixed effects gives the estimate :math:`\hat\beta` an incidental-parameter
        bias. Every method assumes that the model has enough factors, and that the regressors are
        strictly exogenous or built from earlier outcomes. Only "weak-factors" allows for factors
        that are too weak to be estimated.

        * "robust" allows for heteroskedasticity, overdispersion and any dependence within entities,
          or within the fit's clusters. Clusters must be independent given the factors. Logit,
          probit and static linear factor models are corrected by indirect inference (Gourieroux,
          Monfort and Renault 1993): if refits of a Gaussian-copula bootstrap at :math:`\beta_0`
          have the mean :math:`m`, and the binding function has the slope :math:`\gamma`, the
          estimate is :math:`\beta_0 + (\hat\beta - m) / \gamma`. With a lagged outcome, except in a
          binary factor model, the estimate instead equates the profile score to its simulated mean
          (McCullagh and Tibshirani 1990). All other models get the analytical correction. Standard
          errors are based on a cluster jackknife, and allow for estimation error in the correction.
          This combination is supported by simulations, and not by a theorem.
        * "bootstrap-mean" and "bootstrap-median" give :math:`2\hat\beta` minus the mean or the
          median of the draws of :meth:`bootstrap` (Xu et al. 2026). Standard errors, confidence
          intervals and p-values come from the draws, which assume independent outcomes.
        * "analytical" subtracts a plug-in estimate of the leading bias terms (Fernandez-Val and
          Weidner 2016; Bai 2009). It keeps the fit's covariance estimator.
        * "jackknife" is the split-panel jackknife (Dhaene and Jochmans 2015). With factors it gives
          :math:`3\hat\beta - \bar\beta_{T/2} - \bar\beta_{N/2}`, where the last two terms average
          the fits to the halves of the periods and of the entities. It assumes that the halves are
          alike, and keeps the fit's covariance estimator.
        * "weak-factors" is the estimator of Armstrong, Weidner and Zeleneev (2022) for a balanced,
          static linear model. Its confidence intervals are widened by the largest bias that weak
          factors could cause.

        References
        ----------
        * Armstrong, T., Weidner, M. and Zeleneev, A. (2022). "Robust Estimation and Inference in
          Panels with Interactive Fixed Effects". arXiv:2210.06639.
        * Bai, J. (2009). "Panel Data Models with Interactive Fixed Effects". Econometrica 77(4).
        * Dhaene, G. and Jochmans, K. (2015). "Split-Panel Jackknife Estimation of Fixed-Effect
          Models". Review of Economic Studies 82(3).
        * Fernandez-Val, I. and Weidner, M. (2016). "Individual and Time Effects in Nonlinear Panel
          Models with Large N, T". Journal of Econometrics 192(1).
        * Gourieroux, C., Monfort, A. and Renault, E. (1993). "Indirect Inference". Journal of
          Applied Econometrics 8(S1).
        * McCullagh, P. and Tibshirani, R. (1990). "A Simple Method for the Adjustment of Profile
          Likelihoods". Journal of the Royal Statistical Society, Series B 52.
        * Xu, H., Miao, W., Dhaene, G. and Beyhum, J. (2026). "Bootstrap Inference in Nonlinear
          Panel Data Models with Interactive Fixed Effects". arXiv:2604.26826.

        Examples
        --------
        >>> import ifepanel as ife
        >>> data = ife.datasets.simulate(60, 30, family="logit", n_factors=1, rng=0)
        >>> model = ife.IFELogit.from_formula(
        ...     "y ~ 1 + x | factors(1)", data, entity="entity", time="time"
        ... )
        >>> res = model.fit().bias_corrected("robust", reps=39, rng=0)
        >>> res.correction_details["method"]
        'indirect inference'
        >>> lower, upper = res.conf_int().loc["x"]
        >>> lower < 0.5 < upper  # the true coefficient
        True
        """
        check_choice("method", method, METHODS)
        if self.correction:
            raise ValueError(
                "These results are corrected already. For another correction, start from their "
                ".uncorrected attribute."
            )
        fitted = self._fitted
        options = BootstrapOptions(reps, rng, n_jobs, progress, start, draw_penalty)
        requested = Correction(method, options, bandwidth, transform, lmbda, n_weak)
        with using_cores(options.n_jobs):
            corrected = correct_coefficients(
                fitted, read_correction(fitted, self._estimate, requested)
            )
        warn_of(sign_reversal(fitted, corrected[0]))
        return self._from_parts(fitted, *corrected, self.model)

    def _averages(self, correction: Correction, custom: Custom | None) -> APEResults:
        with using_cores(correction.options.n_jobs):
            estimate = correct_averages(self._fitted, correction, custom)
        return APEResults._from_parts(self._fitted, estimate, custom)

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
        n_jobs: int = -1,
        progress: bool | None = None,
        start: str | None = None,
        draw_penalty: float | None = None,
    ) -> APEResults:
        r"""Return the average partial effects on the mean of the outcome, by original variable.

        Parameters
        ----------
        correction : str, optional
            A method of :meth:`bias_corrected` other than "weak-factors". By default the correction
            of these results, if they have one.
        effect : callable, optional
            A function ``effect(params, index, exog)`` that defines another effect. It receives the
            coefficients, the linear index and the design matrix of the estimation sample. It
            returns a value for each row, or a dict or DataFrame of several effects. It is
            differentiated numerically, so it should be smooth in ``params`` and ``index``.
        bandwidth, transform, lmbda, reps, rng, n_jobs, progress, start, draw_penalty
            As in :meth:`bias_corrected`.

        Returns
        -------
        APEResults

        Notes
        -----
        With :math:`\mu` the conditional mean as a function of the index, the average partial effect
        of a continuous variable :math:`v` is

        .. math::

            \frac{1}{n} \sum_{i,t} \mu'(\hat z_{it}) \frac{\partial \hat z_{it}}{\partial v_{it}},

        where the derivative runs through every term that :math:`v` enters. For a 0/1 or categorical
        variable it is the average difference in :math:`\mu` from the reference level. The average
        uses the model's weights. Rows that were dropped because the additive effects predict them
        perfectly count with an effect of zero. A variable whose effect is not identified is
        omitted, with a warning.

        The standard errors of the robust correction include the sampling of entities, so they refer
        to the population average. All others treat the sample's regressors and fixed effects as
        given.

        References
        ----------
        * Fernandez-Val, I. and Weidner, M. (2016). "Individual and Time Effects in Nonlinear Panel
          Models with Large N, T". Journal of Econometrics 192(1).
        * Xu, H., Miao, W., Dhaene, G. and Beyhum, J. (2026). "Bootstrap Inference in Nonlinear
          Panel Data Models with Interactive Fixed Effects". arXiv:2604.26826.

        Examples
        --------
        >>> import ifepanel as ife
        >>> data = ife.datasets.simulate(60, 30, family="logit", n_factors=1, rng=0)
        >>> model = ife.IFELogit.from_formula(
        ...     "y ~ 1 + x | factors(1)", data, entity="entity", time="time"
        ... )
        >>> effects = model.fit().ape(correction="robust", reps=39, rng=0)
        >>> print(effects.params.round(1).to_dict())
        {'x': 0.1}
        """
        fitted = self._fitted
        options = BootstrapOptions(reps, rng, n_jobs, progress, start, draw_penalty)
        requested = Correction(correction, options, bandwidth, transform, lmbda)
        resolved = read_correction(fitted, self._estimate, requested)
        return self._averages(resolved, None if effect is None else custom_effects(fitted, effect))

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: None = None,
        dummy: bool | None = None,
        count: bool = False,
    ) -> APEResults:
        r"""Return uncorrected average partial effects or elasticities, as statsmodels names them.

        Parameters
        ----------
        at : {"overall"}
            Effects are averaged over the rows. They cannot be evaluated at the means, since each
            row has its own fixed effects.
        method : {"dydx", "eyex", "dyex", "eydx"}
            The derivative, the elasticity, or one of the two semi-elasticities.
        atexog, count
            Not supported; pass a function to :meth:`ape` as ``effect`` instead.
        dummy : bool, optional
            Whether 0/1 and categorical variables get discrete differences in place of derivatives.
            By default they do for "dydx" only.

        Returns
        -------
        APEResults
            With ``margeff`` and ``margeff_se``.

        Notes
        -----
        With :math:`\mu` the conditional mean, the methods average :math:`\partial\mu / \partial x`,
        :math:`\partial\log\mu / \partial\log x`, :math:`\partial\mu / \partial\log x` and
        :math:`\partial\log\mu / \partial x`, in the order above. They use the uncorrected fit, also
        on corrected results. For corrected effects use :meth:`ape`.

        Examples
        --------
        >>> import ifepanel as ife
        >>> data = ife.datasets.simulate(60, 30, family="logit", n_factors=1, rng=0)
        >>> model = ife.IFELogit.from_formula(
        ...     "y ~ 1 + x | factors(1)", data, entity="entity", time="time"
        ... )
        >>> model.fit().get_margeff().margeff.round(1).tolist()
        [0.1]
        """
        if at != "overall" or atexog is not None or count:
            raise ValueError(
                "get_margeff supports only at='overall', without atexog or count, since each row "
                "has different fixed effects. Define any other effect with ape(effect=...)."
            )
        custom = marginal_effects(self._fitted, method, dummy)
        return self._averages(Correction(None, BootstrapOptions()), custom)

    @single_blas_thread()
    def get_robustcov_results(
        self,
        cov_type: str = "HC1",
        use_t: bool | None = None,
        *,
        groups: Any = None,
        maxlags: int | None = None,
        use_correction: bool | None = None,
    ) -> IFEResults:
        r"""Return the same estimates with another covariance estimator.

        Parameters
        ----------
        cov_type : {"nonrobust", "robust", "HC0", "HC1", "cluster", "jackknife", "driscoll-kraay"}
            The covariance estimator, as in :meth:`IFEModel.fit`.
        use_t : bool, optional
            Whether tests and confidence intervals use the t distribution. By default only those of
            the linear model do.
        groups : str, array_like or a list of up to three, optional
            "cluster" and "jackknife" only: the cluster variables, by default the entity. The
            jackknife takes only one.
        maxlags : int, optional
            "driscoll-kraay" only: the number of lags of the Bartlett kernel. By default the integer
            part of :math:`4 (T / 100)^{2/9}`.
        use_correction : bool, optional
            "cluster", "jackknife" and "driscoll-kraay" only: whether to apply the small-sample
            correction. By default it is applied.

        Returns
        -------
        IFEResults

        Notes
        -----
        Let :math:`s` be a row's score in the index, :math:`w` its expected information, and
        :math:`\tilde x` its regressors after the fixed effects are partialled out. Up to a
        small-sample correction, the clustered covariance is

        .. math::

            H^{-1} \Big( \sum_c m_c m_c' \Big) H^{-1}, \qquad
            H = \sum w \tilde x \tilde x', \qquad m_c = \sum_{(i, t) \in c} s \tilde x.

        It assumes many independent clusters. "robust", "HC0" and "HC1" treat each row as a cluster,
        and so allow for heteroskedasticity only. "driscoll-kraay" sums the scores by period and
        weights their autocovariances; it allows for any dependence between entities, and needs many
        periods. "jackknife" refits the model without each cluster (CRV3).

        The method applies to uncorrected results, and to the analytical and jackknife corrections.
        The other corrections compute their own standard errors.

        References
        ----------
        * Driscoll, J. C. and Kraay, A. C. (1998). "Consistent Covariance Matrix Estimation with
          Spatially Dependent Panel Data". Review of Economics and Statistics 80(4).
        * MacKinnon, J. G., Nielsen, M. O. and Webb, M. D. (2023). "Fast and Reliable Jackknife and
          Bootstrap Methods for Cluster-Robust Inference". Journal of Applied Econometrics 38(5).

        Examples
        --------
        >>> import ifepanel as ife
        >>> data = ife.datasets.simulate(60, 30, family="linear", n_factors=2, rng=0)
        >>> model = ife.IFELinear.from_formula(
        ...     "y ~ x | factors(2)", data, entity="entity", time="time"
        ... )
        >>> res = model.fit()
        >>> clustered = res.get_robustcov_results("cluster", groups="entity")
        >>> clustered.cov_type, clustered.params.equals(res.params)
        ('cluster', True)
        """
        if self.correction not in (None, "analytical", "jackknife"):
            raise ValueError(
                f"The {self.correction!r} correction computes its standard errors itself. Call "
                "get_robustcov_results on .uncorrected, and then apply the correction again."
            )
        sample, source = self._fitted.sample, self.model._source
        options = {"groups": groups, "maxlags": maxlags, "use_correction": use_correction}
        cov_kwds = {name: value for name, value in options.items() if value is not None}
        choice = read_covariance(sample, source, cov_type, None, cov_kwds, use_t)
        fitted = with_covariance(self._fitted, choice)
        estimate = (
            with_new_covariance(fitted, self._estimate, self._point)
            if self.correction
            else fitted.coefficients
        )
        return self._from_parts(fitted, estimate, self._point, self.model)

    def select_factors(
        self,
        max_factors: int | None = None,
        *,
        method: str = "ratio",
        reps: int = TEST_REPS,
        rng: Any = None,
        n_jobs: int = -1,
        progress: bool | None = None,
    ) -> FactorSelection:
        """Choose the number of factors for the model of these results.

        Parameters
        ----------
        max_factors, method, reps, rng, n_jobs, progress
            As in :meth:`IFEModel.select_factors`, which describes the methods and cites their
            sources.

        Returns
        -------
        FactorSelection

        Notes
        -----
        The choice does not depend on the number of factors in this fit, and does not change it.

        Examples
        --------
        >>> import ifepanel as ife
        >>> data = ife.datasets.simulate(60, 30, family="linear", n_factors=2, rng=0)
        >>> model = ife.IFELinear.from_formula(
        ...     "y ~ x | factors(2)", data, entity="entity", time="time"
        ... )
        >>> model.fit().select_factors(method="robust").n_factors
        2
        """
        return self.model.select_factors(
            max_factors, method=method, reps=reps, rng=rng, n_jobs=n_jobs, progress=progress
        )

    def diagnose(
        self,
        *,
        reps: int = TEST_REPS,
        rng: Any = None,
        n_jobs: int = -1,
        progress: bool | None = None,
    ) -> Diagnosis:
        r"""Check the assumptions of the uncorrected fit, and suggest remedies.

        Parameters
        ----------
        reps : int
            The number of simulated samples with which the residuals are compared.
        rng : int or numpy.random.Generator, optional
            The seed of those samples. By default they are the same in every run.
        n_jobs, progress
            As in :meth:`bootstrap`.

        Returns
        -------
        Diagnosis

        Notes
        -----
        Estimated fixed effects distort the residuals. So their serial correlation and their
        dispersion (overdispersion of counts, or heteroskedasticity between entities in the linear
        model) are compared with those in refits of independent simulated outcomes. If a statistic
        :math:`S` has the mean :math:`\bar S^*` and the standard deviation :math:`\sigma^*` in the
        refits, its check fails when

        .. math:: (S - \bar S^*) / \sigma^* > 2.5,

        in absolute value for serial correlation. The other checks look for fewer factors than
        ``factors(robust)`` chooses, perfectly predicted outcomes, regressors that the factors
        nearly absorb or that have a low rank themselves, other local optima, and a missing
        intercept. Warnings in ``cautions`` are listed too. The thresholds are rules of thumb, and
        not formal tests.

        The fit must have converged, by Newton's method.

        Examples
        --------
        >>> import ifepanel as ife
        >>> data = ife.datasets.simulate(60, 30, family="linear", n_factors=2, rng=0)
        >>> too_few = ife.IFELinear.from_formula(
        ...     "y ~ x | factors(1)", data, entity="entity", time="time"
        ... )
        >>> "leftover factor" in too_few.fit().diagnose(reps=19).warnings
        True
        """
        options = SelectOptions.checked("test", None, reps, rng, n_jobs, progress)
        with using_cores(options.workers.n_jobs):
            return Diagnosis(diagnose(self._fitted, self.cautions, options))

    def plot_factors(self, *, ax: Axes | None = None) -> Axes:
        """Plot the factors over time on ``ax``, or on new axes, and return the axes."""
        return plots.factors(self.factors, is_ordered(self.factors.index), ax)

    def plot_loadings(self, *, ax: Axes | None = None) -> Axes:
        """Plot each factor's loadings on ``ax``, or on new axes, and return the axes."""
        return plots.loadings(self.loadings, ax)
