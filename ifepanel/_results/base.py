"""What the results for slopes and for partial effects have in common."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import IO, Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base import wrapper
from statsmodels.base.model import LikelihoodModelResults, LikelihoodResultsWrapper, Model

from ifepanel._arrays import Array
from ifepanel._commands.bootstrap import REPS, BootstrapOptions
from ifepanel._commands.derived import derive
from ifepanel._commands.private import without_rows
from ifepanel._commands.records import Estimate, Fitted
from ifepanel._families import FAMILIES
from ifepanel._kernels import single_blas_thread, using_cores
from ifepanel._messages import Caution, check_alpha, warn
from ifepanel._present.summary import Summary, as_summary2, estimates_table, facts_table
from ifepanel._results import describe
from ifepanel._results.bootstrap import BootstrapResults, read_combinations
from ifepanel._saving import Storable, files, stored_as
from ifepanel._statistics.bootstrap import Draws, Plan
from ifepanel._statistics.intervals import Transform, check_enough, check_transform


class Named(Model):
    """Carries the estimates' names, which statsmodels and table packages read from a model."""

    def __init__(self, outcome: str, names: list[str]) -> None:
        endog = pd.Series([], name=outcome, dtype=float)
        super().__init__(endog, pd.DataFrame(columns=names, dtype=float), hasconst=False)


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
        choice, own = fitted.covariance, "jackknife" if estimate.correction == "robust" else None
        self.cov_type = "bootstrap" if estimate.reflection else own or choice.kind
        self.use_t = FAMILIES[sample.family].dispersed if choice.use_t is None else choice.use_t
        self.nobs = sample.counts.used
        self.df_resid = self.nobs - fitted.n_parameters
        self.k_constant = int(sample.has_level)
        self.df_model = fitted.n_parameters - self.k_constant
        if estimate.df:
            self.use_t, self.df_resid_inference = bool(np.isfinite(estimate.df)), estimate.df
        elif choice.n_clusters and not estimate.reflection:
            self.df_resid_inference = choice.n_clusters - 1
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
    def cautions(self) -> list[Caution]:
        """Every reason to doubt these results. Summaries, tables and the diagnosis show them."""
        return describe.cautions(self._fitted, self._estimate)

    @property
    def bse(self) -> Array:
        """Standard errors; for a bootstrap correction, the draws' standard deviations."""
        return np.sqrt(np.diag(self._estimate.cov))

    @property
    def pvalues(self) -> Array:
        """Two-sided p-values; for a bootstrap correction, from inverting its interval."""
        if self._estimate.reflection:
            return self._estimate.reflection.pvalues()
        with np.errstate(divide="ignore", invalid="ignore"):
            return 2 * self._law().sf(np.maximum(np.abs(self.params) - self._bound, 0) / self.bse)

    @property
    def _bound(self) -> Array | float:
        return 0.0 if self._estimate.bias_bound is None else self._estimate.bias_bound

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
        half = self._law().isf(alpha / 2) * self.bse + self._bound
        return np.column_stack([self.params - half, self.params + half])

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Return the covariance, or that of combinations, as statsmodels does."""
        unknown = np.isnan(np.diag(self._estimate.cov))
        if r_matrix is None or cov_p is not None or not unknown.any():
            return super().cov_params(r_matrix, column, scale, cov_p, other)
        # A slope that is not identified spoils only the combinations that it enters.
        known = super().cov_params(
            r_matrix, column, scale, np.nan_to_num(self._estimate.cov), other
        )
        left, right = (
            np.asarray(np.atleast_2d(m)[:, unknown].any(axis=1))
            for m in (r_matrix, r_matrix if other is None else other)
        )
        return np.where(np.reshape(left[:, None] | right, np.shape(known)), np.nan, known)

    def _require_no_bound(self) -> None:
        if np.any(self._bound):
            raise ValueError(
                "This test would ignore the bias that weak factors can leave. Use conf_int and "
                "pvalues, which allow for it, or pass n_weak=0."
            )

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test linear restrictions one by one, as statsmodels does."""
        self._require_no_bound()
        return super().t_test(r_matrix, cov_p, use_t)

    def wald_test(self, r_matrix: Any, *args: Any, scalar: bool = True, **options: Any) -> Any:
        """Test linear restrictions jointly, as statsmodels does, with a scalar statistic."""
        self._require_no_bound()
        return super().wald_test(r_matrix, *args, scalar=scalar, **options)

    def initialize(self, *args: Any, **options: Any) -> None:
        """Refuse: these results cannot take on other estimates."""
        if hasattr(self, "_estimate"):
            raise ValueError(
                "Results cannot be given other params. Use model.predict or fit again."
            )
        super().initialize(*args, **options)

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
        """Draw independent outcomes from the fitted model, as the paper does, and refit each draw.

        Draws are kept. A later call with the same ``reps`` and integer ``rng``, or with
        neither, uses them again. They always belong to the uncorrected estimates.

        Parameters
        ----------
        reps : int
            The number of draws, at most a million.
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
        return self._bootstrap(options, options.plan(self._fitted, self._estimate))

    def _bootstrap(self, options: BootstrapOptions, plan: Plan) -> BootstrapResults:
        with using_cores(options.n_jobs):
            draws, errors = self._errors(plan, options)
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
        plan = checked.plan(self._fitted, self._estimate)
        check_enough(plan.reps, alpha)
        check_transform(transform, lmbda)
        read_combinations(r_matrix, self._estimate.names)
        if self.correction in ("robust", "weak-factors"):
            warn(
                "bootstrap_ci gives the paper's intervals, for independent outcomes. Those of the "
                f"{self.correction} correction come from conf_int."
            )
        draws = self._bootstrap(checked, plan)
        return draws.conf_int(alpha, transform, r_matrix=r_matrix, lmbda=lmbda)

    def derived(self, functions: Mapping[str, Callable[[pd.Series], float]]) -> Any:
        """Estimate functions of these estimates, such as a long-run effect or a turning point.

        After a correction they use the corrected estimates, and that correction's uncertainty.

        Parameters
        ----------
        functions : dict
            By name, functions of ``params``, such as ``lambda b: b["x"] / (1 - b["lag(y)"])``.

        Returns
        -------
        DerivedResults
            With a caution where a denominator may be zero.
        """
        own = self._estimate
        errors = (
            self._errors(own.plan, BootstrapOptions())[1] if own.reflection and own.plan else None
        )
        return stored_as("DerivedResults")._from_parts(self._fitted, derive(own, functions, errors))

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

    def _named(
        self, alpha: float, xname: Sequence[str] | None, yname: str | None
    ) -> tuple[dict[str, str], pd.DataFrame]:
        facts, frame = self._facts(), self.summary_frame(alpha)
        if xname is not None and (isinstance(xname, str) or len(xname) != len(frame)):
            raise ValueError(f"xname must be a list of {len(frame)} names; got {xname!r}.")
        facts["Dep. Variable"] = facts["Dep. Variable"] if yname is None else str(yname)
        return facts, frame if xname is None else frame.set_axis(list(xname))

    @property
    def _statistic(self) -> str | None:
        has_own_pvalues = self._estimate.reflection or np.any(self._bound)
        return None if has_own_pvalues else "t" if self.use_t else "z"

    def summary(
        self,
        alpha: float = 0.05,
        *,
        title: str | None = None,
        xname: Sequence[str] | None = None,
        yname: str | None = None,
    ) -> Summary:
        """Return the facts of the fit and the table of estimates.

        Parameters
        ----------
        alpha : float
            One minus the intervals' level.
        title : str, optional
            Replaces the default title.
        xname : list of str, optional
            Replaces the estimates' names.
        yname : str, optional
            Replaces the outcome's name.

        Returns
        -------
        Summary
        """
        facts, frame = self._named(alpha, xname, yname)
        tables = [facts_table(facts), estimates_table(frame, alpha, self._statistic, self._subject)]
        return Summary(title or describe.title(self._fitted, self._subject), tables, self._notes())

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> Any:
        """Return :meth:`summary` in statsmodels' second style, whose tables are DataFrames."""
        facts, frame = self._named(alpha, xname, yname)
        title = title or describe.title(self._fitted, self._subject)
        statistic = "t" if self.use_t else "z"
        return as_summary2(title, facts, frame, self._notes(), alpha, statistic, float_format)

    def _repr_html_(self) -> str | None:
        reflection = self._estimate.reflection
        too_few_draws = reflection is not None and len(reflection.values) < 39
        return None if too_few_draws else self.summary().as_html()

    @single_blas_thread()
    def _without_data(self) -> Any:
        return self._with_fit(without_rows(self._fitted))

    def _with_fit(self, fitted: Fitted) -> Any:
        raise NotImplementedError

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
