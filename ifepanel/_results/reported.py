"""What all results share: a vector of estimates, its tests, its summary and its file."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Sequence
from typing import IO, Any, TypeVar

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base import wrapper
from statsmodels.base.model import LikelihoodModelResults, LikelihoodResultsWrapper, Model

from ifepanel._arrays import Array
from ifepanel._options import check_alpha
from ifepanel._present.summary import Summary, as_summary2, estimates_table, facts_table
from ifepanel._present.table import Table
from ifepanel._records.estimates import Estimate
from ifepanel._saving import Storable, files

Class = TypeVar("Class", bound=type)


def private_base(cls: Class) -> Class:
    """Keep a private class's name out of the error that a mistyped option of its methods gives."""
    for name, member in vars(cls).items():
        if inspect.isfunction(member) and not name.startswith("_"):
            inspect.unwrap(member).__qualname__ = name
    return cls


class Named(Model):
    """Carries the estimates' names, which statsmodels and table packages read from a model."""

    def __init__(self, outcome: str, names: list[Any]) -> None:
        endog = pd.Series([], name=outcome, dtype=float)
        super().__init__(endog, pd.DataFrame(columns=names, dtype=float), hasconst=False)


class _SeesThroughWrapper(type):
    def __instancecheck__(cls, value: Any) -> bool:
        return super().__instancecheck__(value._results if type(value) is Wrapper else value)


