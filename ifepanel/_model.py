"""The model classes."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel

from ifepanel._arrays import Array
from ifepanel._families import FAMILIES
from ifepanel._fitting import predict
from ifepanel._fitting.estimate import SolverOptions, estimate, read_coefficients
from ifepanel._inference.covariance.options import NONROBUST, read_covariance
from ifepanel._input import request
from ifepanel._input.build import build_sample
from ifepanel._input.formula.parse import Structure
from ifepanel._input.request import RowOptions
from ifepanel._input.sample import Sample
from ifepanel._kernels import Solution, single_blas_thread, using_cores
from ifepanel._messages import warn_not_converged, warn_of
from ifepanel._optimize import profile
from ifepanel._optimize.fit import Settings, fit_effects
from ifepanel._options import check_flag, check_integer, check_number
from ifepanel._panel import Panel
from ifepanel._parameters import Parameters
from ifepanel._records.fit import Fitted, null_direction_of
from ifepanel._results.fit import IFEResults
from ifepanel._results.selection import FactorSelection
from ifepanel._results.sensitivity import Sensitivity, tabulate
from ifepanel._saving import Storable
from ifepanel._selection import sensitivity
from ifepanel._selection.comparison import sign_reversal
from ifepanel._selection.options import TEST_REPS, SelectOptions
from ifepanel._selection.select import select
from ifepanel._simulation.parallel import Workers

Model = TypeVar("Model", bound="IFEModel")


class IFEModel(Storable, LikelihoodModel):
    r"""Base class of the panel models with interactive fixed effects.

    Use :class:`IFELogit`, :class:`IFEProbit`, :class:`IFEPoisson` or :class:`IFELinear`, usually
    through :meth:`from_formula`.

    Parameters
    ----------
    endog : array_like
        The outcome, with one value for each of the n rows.
    exog : array_like or None
        The n x K regressors. No intercept is added.
    entity, time : array_like, optional
        Each row's entity and period, as labels of any type. They may be omitted if ``exog`` has an
        (entity, time) MultiIndex.
    n_factors : int, "robust", "test" or "auto"
        The number of factors, or the method by which :meth:`select_factors` chooses it. We
        recommend "robust". "auto" stands for the method "ratio".
    entity_effects, time_effects : bool
        Whether to include additive entity or time fixed effects.
    offset : array_like, optional
        A variable that enters the index with a coefficient of one.
    exposure : array_like, optional
        Poisson only: a variable whose log enters the index with a coefficient of one.
    weights : array_like, optional
        Each row's log-likelihood is multiplied by its weight. Their scale does not matter.
    trials : array_like, optional
        Logit and probit only: the number of trials, of which the outcome counts the successes.
    missing : {"drop", "raise"}
        Whether rows with missing values are dropped and counted, or raise an exception.

    Attributes
    ----------
    endog, exog : numpy.ndarray
        The estimation sample, in the order of the input.
    formula : str or None
        The formula, if the model was built from one.
    n_factors : int, "robust", "test" or "auto"
        The number of factors, or the selection method, that was requested.

    Notes
    -----
    The conditional mean of the outcome of entity :math:`i` in period :math:`t` is a known function
    of the index

    .. math:: z_{it} = x_{it}'\beta + a_i'g_t + \text{additive effects} + \text{offset},

    where :math:`g_t` holds :math:`R` unobserved factors and :math:`a_i` their loadings. Both are
    estimated as fixed effects, so they may be correlated with the regressors in any way.

    The regressors must be strictly exogenous given the effects, or be built from earlier outcomes,
    and must have variation that the effects do not absorb. The theory is for panels with many
    entities and many periods. Estimating the effects causes an incidental-parameter bias, which
    :meth:`IFEResults.bias_corrected` corrects.

    References
    ----------
    * Bai, J. (2009). "Panel Data Models with Interactive Fixed Effects". Econometrica 77(4).
    * Xu, H., Miao, W., Dhaene, G. and Beyhum, J. (2026). "Bootstrap Inference in Nonlinear Panel
      Data Models with Interactive Fixed Effects". arXiv:2604.26826.

    Examples
    --------
    >>> import ifepanel as ife
    >>> data = ife.datasets.simulate(60, 30, family="logit", n_factors=1, rng=0)
    >>> model = ife.IFELogit(
    ...     data["y"], data[["x"]], entity=data["entity"], time=data["time"], n_factors=1
    ... )
    >>> model.fit().loadings.shape
    (60, 1)
    """

    _family: ClassVar[str] = ""

    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        entity: Any = None,
        time: Any = None,
        n_factors: int | str,
        entity_effects: bool = False,
        time_effects: bool = False,
        offset: Any = None,
        exposure: Any = None,
        weights: Any = None,
        trials: Any = None,
        missing: str = "drop",
    ) -> None:
        if not (isinstance(n_factors, str) and n_factors in ("robust", "auto", "test")):
            n_factors = check_integer("n_factors (unless 'robust', 'test' or 'auto')", n_factors, 0)
        check_flag("entity_effects", entity_effects)
        check_flag("time_effects", time_effects)
        structure = Structure(n_factors, bool(entity_effects), bool(time_effects))
        options = RowOptions(entity, time, offset, exposure, weights, trials)
        self._read(request.from_arrays(endog, exog, options, structure), missing)

    @classmethod
    def from_formula(
        cls: type[Model],
        formula: str,
        data: Any,
        *,
        entity: Any = None,
        time: Any = None,
        offset: Any = None,
        exposure: Any = None,
        weights: Any = None,
        trials: Any = None,
        subset: Any = None,
        missing: str = "drop",
        eval_env: Any = 0,
    ) -> Model:
        r"""Build a model from a formula such as ``"y ~ x1 + x2 | firm + factors(2)"``.

        Parameters
        ----------
        formula : str
            The outcome and the regressors stand before the bar, and the fixed effects after it; see
            Notes. Its terms are evaluated as Python code.
        data : DataFrame, dict or PanelData
            One row for each entity and period, from pandas or polars. It is not modified.
        entity, time : str or array_like, optional
            The columns that identify entities and periods. By default the two levels of the data's
            index.
        offset : str or array_like, optional
            A variable that enters the index with a coefficient of one.
        exposure : str or array_like, optional
            Poisson only: a variable whose log enters the index with a coefficient of one.
        weights : str or array_like, optional
            Each row's log-likelihood is multiplied by its weight. Their scale does not matter.
        trials : str or array_like, optional
            Logit and probit only: the number of trials, of which the outcome counts the successes.
        subset : array_like, optional
            A boolean mask, or index labels, of the rows to use. As in statsmodels, it is applied
            before the formula is evaluated.
        missing : {"drop", "raise"}
            Whether rows with missing values are dropped and counted, or raise an exception.
        eval_env : int, dict or patsy.EvalEnvironment
            Where to look up names that are not in ``data``: this many stack frames above the
            caller, or in this namespace.

        Returns
        -------
        IFEModel

        Notes
        -----
        The formula ``"y ~ x | firm + factors(2)"`` specifies the index

        .. math:: z_{it} = \beta x_{it} + c_i + a_{i1} g_{t1} + a_{i2} g_{t2}.

        :class:`IFEModel` states the assumptions.

        The part before the bar is in patsy's formula language, extended by ``lag(x, k)``,
        ``lead(x, k)`` and ``offset(x)``. Unlike in statsmodels, there is no intercept unless the
        formula says ``1 +``.

        After the bar, ``factors(R)`` fixes the number of factors. ``factors(robust)``, which we
        recommend, ``factors(test)`` and ``factors(auto)`` choose it as :meth:`select_factors` does.
        The other terms are additive fixed effects: ``firm`` has one for each firm, ``region^year``
        one for each combination, and ``firm[year]`` adds a linear trend for each firm.

        References
        ----------
        * Xu, H., Miao, W., Dhaene, G. and Beyhum, J. (2026). "Bootstrap Inference in Nonlinear
          Panel Data Models with Interactive Fixed Effects". arXiv:2604.26826.

        Examples
        --------
        >>> import ifepanel as ife
        >>> data = ife.datasets.simulate(60, 30, family="logit", n_factors=1, rng=0)
        >>> model = ife.IFELogit.from_formula(
        ...     "y ~ 1 + x | factors(1)", data, entity="entity", time="time"
        ... )
        >>> model.exog_names
        ['Intercept', 'x']
        """
        namespace = request.callers_names(eval_env)
        options = RowOptions(entity, time, offset, exposure, weights, trials)
        model = cls.__new__(cls)
        model._read(request.from_formula(formula, data, options, subset, namespace), missing)
        return model

    @single_blas_thread()
    def _read(self, model_request: request.Request, missing: str) -> None:
        if not self._family:
            raise TypeError(
                "IFEModel is a base class and cannot be fitted. Use IFELogit, IFEProbit, "
                "IFEPoisson or IFELinear."
            )
        self._attach(
            build_sample(model_request, FAMILIES[self._family], missing), model_request.frame
        )

    def _attach(self, sample: Sample, source: pd.DataFrame | None) -> None:
        self._sample, self._source = sample, source
        self._latest_fit: tuple[Parameters, float] | None = None
        self.formula, self.n_factors = sample.formula, sample.structure.n_factors
        names, rows = sample.design.names, sample.kept_rows
        y, x, index = np.zeros(0), np.zeros((0, len(names))), None
        if rows is not None:
            in_order = (rows.positions[1:] > rows.positions[:-1]).all()
            order = slice(None) if in_order else np.argsort(rows.positions)
            y, x = rows.panel.y[order], rows.panel.x[order]
            index = rows.index if len(y) == len(rows.index) else rows.index[rows.positions[order]]
        endog = pd.Series(y, index, name=sample.outcome.name, copy=False)
        LikelihoodModel.__init__(
            self, endog, pd.DataFrame(x, index, names, copy=False), hasconst=False
        )
        self.k_constant = int(sample.has_level)
        if rows is None:
            self.endog = self.exog = None

    def _parts(self) -> tuple[Any, ...]:
        return self._sample, self._source

    @classmethod
    def _from_parts(cls, *parts: Any) -> IFEModel:
        model_class = next(
            model_class for model_class in _MODELS if parts[0].family.endswith(model_class._family)
        )
        model = model_class.__new__(model_class)
        model._attach(*parts)
        return model

    def _remember(self, fitted: Fitted) -> None:
        if fitted.settings.method == "newton":
            self._latest_fit = fitted.point.theta, fitted.settings.penalty

    def fit(
        self,
        *,
        method: str = "newton",
        penalty: float | None = None,
        n_starts: int | None = None,
        start_params: Any = None,
        cov_type: str = NONROBUST,
        groups: Any = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        max_factors: int | None = None,
        maxiter: int | None = None,
        tol: float | None = None,
        rng: Any = None,
        n_jobs: int = -1,
        disp: bool | None = None,
    ) -> IFEResults:
        r"""Estimate the coefficients and the fixed effects, without a bias correction.

        Parameters
        ----------
        method : {"newton", "gradient"}
            A damped Newton method, or the unpenalised gradient descent of Xu et al. (2026).
        penalty : float, optional
            The ridge penalty on the loadings and factors. The default is 0.1 for logit and probit,
            and otherwise 0. For a fractional outcome it is scaled by the outcome's variance within
            entities over p(1 - p). If the estimates of a linear or Poisson model diverge at the
            default, a small penalty is chosen, with a warning.
        n_starts : int, optional
            Use one nuclear-norm start and ``n_starts - 1`` random starts. By default Newton's
            method searches for the best optimum for as long as its starts disagree, and gradient
            descent uses one start.
        start_params : array_like, optional
            The coefficients from which the first start is built.
        cov_type : {"nonrobust", "robust", "HC0", "HC1", "cluster", "jackknife", "driscoll-kraay"}
            The covariance estimator for the coefficients and the partial effects. "robust", "HC0"
            and "HC1" allow for heteroskedasticity only. "jackknife" refits without each cluster
            (CRV3). With weights or a fractional outcome the default is "robust".
        groups : str, array_like or a list of up to three, optional
            The cluster variables, or combinations such as ``"state^year"``. By default the entity.
        cov_kwds : dict, optional
            The options ``groups``, ``maxlags`` and ``use_correction`` of
            :meth:`IFEResults.get_robustcov_results`.
        use_t : bool, optional
            Whether tests and confidence intervals use the t distribution. By default only those of
            the linear model do.
        max_factors : int, optional
            The largest number of factors to consider, if the data choose that number.
        maxiter : int, optional
            The most iterations: by default 500 for Newton's method and 10,000 for gradient descent.
        tol : float, optional
            The convergence tolerance, by default 1e-8. It applies to the Newton decrement or, in
            gradient descent, to the relative decrease of the objective.
        rng : int or numpy.random.Generator, optional
            The seed of the random starts and of ``factors(test)``. By default they are the same in
            every run.
        n_jobs : int
            The most cores that a large fit may use; -1 allows all. It does not affect the results.
        disp : bool, optional
            Whether to show a progress bar. By default it appears after two seconds, in a terminal
            or a notebook.

        Returns
        -------
        IFEResults

        Notes
        -----
        With :math:`\ell` the log-likelihood, :math:`A` the loadings and :math:`G` the factors, the
        estimator minimises

        .. math:: -\ell(\beta, A, G) + \frac{\text{penalty}}{2} (\|A\|_F^2 + \|G\|_F^2).

        In the linear model, half the sum of squared residuals takes the place of :math:`-\ell`. The
        penalty keeps the estimates finite where the factors could predict some outcomes perfectly.
        The objective is not convex, so there can be several local optima; :attr:`IFEResults.optima`
        lists those that were found.

        The standard errors take the number of factors as given, and do not allow for the
        incidental-parameter bias. Those of "nonrobust" also assume that outcomes are independent
        given the index, and have the model's variance. For results to report, call
        ``bias_corrected("robust")`` on the fit.

        References
        ----------
        * Bai, J. (2009). "Panel Data Models with Interactive Fixed Effects". Econometrica 77(4).
        * Xu, H., Miao, W., Dhaene, G. and Beyhum, J. (2026). "Bootstrap Inference in Nonlinear
          Panel Data Models with Interactive Fixed Effects". arXiv:2604.26826.

        Examples
        --------
        >>> import ifepanel as ife
        >>> data = ife.datasets.simulate(60, 30, family="logit", n_factors=1, rng=0)
        >>> model = ife.IFELogit.from_formula(
        ...     "y ~ 1 + x | factors(1)", data, entity="entity", time="time"
        ... )
        >>> res = model.fit(cov_type="cluster")
        >>> res.converged, res.n_factors, res.penalty
        (True, 1, 0.1)
        """
        sample, n_factors = self._sample, self._sample.structure.n_factors
        options = SolverOptions(method, penalty, n_starts, maxiter, tol, rng)
        settings = options.settings(sample.panel)
        workers = Workers.checked(n_jobs, disp, "disp")
        covariance = read_covariance(sample, self._source, cov_type, groups, cov_kwds, use_t)
        names = sample.design.names
        start = (
            None if start_params is None else read_coefficients(names, start_params, "start_params")
        )
        if max_factors is not None and not isinstance(n_factors, str):
            raise ValueError(
                "max_factors applies only if the data choose the number of factors. Omit it, or "
                "write factors(robust), factors(test) or factors(auto)."
            )
        with using_cores(workers.n_jobs):
            selection = None
            if isinstance(n_factors, str):
                selector = "ratio" if n_factors == "auto" else n_factors
                selection = select(
                    sample, SelectOptions(selector, max_factors, settings.seed, workers)
                )
                warn_of(caution for caution in selection.cautions if caution.severity == "warning")
            settings = replace(settings, rank=selection.n_factors if selection else int(n_factors))
            fitted = estimate(
                sample, settings, covariance, selection=selection, start=start, workers=workers
            )
        self._remember(fitted)
        warn_of(sign_reversal(fitted, fitted.coefficients))
        return IFEResults._from_parts(fitted, fitted.coefficients, fitted.point, self)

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
        r"""Choose the number of factors.

        Parameters
        ----------
        max_factors : int, optional
            The largest number to consider. The default is 8 for "robust" and otherwise 5, or fewer
            in a small panel.
        method : {"robust", "ratio", "test", "ic1", "ic2", "ic3", "pc1", "pc2", "pc3"}
            The selection method; see Notes. We recommend "robust".
        reps : int
            Method "test" only: the number of bootstrap draws for each number of factors.
        rng : int or numpy.random.Generator, optional
            The seed of those draws. By default they are the same in every run.
        n_jobs : int
            The number of workers; -1 uses all cores.
        progress : bool, optional
            Whether to show a progress bar. By default it appears after two seconds, in a terminal
            or a notebook.

        Returns
        -------
        FactorSelection

        Notes
        -----
        Too few factors bias the coefficients as omitted variables do. With strictly exogenous
        regressors, a superfluous factor mostly costs precision (Moon and Weidner 2015).

        * "robust" therefore errs on the side of more factors. It takes the first
          :math:`R = 0, 1, \dots` at which the largest singular value of the prewhitened residuals
          is not clearly larger than after random sign flips (Hong, Sheng and Dobriban 2020). Except
          in a static logit or probit, another factor must also change the coefficients by little,
          relative to their standard errors. The rule allows for serial correlation,
          heteroskedasticity and lagged outcomes, and gives the same answer in every run. It is
          supported by simulations, and not by a theorem.
        * "ratio" is the rule of Xu et al. (2026). With :math:`s_1 \ge s_2 \ge \dots` the singular
          values of a nuclear-norm estimate of the interactive effects, it takes the :math:`r` that
          maximises :math:`s_r / s_{r+1}`, or the number of non-zero values if that is at most
          ``max_factors``. It tends to choose too many factors in small panels.
        * "test" takes the first :math:`R` that a bootstrap test of the residuals' largest singular
          value does not reject at the 5% level. It can mistake smooth factors for serial
          correlation, and then chooses too few.
        * "ic1" to "pc3" minimise the criteria of Bai and Ng (2002), in the linear model only. They
          need a large panel and little serial correlation.

        References
        ----------
        * Bai, J. and Ng, S. (2002). "Determining the Number of Factors in Approximate Factor
          Models". Econometrica 70(1).
        * Hong, D., Sheng, Y. and Dobriban, E. (2020). "Selecting the Number of Components in PCA
          via Random Signflips". arXiv:2012.02985.
        * Moon, H. R. and Weidner, M. (2015). "Linear Regression for Panel with Unknown Number of
          Factors as Interactive Fixed Effects". Econometrica 83(4).
        * Xu, H., Miao, W., Dhaene, G. and Beyhum, J. (2026). "Bootstrap Inference in Nonlinear
          Panel Data Models with Interactive Fixed Effects". arXiv:2604.26826.

        Examples
        --------
        >>> import ifepanel as ife
        >>> data = ife.datasets.simulate(60, 30, family="linear", n_factors=2, rng=0)
        >>> model = ife.IFELinear.from_formula(
        ...     "y ~ x | factors(2)", data, entity="entity", time="time"
        ... )
        >>> model.select_factors(method="robust").n_factors
        2
        """
        options = SelectOptions.checked(method, max_factors, reps, rng, n_jobs, progress)
        with using_cores(options.workers.n_jobs):
            selection = select(self._sample, options)
        warn_of(caution for caution in selection.cautions if caution.kind == "most factors")
        return FactorSelection(selection)

    def sensitivity(
        self,
        n_factors: Iterable[int] = sensitivity.DEFAULT_N_FACTORS,
        *,
        penalty: float | Iterable[float] | None = None,
        correction: str | None = None,
        alpha: float = 0.05,
        reps: int | None = None,
        rng: Any = None,
        method: str = "newton",
        n_starts: int | None = None,
        start_params: Any = None,
        cov_type: str = NONROBUST,
        groups: Any = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        max_factors: int | None = None,
        maxiter: int | None = None,
        tol: float | None = None,
        n_jobs: int = -1,
        disp: bool | None = None,
    ) -> Sensitivity:
        """Show how the coefficients depend on the number of factors and on the penalty.

        Parameters
        ----------
        n_factors : iterable of int
            The numbers of factors to fit. By default 0 to 3, or as many as the panel allows.
        penalty : float or iterable of float, optional
            The penalties to combine with each number of factors. By default that of :meth:`fit`.
        correction : str, optional
            A method of :meth:`IFEResults.bias_corrected` to apply to each converged fit.
        alpha : float
            The significance level of the confidence intervals.
        reps : int, optional
            The number of draws of the correction.
        rng : int or numpy.random.Generator, optional
            The seed of the correction.
        method, n_starts, start_params, maxiter, tol, disp
            The optimiser's options, as in :meth:`fit`.
        cov_type, groups, cov_kwds, use_t
            The covariance estimator, as in :meth:`fit`.
        max_factors : None
            Must be None, since ``n_factors`` gives the numbers of factors.
        n_jobs : int
            The most cores that each fit and each correction may use; -1 allows all.

        Returns
        -------
        Sensitivity

        Notes
        -----
        The model is refitted for each combination, and each confidence interval takes its number of
        factors as given. The table is a robustness check on the choice of ``factors(robust)``, and
        not a way to choose another number. In a linear model with strictly exogenous regressors,
        the estimates should settle once the true number is reached (Moon and Weidner 2015).
        Uncorrected logit and probit coefficients tend to grow with every factor, so compare those
        with ``correction="robust"``.

        A coefficient is marked if the factors leave less than 5% of its regressor's variance. A fit
        in which they absorb a regressor entirely is omitted, with a warning.

        References
        ----------
        * Moon, H. R. and Weidner, M. (2015). "Linear Regression for Panel with Unknown Number of
          Factors as Interactive Fixed Effects". Econometrica 83(4).

        Examples
        --------
        >>> import ifepanel as ife
        >>> data = ife.datasets.simulate(60, 30, family="linear", n_factors=2, rng=0)
        >>> model = ife.IFELinear.from_formula(
        ...     "y ~ x | factors(2)", data, entity="entity", time="time"
        ... )
        >>> table = model.sensitivity([2, 3], cov_type="cluster")
        >>> table.summary_frame().index.get_level_values("n_factors").tolist()
        [2, 3]
        """
        grid = sensitivity.read_grid(self._sample, n_factors, penalty, correction)

        def fit(rank: int, fit_penalty: float | None) -> IFEResults:
            model = self._from_parts(sensitivity.with_factors(self._sample, rank), self._source)
            return model.fit(
                method=method,
                penalty=fit_penalty,
                n_starts=n_starts,
                start_params=start_params,
                cov_type=cov_type,
                groups=groups,
                cov_kwds=cov_kwds,
                use_t=use_t,
                max_factors=max_factors,
                maxiter=maxiter,
                tol=tol,
                n_jobs=n_jobs,
                disp=disp,
            )

        correction_options = {"rng": rng, "n_jobs": n_jobs}
        if reps is not None:
            correction_options["reps"] = reps
        return tabulate(fit, grid, alpha, correction, correction_options)

    @single_blas_thread()
    def _profiled(self, params: Any, penalty: float | None) -> tuple[Panel, Solution]:
        panel = self._sample.panel
        coefficients = read_coefficients(self._sample.design.names, params, "params")
        if self._latest_fit is None:
            self.fit(penalty=penalty)
        assert self._latest_fit is not None
        start, last_penalty = self._latest_fit
        penalty = last_penalty if penalty is None else check_number("penalty", penalty, zero=True)
        solution = fit_effects(panel, start, coefficients, Settings(start.rank, penalty))
        if not solution.converged:
            warn_not_converged(
                "The fixed effects did not converge at these coefficients. Use a larger penalty."
            )
        return panel, solution

    def loglike(self, params: Any, *, penalty: float | None = None) -> float:
        """Return the penalised log-likelihood, with the fixed effects profiled out.

        The fit maximises this function. ``llf`` in the results excludes the penalty.

        Parameters
        ----------
        params : array_like
            The K coefficients.
        penalty : float, optional
            By default that of the latest fit, whose effects are the starting point.

        Returns
        -------
        float
        """
        return profile.loglike(*self._profiled(params, penalty))

    def score(self, params: Any, *, penalty: float | None = None) -> Array:
        """Return the gradient of :meth:`loglike`, which takes the same arguments."""
        return profile.score(*self._profiled(params, penalty))

    def hessian(self, params: Any, *, penalty: float | None = None) -> Array:
        """Return the Hessian of :meth:`loglike`, which takes the same arguments."""
        return profile.hessian(*self._profiled(params, penalty))

    def information(self, params: Any, *, penalty: float | None = None) -> Array:
        """Return minus :meth:`hessian`, which takes the same arguments."""
        return -self.hessian(params, penalty=penalty)

    def predict(
        self,
        params: Any,
        exog: Any = None,
        *,
        which: str = "mean",
        entity: Any = None,
        time: Any = None,
        offset: Any = None,
        exposure: Any = None,
    ) -> pd.Series:
        """Predict the outcome at given coefficients, with the fixed effects refitted there.

        Parameters
        ----------
        params : array_like
            The K coefficients.
        exog, which, entity, time, offset, exposure
            As in :meth:`IFEResults.predict`.

        Returns
        -------
        pandas.Series
        """
        theta = self._profiled(params, None)[1].theta
        options = RowOptions(entity, time, offset, exposure)
        null_direction = partial(null_direction_of, self._sample, theta)
        return predict.predict(self._sample, theta, null_direction, exog, which, options)


class IFELogit(IFEModel):
    r"""Logit model with interactive fixed effects.

    Parameters
    ----------
    endog : array_like
        The outcome: 0 or 1, a fraction between 0 and 1, or with ``trials`` a number of successes.
    exog, entity, time, n_factors, entity_effects, time_effects, offset, weights, trials, missing
        As in :class:`IFEModel`. Most users build the model with :meth:`~IFEModel.from_formula`.

    Notes
    -----
    With the index :math:`z_{it}` and the assumptions of :class:`IFEModel`,

    .. math:: E(y_{it} \mid z_{it}) = \frac{1}{1 + \exp(-z_{it})}.

    With ``trials`` this is the probability of success in each trial. A fractional outcome is fitted
    by quasi-likelihood (Papke and Wooldridge 1996), which specifies only the mean. Rows that the
    additive effects predict perfectly are dropped, with a warning.

    References
    ----------
    * Papke, L. E. and Wooldridge, J. M. (1996). "Econometric Methods for Fractional Response
      Variables with an Application to 401(k) Plan Participation Rates". Journal of Applied
      Econometrics 11(6).
    * Xu, H., Miao, W., Dhaene, G. and Beyhum, J. (2026). "Bootstrap Inference in Nonlinear Panel
      Data Models with Interactive Fixed Effects". arXiv:2604.26826.

    Examples
    --------
    >>> import ifepanel as ife
    >>> data = ife.datasets.simulate(60, 30, family="logit", n_factors=1, rng=0)
    >>> model = ife.IFELogit.from_formula(
    ...     "y ~ 1 + x | factors(1)", data, entity="entity", time="time"
    ... )
    >>> res = model.fit().bias_corrected("robust", reps=39, rng=0)
    >>> lower, upper = res.conf_int().loc["x"]
    >>> lower < 0.5 < upper  # the true coefficient
    True
    """

    _family = "logit"


class IFEProbit(IFEModel):
    r"""Probit model with interactive fixed effects.

    Parameters
    ----------
    endog : array_like
        The outcome: 0 or 1, a fraction between 0 and 1, or with ``trials`` a number of successes.
    exog, entity, time, n_factors, entity_effects, time_effects, offset, weights, trials, missing
        As in :class:`IFEModel`. Most users build the model with :meth:`~IFEModel.from_formula`.

    Notes
    -----
    With the index :math:`z_{it}` and the assumptions of :class:`IFEModel`,

    .. math:: E(y_{it} \mid z_{it}) = \Phi(z_{it}),

    where :math:`\Phi` is the standard normal distribution function. With ``trials`` this is the
    probability of success in each trial. A fractional outcome is fitted by quasi-likelihood (Papke
    and Wooldridge 1996), which specifies only the mean. Rows that the additive effects predict
    perfectly are dropped, with a warning.

    References
    ----------
    * Papke, L. E. and Wooldridge, J. M. (1996). "Econometric Methods for Fractional Response
      Variables with an Application to 401(k) Plan Participation Rates". Journal of Applied
      Econometrics 11(6).
    * Xu, H., Miao, W., Dhaene, G. and Beyhum, J. (2026). "Bootstrap Inference in Nonlinear Panel
      Data Models with Interactive Fixed Effects". arXiv:2604.26826.

    Examples
    --------
    >>> import ifepanel as ife
    >>> data = ife.datasets.simulate(60, 30, family="probit", n_factors=1, rng=0)
    >>> model = ife.IFEProbit.from_formula(
    ...     "y ~ 1 + x | factors(1)", data, entity="entity", time="time"
    ... )
    >>> model.fit().params.index.tolist()
    ['Intercept', 'x']
    """

    _family = "probit"


class IFEPoisson(IFEModel):
    r"""Poisson model with interactive fixed effects.

    Parameters
    ----------
    endog : array_like
        The outcome: a count, or any non-negative amount such as a trade flow.
    exog, entity, time, n_factors, entity_effects, time_effects, offset, exposure, weights, missing
        As in :class:`IFEModel`. Most users build the model with :meth:`~IFEModel.from_formula`.

    Notes
    -----
    With the index :math:`z_{it}` and the assumptions of :class:`IFEModel`,

    .. math:: E(y_{it} \mid z_{it}) = \exp(z_{it}).

    The estimator is a quasi-likelihood estimator, which needs only this mean to be correctly
    specified. The default standard errors and the parametric bootstrap also assume the Poisson
    distribution. If the outcome is overdispersed or is not a count, use a robust or clustered
    covariance, or ``bias_corrected("robust")``.

    References
    ----------
    * Xu, H., Miao, W., Dhaene, G. and Beyhum, J. (2026). "Bootstrap Inference in Nonlinear Panel
      Data Models with Interactive Fixed Effects". arXiv:2604.26826.

    Examples
    --------
    >>> import ifepanel as ife
    >>> data = ife.datasets.simulate(60, 30, family="poisson", n_factors=1, rng=0)
    >>> model = ife.IFEPoisson.from_formula(
    ...     "y ~ x | entity + factors(1)", data, entity="entity", time="time"
    ... )
    >>> print(model.fit(cov_type="cluster").params["x"].round(1))
    0.5
    """

    _family = "poisson"


class IFELinear(IFEModel):
    r"""Linear model with interactive fixed effects, estimated by least squares.

    Parameters
    ----------
    endog : array_like
        The outcome.
    exog, entity, time, n_factors, entity_effects, time_effects, offset, weights, missing
        As in :class:`IFEModel`. Most users build the model with :meth:`~IFEModel.from_formula`.

    Notes
    -----
    With the index :math:`z_{it}` and the assumptions of :class:`IFEModel`,

    .. math:: y_{it} = z_{it} + u_{it}, \qquad E(u_{it} \mid z_{it}) = 0.

    This is the estimator of Bai (2009). Without factors it is the usual fixed-effects estimator.
    With factors, heteroskedasticity and serial correlation of the disturbances cause an
    incidental-parameter bias, and a lagged outcome does so in either case. Tests and confidence
    intervals use the t distribution by default.

    References
    ----------
    * Bai, J. (2009). "Panel Data Models with Interactive Fixed Effects". Econometrica 77(4).

    Examples
    --------
    >>> import ifepanel as ife
    >>> data = ife.datasets.simulate(60, 30, family="linear", n_factors=2, rng=0)
    >>> model = ife.IFELinear.from_formula(
    ...     "y ~ x | factors(2)", data, entity="entity", time="time"
    ... )
    >>> print(model.fit(cov_type="cluster").params["x"].round(1))
    0.5
    """

    _family = "linear"


_MODELS = (IFELogit, IFEProbit, IFEPoisson, IFELinear)
IFEResults._model_class = IFEModel
