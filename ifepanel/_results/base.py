"""What the results for slopes and for partial effects have in common."""

from __future__ import annotations

import copy
from typing import IO, Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base import wrapper
from statsmodels.base.model import LikelihoodModelResults, LikelihoodResultsWrapper

from ifepanel._estimation.averages import keep_design_averages
from ifepanel._estimation.fitted import Estimate, Fitted
from ifepanel._estimation.resampling import REPS, BootstrapOptions
from ifepanel._families import FAMILIES, Array
from ifepanel._inference.bootstrap import Draws, Plan
from ifepanel._inference.intervals import Transform, check_enough, check_transform
from ifepanel._messages import check_alpha
from ifepanel._optimize.threads import single_blas_thread
from ifepanel._present.summary import Summary, estimates_table, facts_table
from ifepanel._results import describe
from ifepanel._results.bootstrap import BootstrapResults, read_combinations
from ifepanel._saving import Storable, files


class _SeesThroughWrapper(type):
    def __instancecheck__(cls, value: Any) -> bool:
        return super().__instancecheck__(value._results if type(value) is Wrapper else value)


class Estimates(Storable, LikelihoodModelResults, metaclass=_SeesThroughWrapper):
    """A statsmodels result for one vector of estimates from a fit."""

    _subject = ""

    def __init__(self, model: Any, fitted: Fitted, estimate: Estimate) -> None:
        scale = fitted.scale or 1.0  # a perfect linear fit has no variance to divide by
        LikelihoodModelResults.__init__(
            self, model, estimate.params, estimate.cov / scale, fitted.scale
        )
        self._fitted, self._estimate = fitted, estimate
        sample = fitted.sample
        self.cov_params_default = estimate.cov
        self.cov_type = "bootstrap" if estimate.reflection else fitted.covariance.kind
        self.use_t = FAMILIES[sample.family].dispersed
        self.nobs = sample.counts.used
        self.df_resid = self.nobs - fitted.n_parameters
        level = sample.structure.entity_effects or sample.structure.time_effects
        level = level or not {"Intercept", "const"}.isdisjoint(sample.design.names)
        self.df_model = fitted.n_parameters - level
        if fitted.n_clusters and not estimate.reflection:
            self.df_resid_inference = fitted.n_clusters - 1
        self.n_entities, self.n_periods = len(sample.entities.labels), len(sample.periods.labels)
        self.n_factors, self.penalty = fitted.settings.rank, fitted.settings.penalty
        self.converged, self.correction = estimate.converged, estimate.correction

    @classmethod
    def _from_parts(cls, *parts: Any) -> Any:
        return Wrapper(cls(*parts))

    def _errors(self, plan: Plan, options: BootstrapOptions) -> tuple[Draws, Array]:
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
    def bse(self) -> Array:
        """Standard errors; for a bootstrap correction, the draws' standard deviations."""
        return np.sqrt(np.diag(self._estimate.cov))

    @property
    def pvalues(self) -> Array:
        """Two-sided p-values; for a bootstrap correction, from inverting its interval."""
        if self._estimate.reflection:
            return self._estimate.reflection.pvalues()
        return 2 * self._law().sf(np.abs(self.tvalues))

    def _law(self) -> Any:
        return (
            stats.t(getattr(self, "df_resid_inference", self.df_resid))
            if self.use_t
            else stats.norm
        )

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return confidence intervals; for a bootstrap correction, the bootstrap's own.

        Parameters
        ----------
        alpha : float
            One minus the level.

        Returns
        -------
        pandas.DataFrame
            The lower ends in column 0 and the upper ends in column 1.
        """
        check_alpha(alpha)
        if self._estimate.reflection:
            return self._estimate.reflection.interval(alpha)
        half = self._law().isf(alpha / 2) * self.bse
        return np.column_stack([self.params - half, self.params + half])

    def wald_test(self, r_matrix: Any, *args: Any, scalar: bool = True, **options: Any) -> Any:
        """Test linear restrictions jointly, as statsmodels does, with a scalar statistic."""
        return super().wald_test(r_matrix, *args, scalar=scalar, **options)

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
        """Draw outcomes from the fitted model, and refit each draw.

        Draws are kept. A later call with the same ``reps`` and integer ``rng``, or with
        neither, uses them again. They always belong to the uncorrected estimates.

        Parameters
        ----------
        reps : int
            The number of draws.
        rng : int or numpy.random.Generator, optional
            The seed. It gives the same draws for any ``n_jobs`` or joblib backend.
        n_jobs : int
            The number of workers; -1 uses all cores.
        progress : bool, optional
            Whether to show a progress bar. By default it appears after two seconds.
        start : {"fitted", "two-step"}, optional
            Where each refit starts: by default at the model that generated the draw, or
            else from its own nuclear-norm step, as gradient descent always does.
        draw_penalty : float, optional
            Generate the outcomes from a fit at this larger penalty, whose factors are
            less spread out. The draws are then shifted by the difference between the two
            fits. By default they come from the fit itself, as in the paper.

        Returns
        -------
        BootstrapResults

        Raises
        ------
        BootstrapError
            If more than 10% of the draws cannot be refitted.
        """
        options = BootstrapOptions(reps, rng, n_jobs, progress, start, draw_penalty)
        return self._bootstrap(options, options.plan(self._fitted, self._estimate.plan))

    @single_blas_thread()
    def _bootstrap(self, options: BootstrapOptions, plan: Plan) -> BootstrapResults:
        estimate = self._estimate
        return BootstrapResults(estimate.names, estimate.uncorrected, *self._errors(plan, options))

    def bootstrap_ci(
        self,
        alpha: float = 0.05,
        transform: Transform = None,
        *,
        r_matrix: Any = None,
        lmbda: str | float = "skewness",
        reps: int = REPS,
        rng: Any = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Return bootstrap intervals, which allow for the bias.

        Parameters
        ----------
        alpha, transform, r_matrix, lmbda
            As in :meth:`BootstrapResults.conf_int`.
        reps, rng, **options
            As in :meth:`bootstrap`.

        Returns
        -------
        pandas.DataFrame
            Columns ``lower`` and ``upper``.
        """
        checked = BootstrapOptions(reps, rng, **options)
        plan = checked.plan(self._fitted, self._estimate.plan)
        check_enough(plan.reps, alpha)
        check_transform(transform, lmbda)
        read_combinations(r_matrix, self._estimate.names)
        draws = self._bootstrap(checked, plan)
        return draws.conf_int(alpha, transform, r_matrix=r_matrix, lmbda=lmbda)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the table of estimates as numbers.

        Parameters
        ----------
        alpha : float
            One minus the intervals' level.

        Returns
        -------
        pandas.DataFrame
            Columns ``estimate``, ``std_err``, ``statistic``, ``pvalue``, ``lower`` and ``upper``.
        """
        columns = [self.params, self.bse, self.tvalues, self.pvalues, self.conf_int(alpha)]
        labels = ["estimate", "std_err", "statistic", "pvalue", "lower", "upper"]
        return pd.DataFrame(np.column_stack(columns), self._estimate.names, labels)

    def _facts(self) -> dict[str, str]:
        return describe.facts(self._fitted, self._estimate)

    def _notes(self) -> list[str]:
        return describe.notes(self._fitted, self._estimate)

    def _comparison_facts(self) -> dict[str, str]:
        return describe.comparison_facts(self._fitted, self._estimate)

    def summary(self, alpha: float = 0.05, *, title: str | None = None) -> Summary:
        """Return the facts of the fit and the table of estimates.

        Parameters
        ----------
        alpha : float
            One minus the intervals' level.
        title : str, optional
            Replaces the default title.

        Returns
        -------
        Summary
        """
        statistic = None if self._estimate.reflection else "t" if self.use_t else "z"
        table = estimates_table(self.summary_frame(alpha), alpha, statistic, self._subject)
        title = title or describe.title(self._fitted, self._subject)
        return Summary(title, [facts_table(self._facts()), table], self._notes())

    def _repr_html_(self) -> str | None:
        reflection = self._estimate.reflection
        too_few_draws = reflection is not None and len(reflection.values) < 39
        return None if too_few_draws else self.summary().as_html()

    @single_blas_thread()
    def _without_data(self) -> Any:
        keep_design_averages(self._fitted)
        fitted = copy.copy(self._fitted)
        fitted.sample, fitted.draws = copy.copy(fitted.sample), list(fitted.draws)
        fitted.sample.kept_rows, fitted.covariance = (
            None,
            type(fitted.covariance)(fitted.covariance.kind),
        )
        return type(self)(fitted, *self._parts()[1:])

    def remove_data(self) -> None:
        """Drop the user's rows. Tables, draws and predictions for new data still work.

        Other results, and the model that was fitted, keep theirs.
        """
        self.__dict__ = self._without_data().__dict__

    def save(self, fname: files.Target | IO[bytes], remove_data: bool = False) -> None:
        """Save the results, draws included. A failed save leaves an existing file intact.

        Parameters
        ----------
        fname : str, path or binary file
            Where to write.
        remove_data : bool
            Whether to leave the user's rows out of the file. This object keeps them.
        """
        files.save(self._without_data() if remove_data else self, fname)

    @classmethod
    def load(cls, fname: files.Target | IO[bytes]) -> Any:
        """Open saved results. They are pickles, which run code: open only files that you trust.

        Parameters
        ----------
        fname : str, path or binary file
            What :meth:`save` wrote.

        Returns
        -------
        IFEResults or APEResults
        """
        return files.load(fname, Estimates)


class Wrapper(LikelihoodResultsWrapper):
    """Labels the arrays. Table packages recognise statsmodels results by this base class."""

    _wrap_attrs = {  # noqa: RUF012
        **dict.fromkeys(["params", "bse", "tvalues", "pvalues"], "columns"),
        "normalized_cov_params": "cov",
    }
    _wrap_methods = {"conf_int": "columns"}  # noqa: RUF012

    def cov_params(self, *args: Any, **options: Any) -> Any:
        """Return the covariance, labelled unless the arguments select from it."""
        matrix, names = self._results.cov_params(*args, **options), self._results._estimate.names
        return matrix if args or options else pd.DataFrame(matrix.copy(), names, names)

    def save(self, fname: Any, remove_data: bool = False) -> None:
        self._results.save(fname, remove_data)

    def load(self, fname: Any) -> Any:
        return self._results.load(fname)

    def __reduce__(self) -> Any:
        return self._results.__reduce__()

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return copy.deepcopy(self._results, memo)

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:.4g}" for name, value in self.params.items())
        return f"<{type(self._results).__name__} ({self.correction or 'uncorrected'}): {values}>"


wrapper.populate_wrapper(Wrapper, Estimates)