@private_base
class Reported(Storable, LikelihoodModelResults, metaclass=_SeesThroughWrapper):
    """A statsmodels result for one vector of estimates."""

    _subject = ""
    correction: str | None = None

    def __init__(self, model: Any, estimate: Estimate, scale: float = 1.0) -> None:
        # A perfect linear fit has no variance to divide by.
        LikelihoodModelResults.__init__(
            self, model, estimate.params, estimate.cov / (scale or 1.0), scale
        )
        self._estimate, self.cov_params_default = estimate, estimate.cov
        self.converged = estimate.converged

    def _title(self) -> str:
        raise NotImplementedError

    def _facts(self) -> dict[str, str]:
        raise NotImplementedError

    def _notes(self) -> list[str]:
        raise NotImplementedError

    def _extra_tables(self, names: list[str]) -> list[Table]:
        return []

    def _without_data(self) -> Any:
        raise NotImplementedError

    @classmethod
    def _from_parts(cls, *parts: Any) -> Any:
        return Wrapper(cls(*parts))

    @property
    def bse(self) -> Array:
        """Standard errors; for a bootstrap correction, the draws' standard deviations."""
        return np.sqrt(np.diag(self._estimate.cov))

    @property
    def pvalues(self) -> Array:
        """Two-sided p-values; for a bootstrap correction, from inverting its interval."""
        if self._estimate.reflection:
            return self._estimate.reflection.pvalues()
        if self._estimate.region:
            return 2 * self._reference_distribution().sf(self._estimate.region.radius_of_zero())
        with np.errstate(divide="ignore", invalid="ignore"):
            statistics = np.maximum(np.abs(self.params) - self._bias_bound, 0) / self.bse
            return 2 * self._reference_distribution().sf(statistics)

    @property
    def _bias_bound(self) -> Array | float:
        return 0.0 if self._estimate.bias_bound is None else self._estimate.bias_bound

    def _reference_distribution(self) -> Any:
        return (
            stats.t(getattr(self, "df_resid_inference", self.df_resid))
            if self.use_t
            else stats.norm
        )

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return confidence intervals; after a bootstrap correction, the bootstrap intervals.

        Parameters
        ----------
        alpha : float
            The significance level; 0.05 gives 95% intervals.

        Returns
        -------
        pandas.DataFrame
            The lower limits in column 0 and the upper limits in column 1.
        """
        check_alpha(alpha)
        if self._estimate.reflection:
            return self._estimate.reflection.interval(alpha)
        critical_value = self._reference_distribution().isf(alpha / 2)
        if self._estimate.region:
            return self._estimate.region.interval(critical_value)
        half_width = critical_value * self.bse + self._bias_bound
        return np.column_stack([self.params - half_width, self.params + half_width])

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
        # An unidentified coefficient affects only the combinations that it enters.
        known = super().cov_params(
            r_matrix, column, scale, np.nan_to_num(self._estimate.cov), other
        )
        left, right = (
            np.asarray(np.atleast_2d(m)[:, unknown].any(axis=1))
            for m in (r_matrix, r_matrix if other is None else other)
        )
        return np.where(np.reshape(left[:, None] | right, np.shape(known)), np.nan, known)

    def _require_no_bound(self) -> None:
        if np.any(self._bias_bound):
            raise ValueError(
                "This test would ignore the bias that weak factors can leave. Use conf_int and "
                "pvalues, which allow for it, or pass n_weak=0."
            )

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test linear restrictions one by one, as statsmodels does."""
        self._require_no_bound()
        return super().t_test(r_matrix, cov_p, use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        *,
        scalar: bool = True,
    ) -> Any:
        """Test linear restrictions jointly, as statsmodels does, with a scalar statistic."""
        self._require_no_bound()
        return super().wald_test(r_matrix, cov_p, invcov, use_f, df_constraints, scalar=scalar)

    def initialize(self, *args: Any, **options: Any) -> None:
        """Raise ValueError on existing results, whose estimates cannot be replaced."""
        if hasattr(self, "_estimate"):
            raise ValueError(
                "The params of existing results cannot be replaced. Use model.predict, or fit "
                "again."
            )
        super().initialize(*args, **options)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the table of estimates as numbers.

        Parameters
        ----------
        alpha : float
            The significance level of the confidence intervals.

        Returns
        -------
        pandas.DataFrame
            Columns ``estimate``, ``std_err``, ``statistic``, ``pvalue``, ``lower`` and ``upper``.
        """
        return self._estimates_frame(alpha)

    def _estimates_frame(self, alpha: float) -> pd.DataFrame:
        columns = [self.params, self.bse, self.tvalues, self.pvalues, self.conf_int(alpha)]
        labels = ["estimate", "std_err", "statistic", "pvalue", "lower", "upper"]
        return pd.DataFrame(np.column_stack(columns), self._estimate.names, labels)

    def _relabelled(
        self, alpha: float, xname: Sequence[str] | None, yname: str | None
    ) -> tuple[dict[str, str], pd.DataFrame]:
        facts, frame = self._facts(), self._estimates_frame(alpha)
        if xname is not None and (isinstance(xname, str) or len(xname) != len(frame)):
            raise ValueError(f"xname must be a list of {len(frame)} names; got {xname!r}.")
        facts["Dep. Variable"] = facts["Dep. Variable"] if yname is None else str(yname)
        return facts, frame if xname is None else frame.set_axis(list(xname))

    @property
    def _statistic(self) -> str | None:
        inverts_an_interval = (
            self._estimate.reflection or self._estimate.region or np.any(self._bias_bound)
        )
        if inverts_an_interval:
            return None
        return "t" if self.use_t else "z"

    def summary(
        self,
        alpha: float = 0.05,
        *,
        title: str | None = None,
        xname: Sequence[str] | None = None,
        yname: str | None = None,
    ) -> Summary:
        """Return a description of the fit, the table of estimates, and notes on them.

        Parameters
        ----------
        alpha : float
            The significance level of the confidence intervals.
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
        facts, frame = self._relabelled(alpha, xname, yname)
        tables = [facts_table(facts), estimates_table(frame, alpha, self._statistic, self._subject)]
        tables += self._extra_tables(list(frame.index))
        return Summary(title or self._title(), tables, self._notes())

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> Any:
        """Return :meth:`summary` in statsmodels' second style, whose tables are DataFrames."""
        facts, frame = self._relabelled(alpha, xname, yname)
        title = title or self._title()
        statistic = "t" if self.use_t else "z"
        summary = as_summary2(title, facts, frame, self._notes(), alpha, statistic, float_format)
        for table in self._extra_tables(list(frame.index)):
            cells = pd.DataFrame(table.data[1:], columns=table.data[0])
            summary.add_df(cells.set_index(cells.columns[0]))
        return summary

    def _repr_html_(self) -> str | None:
        reflection = self._estimate.reflection
        too_few_draws = reflection is not None and len(reflection.values) < 39
        return None if too_few_draws else self.summary().as_html()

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
        IFEResults, APEResults, DerivedResults or TreatmentResults
        """
        return files.load(fname, Reported)


@private_base
class Wrapper(LikelihoodResultsWrapper):
    """Labels the arrays. Table packages recognise statsmodels results by this base class."""

    _wrap_attrs = {  # noqa: RUF012
        **dict.fromkeys(["params", "bse", "tvalues", "pvalues"], "columns"),
        "normalized_cov_params": "cov",
    }
    _wrap_methods = {"conf_int": "columns"}  # noqa: RUF012

    def cov_params(self, *args: Any, **options: Any) -> Any:
        """Return the covariance, labelled unless the arguments select from it."""
        matrix = self._results.cov_params(*args, **options)
        names = self._results._estimate.names
        return matrix if args or options else pd.DataFrame(matrix.copy(), names, names)

    def save(self, fname: Any, remove_data: bool = False) -> None:
        self._results.save(fname, remove_data)

    @classmethod
    def load(cls, fname: Any) -> Any:
        return Reported.load(fname)

    def __reduce__(self) -> Any:
        return self._results.__reduce__()

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return copy.deepcopy(self._results, memo)

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:.4g}" for name, value in self.params.items())
        state = getattr(self, "inference", self.correction or "uncorrected")
        return f"<{type(self._results).__name__} ({state}): {values}>"


wrapper.populate_wrapper(Wrapper, Reported)
