"""The members that statsmodels users expect: measures of fit, and tests of whole terms."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats import contrast
from statsmodels.stats.contrast import WaldTestResults

from ifepanel._families import FAMILIES
from ifepanel._fitting.estimate import null_fit
from ifepanel._kernels import single_blas_thread
from ifepanel._messages import listed
from ifepanel._results.base import Estimates
from ifepanel._results.reported import private_base


@private_base
class StatsmodelsInterface(Estimates):
    def _null(self, name: str, *, linear: bool | None = None) -> tuple[float, float]:
        # Table packages print whichever of these exist, so a missing one raises AttributeError.
        fitted, is_linear = self._fitted, FAMILIES[self._fitted.sample.family].has_scale
        if linear is not None and linear != is_linear:
            other = "rsquared" if is_linear else "prsquared"
            raise AttributeError(f"A {fitted.sample.family} model has no {name}; see {other}.")
        if fitted.cache.null is None and fitted.sample.kept_rows is None:
            raise AttributeError(f"{name} needs the data, which were removed from the results.")
        with single_blas_thread():
            return null_fit(fitted)

    @property
    def llnull(self) -> float:
        """The log-likelihood with only a constant and the offset, in the rows used."""
        return self._null("llnull")[0]

    @property
    def prsquared(self) -> float:
        """McFadden's ``1 - llf / llnull``. The fixed effects count towards the fit."""
        return 1 - self.llf / self._null("prsquared", linear=False)[0]

    @property
    def rsquared(self) -> float:
        """A linear model's share of variance explained, by the regressors and the effects.

        As in statsmodels, it is uncentred if nothing in the model can act as a constant.
        """
        fitted, (llnull, uncentred) = self._fitted, self._null("rsquared", linear=True)
        baseline = llnull if fitted.has_level or fitted.settings.rank else uncentred
        return float(1 - np.exp(2 * (baseline - self.llf) / self.nobs))

    @property
    def rsquared_adj(self) -> float:
        """``rsquared``, adjusted for the numbers of coefficients and fixed effects."""
        centred = self._fitted.has_level or self._fitted.settings.rank > 0
        df_total = self.nobs - 1 if centred else self.nobs
        return 1 - (1 - self.rsquared) * df_total / self.df_resid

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
            terms.setdefault(block.term, []).extend(block.columns[block.columns >= 0])
        min_columns = 2 if skip_single else 1
        tested = [item for item in terms.items() if len(item[1]) >= min_columns]
        for part in combine_terms or []:
            tested.append(
                (part, [j for term, positions in terms.items() if part in term for j in positions])
            )
            if not tested[-1][1]:
                raise ValueError(f"combine_terms has {part!r}, which is in no term of the model.")
        constraints = [(name, np.eye(len(self.params))[positions]) for name, positions in tested]
        constraints += extra_constraints or []
        rows = []
        for _, matrix in constraints:
            test = self.wald_test(matrix, scalar=scalar)
            df = [int(test.df_num), test.df_denom] if self.use_t else [int(test.df_denom)]
            rows.append([test.statistic, float(test.pvalue), *df])
        columns = ["statistic", "pvalue", "df_constraint"]
        if self.use_t:
            columns.append("df_denom")
        table = pd.DataFrame(rows, [name for name, _ in constraints], columns)
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> Any:
        """Test every difference between a categorical's levels; the arguments are statsmodels'."""
        design = self._fitted.sample.design
        main_effects = {
            b.term: b for b in design.blocks if list(b.contrasts) == b.factors == [b.term]
        }
        if term_name not in main_effects:
            raise ValueError(
                "term_name must be the main effect of a categorical variable, one of "
                f"[{listed(main_effects)}]; got {term_name!r}."
            )
        block, levels = main_effects[term_name], design.factors[term_name].levels
        if design.dropped and (
            block.columns.min() < 0 or self._fitted.null_direction().frees(block.columns)
        ):
            raise ValueError(
                f"Some dummies of {term_name!r} are redundant, so not every difference is "
                "identified. Use t_test for those that are."
            )
        coding = np.zeros((len(block.contrasts[term_name]), len(self.params)))
        coding[:, block.columns] = block.contrasts[term_name]
        labels = list(levels if factor_labels is None else factor_labels)  # type: ignore[arg-type]
        if len(labels) != len(coding):
            raise ValueError(f"factor_labels must name the {len(coding)} levels of {term_name!r}.")
        pairs = list(itertools.combinations(range(len(coding)), 2))
        matrix = np.array([coding[j] - coding[i] for i, j in pairs])
        names = [f"{labels[j]}-{labels[i]}" for i, j in pairs]
        frame = contrast.t_test_multi(self, matrix, method, alpha, None, names)
        return contrast.MultiCompResult(
            result_frame=frame,
            contrasts=matrix,
            term=term_name,
            contrast_labels=names,
            term_encoding_matrix=block.contrasts[term_name],
        )
