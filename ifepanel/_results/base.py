"""What the results for coefficients and for partial effects have in common."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._arrays import Array
from ifepanel._families import FAMILIES
from ifepanel._fitting.remove_data import without_rows
from ifepanel._inference.bootstrap.intervals import Transform, check_transform
from ifepanel._inference.bootstrap.parametric import REPS, BootstrapOptions
from ifepanel._inference.derived import derive
from ifepanel._kernels import single_blas_thread, using_cores
from ifepanel._messages import Caution, warn
from ifepanel._records.draws import Draws, Plan, check_enough
from ifepanel._records.estimates import Estimate
from ifepanel._records.fit import Fitted
from ifepanel._results import describe
from ifepanel._results.bootstrap import BootstrapResults, read_combinations
from ifepanel._results.reported import Named, Reported, private_base


@private_base
class Estimates(Reported):
    """A statsmodels result for one vector of estimates from a fit."""

    def __init__(self, model: Any, fitted: Fitted, estimate: Estimate) -> None:
        super().__init__(model, estimate, fitted.scale)
        self._fitted, sample = fitted, fitted.sample
        choice = fitted.covariance
        if estimate.reflection:
            self.cov_type = "bootstrap"
        else:
            self.cov_type = "jackknife" if estimate.correction == "robust" else choice.kind
        self.use_t = FAMILIES[sample.family].has_scale if choice.use_t is None else choice.use_t
        self.nobs = sample.counts.used
        self.df_resid = self.nobs - fitted.n_parameters
        self.k_constant = int(sample.has_level)
        self.df_model = fitted.n_parameters - self.k_constant
        if estimate.df:
            self.use_t = bool(np.isfinite(estimate.df))
            self.df_resid_inference = estimate.df
        elif choice.n_clusters and not estimate.reflection:
            self.df_resid_inference = choice.n_clusters - 1
        self.n_entities = len(sample.entities.labels)
        self.n_periods = len(sample.periods.labels)
        self.n_factors = fitted.settings.rank
        self.penalty = estimate.details.get("penalty") or fitted.settings.penalty
        self.correction = estimate.correction

    def _bootstrap_errors(self, plan: Plan, options: BootstrapOptions) -> tuple[Draws, Array]:
        raise NotImplementedError

    @property
    def uncorrected_params(self) -> pd.Series:
        """The estimates before any correction."""
        return pd.Series(self._estimate.uncorrected.copy(), self._estimate.names)

    @property
    def bias(self) -> pd.Series | None:
        """The estimated bias that was subtracted, or None without a correction."""
        estimate = self._estimate
        return pd.Series(estimate.bias.copy(), estimate.names) if estimate.correction else None

    @property
    def correction_details(self) -> dict[str, Any]:
        """The robust correction's statistics by name. It is empty for other results.

        ``method`` is "indirect inference", "adjusted score" or "formula" (the analytical
        correction). ``error_autocorrelation`` is the AR(1) coefficient of the simulated
        disturbances. ``binding_slope`` is the slope of the binding function: the change in the mean
        estimates when the true coefficients change by one. Each is None where the method does not
        use it. ``error_autocorrelation_clipped`` and ``binding_slope_clipped`` say whether the
        value is at a limit of its allowed range. ``penalty`` is that of the corrected fit, or None
        without factors.
        """
        return dict(self._estimate.details)

    @property
    def cautions(self) -> list[Caution]:
        """The warnings and notes on these results, which summaries and tables also show."""
        return describe.cautions(self._fitted, self._estimate)

    def bootstrap(
        self,
        *,
        reps: int = REPS,
        rng: Any = None,
        n_jobs: int = -1,
        progress: bool | None = None,
        start: str | None = None,
        draw_penalty: float | None = None,
    ) -> BootstrapResults:
        r"""Run the parametric bootstrap: simulate outcomes from the fit, and refit each draw.

        Parameters
        ----------
        reps : int
            The number of draws, at most a million.
        rng : int or numpy.random.Generator, optional
            The seed. It gives the same draws for any ``n_jobs`` or joblib backend.
        n_jobs : int
            The number of workers; -1 uses all cores.
        progress : bool, optional
            Whether to show a progress bar. By default it appears after two seconds, in a terminal
            or a notebook.
        start : {"fitted", "two-step"}, optional
            Where each refit starts. The default, "fitted", is the model that generated the draw.
            "two-step" computes a nuclear-norm start for each draw, as gradient descent always does.
        draw_penalty : float, optional
            Simulate the outcomes from a second fit at this larger penalty, whose factors are less
            dispersed. The draws are then shifted by the difference between the two fits. By default
            the outcomes come from the fit itself, as in Xu et al. (2026).

        Returns
        -------
        BootstrapResults

        Raises
        ------
        BootstrapError
            If more than 10% of the draws cannot be refitted.

        Notes
        -----
        Each draw holds the regressors fixed, apart from lagged outcomes, which are simulated period
        by period. It is refitted with the same number of factors and the same penalty. The
        distribution of :math:`\hat\beta^* - \hat\beta` over the draws estimates that of
        :math:`\hat\beta - \beta`, including its bias. The draws always belong to the uncorrected
        estimates.

        The method assumes that outcomes are independent given the index, and follow the model's
        distribution. Under serial correlation or overdispersion its confidence intervals are too
        narrow; use ``bias_corrected("robust")`` then.

        Draws are cached. A later call with the same ``reps`` and integer ``rng``, or with neither,
        reuses them.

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
        >>> boot = model.fit().bootstrap(reps=39, rng=0)
        >>> boot.draws.shape
        (39, 2)
        """
        options = BootstrapOptions(reps, rng, n_jobs, progress, start, draw_penalty)
        return self._bootstrap(options, options.plan(self._fitted, self._estimate))

    def _bootstrap(self, options: BootstrapOptions, plan: Plan) -> BootstrapResults:
        with using_cores(options.n_jobs):
            draws, errors = self._bootstrap_errors(plan, options)
        errors = np.where(np.isnan(np.diag(self._estimate.cov)), np.nan, errors)
        return BootstrapResults(self._estimate.names, self._estimate.uncorrected, draws, errors)

    def bootstrap_ci(
        self,
        alpha: float = 0.05,
        transform: Transform = None,
        *,
        r_matrix: Any = None,
        lmbda: str | float = "skewness",
        reps: int = REPS,
        rng: Any = None,
        n_jobs: int = -1,
        progress: bool | None = None,
        start: str | None = None,
        draw_penalty: float | None = None,
    ) -> pd.DataFrame:
        r"""Return confidence intervals from the parametric bootstrap, which allow for the bias.

        Parameters
        ----------
        alpha : float
            The significance level. It needs at least ``2 / alpha - 1`` draws.
        transform : {None, "log", "box-cox", "yeo-johnson"} or (function, inverse)
            The transformation :math:`f` in Notes. Log and Box-Cox need draws of one sign.
        r_matrix : str, dict, array_like or a list of them, optional
            Linear combinations of the estimates, such as ``"x1 - x2"``. By default each estimate.
        lmbda : {"skewness", "mle"} or float
            The Box-Cox or Yeo-Johnson power: the one that makes the draws least skewed, the one
            that maximises their normal likelihood, or a number.
        reps, rng, n_jobs, progress, start, draw_penalty
            As in :meth:`bootstrap`.

        Returns
        -------
        pandas.DataFrame
            Columns ``lower`` and ``upper``.

        Notes
        -----
        With :math:`q_p` the :math:`p`-quantile of the draws, this is the basic bootstrap interval
        on the scale of a monotone transformation :math:`f`:

        .. math::

            \left[ f^{-1}(2 f(\hat\beta) - f(q_{1 - \alpha/2})),\;
            f^{-1}(2 f(\hat\beta) - f(q_{\alpha/2})) \right].

        Here :math:`\hat\beta` is the uncorrected estimate, also on corrected results. Like
        :meth:`bootstrap`, the interval assumes that outcomes are independent given the index, and
        follow the model's distribution.

        References
        ----------
        * Xu, H., Miao, W., Dhaene, G. and Beyhum, J. (2026). "Bootstrap Inference in Nonlinear
          Panel Data Models with Interactive Fixed Effects". arXiv:2604.26826.
        * Yeo, I.-K. and Johnson, R. A. (2000). "A New Family of Power Transformations to Improve
          Normality or Symmetry". Biometrika 87(4).

        Examples
        --------
        >>> import ifepanel as ife
        >>> data = ife.datasets.simulate(60, 30, family="logit", n_factors=1, rng=0)
        >>> model = ife.IFELogit.from_formula(
        ...     "y ~ 1 + x | factors(1)", data, entity="entity", time="time"
        ... )
        >>> intervals = model.fit().bootstrap_ci(transform="yeo-johnson", reps=99, rng=0)
        >>> intervals.index.tolist()
        ['Intercept', 'x']
        """
        options = BootstrapOptions(reps, rng, n_jobs, progress, start, draw_penalty)
        plan = options.plan(self._fitted, self._estimate)
        check_enough(plan.reps, alpha)
        check_transform(transform, lmbda)
        read_combinations(r_matrix, self._estimate.names)
        if self.correction in ("robust", "weak-factors"):
            warn(
                "bootstrap_ci gives the confidence intervals of the parametric bootstrap, which "
                f"assume independent outcomes. For those of the {self.correction} correction, "
                "call conf_int."
            )
        draws = self._bootstrap(options, plan)
        return draws.conf_int(alpha, transform, r_matrix=r_matrix, lmbda=lmbda)

    def derived(self, functions: Mapping[str, Callable[[pd.Series], float]]) -> Any:
        r"""Estimate functions of these estimates, such as a long-run effect or a turning point.

        Parameters
        ----------
        functions : dict
            Maps each name to a function of ``params`` that returns one number, such as
            ``lambda b: b["x"] / (1 - b["lag(y)"])``.

        Returns
        -------
        DerivedResults

        Notes
        -----
        A function :math:`h` is evaluated at the estimates of these results, so after a correction
        it uses the corrected estimates and their covariance :math:`V`. The standard error comes
        from the delta method, with numerical derivatives:

        .. math:: \operatorname{se} = \sqrt{\nabla h' \, V \, \nabla h}.

        After the robust correction, the confidence interval is the range of :math:`h` over the Wald
        confidence region, which for a ratio is the interval of Fieller (1954). After a bootstrap
        correction, the reflected draws are passed through :math:`h`. Otherwise the interval is
        symmetric about the estimate.

        The delta method assumes that :math:`h` is smooth near the estimates. There is a warning if
        it has no finite value within three standard errors, as when a denominator may be zero.

        References
        ----------
        * Fieller, E. C. (1954). "Some Problems in Interval Estimation". Journal of the Royal
          Statistical Society, Series B 16(2).

        Examples
        --------
        >>> import ifepanel as ife
        >>> data = ife.datasets.simulate(60, 30, family="linear", n_factors=2, rng=0)
        >>> model = ife.IFELinear.from_formula(
        ...     "y ~ x | factors(2)", data, entity="entity", time="time"
        ... )
        >>> res = model.fit(cov_type="cluster")
        >>> doubled = res.derived({"twice": lambda b: 2 * b["x"]})
        >>> print((doubled.bse["twice"] / res.bse["x"]).round(3))
        2.0
        """
        estimate, errors = self._estimate, None
        if estimate.reflection and estimate.plan:
            errors = self._bootstrap_errors(estimate.plan, BootstrapOptions())[1]
        derived, _ = derive(estimate, functions, errors, by_region=estimate.correction == "robust")
        return DerivedResults._from_parts(self._fitted, derived)

    def _title(self) -> str:
        return describe.title(self._fitted, self._subject)

    def _facts(self) -> dict[str, str]:
        return describe.facts(self._fitted, self._estimate)

    def _notes(self) -> list[str]:
        return describe.notes(self._fitted, self._estimate)

    def _comparison_facts(self) -> dict[str, str]:
        return describe.comparison_facts(self._fitted, self._estimate)

    @single_blas_thread()
    def _without_data(self) -> Any:
        return self._with_fit(without_rows(self._fitted))

    def _with_fit(self, fitted: Fitted) -> Any:
        raise NotImplementedError


class DerivedResults(Estimates):
    """Functions of the estimates, from :meth:`IFEResults.derived`.

    This is a statsmodels result like that of the coefficients, labelled by function. Standard
    errors come from the delta method, with the covariance of the results from which it was derived.
    """

    _subject = "estimate"

    def __init__(self, fitted: Fitted, estimate: Estimate) -> None:
        super().__init__(Named(fitted.sample.outcome.name, estimate.names), fitted, estimate)

    def _parts(self) -> tuple[Any, ...]:
        return self._fitted, self._estimate

    def _with_fit(self, fitted: Fitted) -> DerivedResults:
        return DerivedResults(fitted, self._estimate)

    def _bootstrap_errors(self, plan: Plan, options: BootstrapOptions) -> tuple[Draws, Array]:
        raise ValueError(
            "Derived results cannot be bootstrapped. Call derived on the results of a bootstrap "
            "correction instead."
        )

    def _comparison_facts(self) -> dict[str, str]:
        return {**super()._comparison_facts(), "Estimates": "derived"}

    @property
    def llf(self) -> float:
        """The log-likelihood of the uncorrected fit."""
        return self._fitted.point.llf
