"""The result of choosing the number of factors."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from ifepanel._estimation.factor_count import Selection
from ifepanel._present import plots
from ifepanel._present.summary import Summary, facts_table, selection_table
from ifepanel._saving import Storable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class FactorSelection(Storable):
    """The eigenvalue-ratio choice of the number of factors.

    If at most ``max_factors`` singular values of the nuclear-norm estimate are
    non-zero, the choice is their count. Otherwise it is the one with the largest
    ratio to the next.

    Attributes
    ----------
    n_factors, max_factors : int
        The choice, which can be zero, and the most considered.
    singular_values : pandas.Series
        The first ``max_factors + 1``, numbered from 1.
    ratios : pandas.Series
        Each singular value over the next: infinite before a zero, and NaN after one.
    """

    def __init__(self, selection: Selection) -> None:
        self._selection, values = selection, selection.singular_values
        self.n_factors, self.max_factors = selection.n_factors, len(values) - 1
        numbers = pd.RangeIndex(1, len(values) + 1, name="factor")
        self.singular_values = pd.Series(values.copy(), numbers, name="singular value")
        self.ratios = (
            (self.singular_values / self.singular_values.shift(-1)).iloc[:-1].rename("ratio")
        )

    def _parts(self) -> tuple[Any, ...]:
        return (self._selection,)

    def summary(self) -> Summary:
        """Return the choice with the singular values and their ratios."""
        facts = {"Factors chosen": str(self.n_factors), "Most considered": str(self.max_factors)}
        facts["Nuclear-norm penalty"] = f"{self._selection.phi:.4g}"
        tables = [facts_table(facts), selection_table(self.singular_values, self.ratios)]
        note = (
            "This rule tends to choose too many factors in small panels, and where there are "
            "none. Distrust a factor whose singular value is small beside the penalty."
        )
        return Summary("Number of factors", tables, [note])

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Plot the singular values on ``ax``, or on new axes, and return the axes."""
        return plots.singular_values(self.singular_values, self.n_factors, ax)

    def __repr__(self) -> str:
        return f"<FactorSelection: {self.n_factors} of at most {self.max_factors}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()
