"""The result of choosing the number of factors."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from ifepanel._messages import counted
from ifepanel._options import check_choice
from ifepanel._present import plots
from ifepanel._present.summary import Summary, facts_table, figures_table, path_table
from ifepanel._records.selection import Selection
from ifepanel._saving import Storable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HEADINGS = {
    "singular value": "Singular value",
    "ratio": "Ratio to the next",
    "statistic": "Statistic",
    "expected": "Mean in the draws",
    "pvalue": "p-value",
    "rho": "Autocorrelation",
    "leftover": "Residual factor",
    "persistence": "Autocorrelation",
}

_PERSISTENT = 0.3


class FactorSelection(Storable):
    """A choice of the number of factors, from :meth:`IFEModel.select_factors`.

    Attributes
    ----------
    n_factors, max_factors : int
        The chosen number, which can be zero, and the largest number considered.
    method : str
        The selection method.
    slopes, bse : pandas.DataFrame or None
        For the robust method: the uncorrected coefficients and their standard errors, for each
        number of factors tried.
    corrected_slopes, corrected_bse : pandas.DataFrame or None
        The same after removing the dynamic bias, if there is a lagged outcome. The choice, the
        summary and the plot then use these.
    cautions : list of Caution
        The warnings and notes about the choice.
    pvalues : pandas.Series or None
        For the test: the p-value of each number of factors tried, against a larger number.
    criteria : pandas.DataFrame or None
        For Bai and Ng's methods: all six criteria, for each number of factors.
    singular_values : pandas.Series
        The first ``max_factors + 1``, numbered from 1. They belong to the nuclear-norm estimate for
        the ratio rule, and otherwise to the residuals without factors.
    ratios : pandas.Series
        Each singular value divided by the next: infinite before a zero, and NaN after one.
    """

    def __init__(self, selection: Selection) -> None:
        self._selection, values = selection, selection.singular_values
        self.n_factors = selection.n_factors
        self.max_factors = len(values) - 1
        numbers = pd.RangeIndex(1, len(values) + 1, name="factor")
        self.singular_values = pd.Series(values.copy(), numbers, name="singular value")
        self.ratios = (
            (self.singular_values / self.singular_values.shift(-1)).iloc[:-1].rename("ratio")
        )
        self.method, path = selection.method, selection.path
        self.cautions = list(selection.cautions)
        self.slopes = self.bse = self.corrected_slopes = self.corrected_bse = None
        if path:
            ranks = pd.RangeIndex(len(path.coefficients), name="n_factors")
            self.slopes, self.bse, self.corrected_slopes, self.corrected_bse = (
                None if values is None else pd.DataFrame(values.copy(), ranks, path.names)
                for values in (
                    path.coefficients,
                    path.std_errors,
                    path.corrected,
                    path.corrected_std_errors,
                )
            )
        frame = None if self.method == "ratio" else self.summary_frame()
        self.pvalues = frame["pvalue"] if frame is not None and "pvalue" in frame else None
        self.criteria = frame.iloc[:, 1:] if frame is not None and "ic1" in frame else None

    def _parts(self) -> tuple[Any, ...]:
        return (self._selection,)

    def summary_frame(self) -> pd.DataFrame:
        """Return the statistics behind the choice, by factor or by number of factors.

        For the robust method, ``leftover`` is the summary's "Residual factor", and ``persistence``
        its "Autocorrelation".
        """
        if self._selection.method == "ratio":
            return pd.concat([self.singular_values, self.ratios], axis=1)
        return pd.DataFrame(self._selection.figures).rename_axis("n_factors")

    def _compared_path(self) -> tuple[pd.DataFrame, pd.DataFrame] | None:
        if self.corrected_slopes is not None:
            return self.corrected_slopes, self.corrected_bse
        return None if self.slopes is None else (self.slopes, self.bse)

    def _notes(self) -> list[str]:
        if path := self._selection.path:
            state = "uncorrected" if path.corrected is None else "bias-corrected"
            return [
                *map(str, self.cautions),
                f"The rule stopped at {counted(self.n_factors, 'factor')} because {path.reason}.",
                '"Residual factor" tests for an omitted factor. It is based on the largest '
                "singular value of the prewhitened residuals, in standard deviations above its "
                'mean under random sign flips. "Autocorrelation" is the estimated AR(1) '
                "coefficient of the disturbances, to within 0.03.",
                f"Coefficients are {state} and come from penalised fits. Standard errors, in "
                "parentheses, are clustered by entity.",
            ]
        notes = [
            *map(str, self.cautions),
            f'{self._method_note()} The recommended method is "robust".',
        ]
        if self.method == "test" and (rho := self._selection.figures["rho"][-1]) > _PERSISTENT:
            notes.append(
                f"The disturbances are serially correlated (estimated autocorrelation {rho:.2f}), "
                "and the test cannot tell that from smooth factors. More factors may be needed."
            )
        return notes

    def _method_note(self) -> str:
        if self.method == "test":
            return (
                "Each number of factors is tested against a larger number, and the first that is "
                "not rejected at the 5% level is chosen. The statistic is the largest singular "
                "value of the scaled residuals. Its distribution comes from a bootstrap whose "
                "disturbances are AR(1), with the autocorrelation shown. Weak factors can be "
                "missed."
            )
        if self.method != "ratio":
            return (
                "The criteria of Bai and Ng (2002) need a large panel and little serial "
                "correlation. Otherwise they tend to choose too many factors."
            )
        shrinkage = self._selection.shrinkage
        scale = (
            f" The penalty lowered each singular value by about {shrinkage:.4g}; a value much "
            "smaller than that is barely distinguishable from noise."
            if shrinkage
            else ""
        )
        return (
            "This rule tends to choose too many factors in small panels, and when the data have "
            f"no factors.{scale}"
        )

    def summary(self) -> Summary:
        """Return the choice, with the statistics behind it."""
        facts = {"Factors chosen": str(self.n_factors), "Most considered": str(self.max_factors)}
        facts["Method"] = self.method
        if self._selection.phi is not None:
            facts["Nuclear-norm penalty"] = f"{self._selection.phi:.4g}"
        frame = self.summary_frame().rename(columns=_HEADINGS)
        frame = frame.rename_axis("Factor" if self.method == "ratio" else "Factors")
        tables = [facts_table(facts), figures_table(frame)]
        if (path := self._compared_path()) and len(path[0].columns):
            tables.append(path_table(*path))
        return Summary("Number of factors", tables, self._notes())

    def plot(self, name: str | None = None, *, ax: Axes | None = None) -> Axes:
        """Plot the statistics behind the choice; for the robust method, a coefficient's path.

        Parameters
        ----------
        name : str, optional
            Which coefficient; by default the first that is not the intercept.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        if (path := self._compared_path()) and path[1].notna().any().any():
            coefficients, std_errors = path
            name = name or std_errors.dropna(axis=1, how="all").columns[0]
            check_choice("name", name, list(coefficients))
            return plots.path(coefficients[name], std_errors[name], self.n_factors, ax)
        frame = self.summary_frame().rename(columns=_HEADINGS)
        if self.method == "ratio":
            return plots.choice(
                frame.iloc[:, :1], "Factor", self.n_factors, self.n_factors + 0.5, ax
            )
        shown = frame.iloc[:, :2] if self.criteria is None else frame[[self.method]]
        return plots.choice(shown, "Factors in the model", self.n_factors, self.n_factors, ax)

    def __repr__(self) -> str:
        return f"<FactorSelection: {self.n_factors} of at most {self.max_factors}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()
