"""Several results side by side."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ifepanel._messages import Caution, listed
from ifepanel._options import check_alpha, check_choice, check_integer
from ifepanel._present import plots
from ifepanel._present.readers import read_estimates, read_facts
from ifepanel._present.summary import Summary
from ifepanel._present.table import Number, Table, number_format

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FACTS = [
    "Estimates", "Outcome", "Family", "Observations", "Entities (N)", "Periods (T)", "Weights",
    "Trials", "Treatment", "Treated entities", "Treated rows",
    "Factors", "Additive effects", "Penalty", "Correction", "Interval", "Covariance",
    "Clusters", "Converged",
]  # fmt: skip


class Comparison(Summary):
    """A table of several results side by side, as returned by :func:`compare`.

    It can be printed and exported like a :class:`Summary`.

    Attributes
    ----------
    params : pandas.DataFrame
        The estimates, with a row for each variable and a column for each result.
    bse : pandas.DataFrame
        Their standard errors.
    pvalues : pandas.DataFrame
        Their p-values.
    """

    _width = 0

    def __init__(
        self,
        title: str | None,
        table: Table,
        notes: list[str],
        frames: dict[str, pd.DataFrame],
        alpha: float,
    ) -> None:
        super().__init__(title, [table], notes)
        self._frames, self._alpha = frames, alpha
        self.params, self.bse, self.pvalues = (
            pd.DataFrame({name: frame[column] for name, frame in frames.items()})
            for column in ("estimate", "std_err", "pvalue")
        )

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Plot the estimates with their confidence intervals.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is created.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        return plots.coefficients(self._frames, self._alpha, ax)


def _rows(
    label: str, columns: list[pd.Series], show: str, digits: int, levels: Sequence[float]
) -> list[list[str]]:
    """Return the two table rows of a variable: its estimates, and their standard errors or CIs."""
    formatted = number_format(digits, [row.std_err or row.estimate for row in columns])
    upper, lower = [label], [""]
    for row in columns:
        stars = "*" * sum(row.pvalue < level for level in levels)
        if show == "se":
            under = f"({formatted(row.std_err)})"
        else:
            under = f"[{formatted(row.lower)}, {formatted(row.upper)}]"
        upper.append("" if np.isnan(row.estimate) else Number(formatted(row.estimate) + stars))
        lower.append("" if np.isnan(row.estimate) else Number(under))
    return [upper, lower]


def _relabelled(column: str, frame: pd.DataFrame, labels: dict[str, str]) -> pd.DataFrame:
    frame = frame[frame.index.isin(labels)]
    shown = frame.rename(index=labels)
    if shown.index.has_duplicates:
        raise ValueError(
            f"labels gives {listed(frame.index[shown.index.duplicated(keep=False)])} one label, "
            f"but they all occur in column {column!r}. Rows can be merged only if they occur in "
            "different columns, so give these different labels."
        )
    return shown


def _row_order(columns: dict[str, Any], frames: dict[str, pd.DataFrame]) -> list[str]:
    """List the rows as they first appear, but keep groups such as event times sorted."""
    names = list(dict.fromkeys(name for frame in frames.values() for name in frame.index))
    groupings: dict[str, dict[str, Any]] = {}
    for result in columns.values():
        if grouping := getattr(result, "_grouping", None):
            groupings.setdefault(grouping[0], {}).update(grouping[1])
    for keys in groupings.values():
        positions = [position for position, name in enumerate(names) if name in keys]
        with contextlib.suppress(TypeError):  # labels of different kinds have no order
            ordered = sorted((names[position] for position in positions), key=keys.__getitem__)
            for position, name in zip(positions, ordered, strict=True):
                names[position] = name
    return names


def compare(
    results: Mapping[str, Any] | Sequence[Any],
    *,
    show: str = "se",
    alpha: float = 0.05,
    stars: bool | Sequence[float] = True,
    digits: int = 3,
    keep: Sequence[Any] | None = None,
    labels: Mapping[Any, str] | None = None,
    title: str | None = None,
) -> Comparison:
    """Make a regression table with several results side by side.

    Parameters
    ----------
    results : dict or list
        Fitted results of ifepanel, statsmodels, linearmodels or pyfixest, including bias-corrected
        estimates and average partial effects. The keys of a dict become the column headings. The
        columns of a list are numbered.
    show : {"se", "ci"}, default "se"
        Whether to print the standard error or the confidence interval below each estimate.
    alpha : float, default 0.05
        The significance level of the confidence intervals; 0.05 gives 95% intervals.
    stars : bool or sequence of float, default True
        The p-values below which a significance star is added. True means 0.1, 0.05 and 0.01. In
        a bootstrap column, the stars agree with the interval chosen in ``bias_corrected``.
    digits : int, default 3
        The number of decimal places. A row gets more if its standard errors are small.
    keep : sequence, optional
        The names of the rows to show, in order. By default all are shown.
    labels : dict, optional
        Labels to print in place of the variables' names. They are treated as text, never as LaTeX
        or HTML. Rows of different results that are given the same label are merged.
    title : str, optional
        The table's caption.

    Returns
    -------
    Comparison
        The table, which can be printed, plotted, or exported as LaTeX, HTML or CSV. Each result's
        ``cautions`` are printed below it, and a column with a warning is marked (!).

    Examples
    --------
    >>> import ifepanel as ife
    >>> data = ife.datasets.simulate(30, 20, family="logit", rng=0)
    >>> res = ife.IFELogit.from_formula(
    ...     "y ~ x | factors(2)", data, entity="entity", time="time").fit()
    >>> table = ife.compare({"IFE": res, "Analytical": res.bias_corrected("analytical")})
    >>> list(table.params.columns)
    ['IFE', 'Analytical']
    >>> latex = table.as_latex()
    """
    check_choice("show", show, ["se", "ci"])
    check_alpha(alpha)
    digits = check_integer("digits", digits, 0)
    if isinstance(stars, bool):
        levels = [0.1, 0.05, 0.01] if stars else []
    else:
        levels = sorted(stars, reverse=True)
    if not all(0 < level < 1 for level in levels):
        raise ValueError(f"stars must be True, False or p-values between 0 and 1; got {stars!r}.")
    if isinstance(results, list | tuple):
        results = {f"({j + 1})": result for j, result in enumerate(results)}
    if not isinstance(results, Mapping) or not results:
        raise ValueError("results must be a dict or list with at least one fitted result.")
    columns = {str(name): result for name, result in results.items()}
    frames = {name: read_estimates(name, result, alpha) for name, result in columns.items()}

    names = _row_order(columns, frames)
    keep = None if keep is None else [str(name) for name in np.atleast_1d(np.array(keep, object))]
    labels = {str(name): label for name, label in (labels or {}).items()}
    for option, given in (("keep", keep or []), ("labels", labels)):
        if unknown := [name for name in given if name not in names]:
            raise ValueError(
                f"{option} has {listed(unknown)}, but the table's rows are {listed(names, 20)}. "
                "Use those names."
            )
    rows = {name: str(labels.get(name, name)) for name in keep or names}
    shown = list(dict.fromkeys(rows.values()))
    frames = {name: _relabelled(name, frame, rows).reindex(shown) for name, frame in frames.items()}
    body = []
    for j, label in enumerate(shown):
        body += _rows(label, [frame.iloc[j] for frame in frames.values()], show, digits, levels)

    facts = [read_facts(result) for result in columns.values()]
    if any("Estimates" in column_facts for column_facts in facts):
        facts = [{"Estimates": "coefficients", **column_facts} for column_facts in facts]
    footer = [[row, *(column_facts.get(row, "") for column_facts in facts)] for row in _FACTS]
    footer = [row for row in footer if any(row[1:])]
    if show == "se":
        notes = ["Standard errors are shown below the estimates."]
    else:
        notes = [f"{100 * (1 - alpha):g}% confidence intervals are shown below the estimates."]
    if levels:
        notes[0] += " " + ", ".join(f"{'*' * (k + 1)} p<{p:g}" for k, p in enumerate(levels)) + "."
        if any(getattr(result, "cov_type", None) == "bootstrap" for result in columns.values()):
            notes.append(
                "In bootstrap columns, significance stars are based on the bootstrap confidence "
                "intervals."
            )
    cautioned: dict[Caution, list[str]] = {}
    for name, result in columns.items():
        for caution in getattr(result, "cautions", []):
            cautioned.setdefault(caution, []).append(name)
    marked = set()
    for caution, headings in cautioned.items():
        kind = "(!) Warning" if caution.severity == "warning" else "Note"
        notes.append(f"{kind} for {', '.join(headings)}: {caution.message}")
        if caution.severity == "warning":
            marked.update(headings)
    table = Table(
        ["", *(f"{name} (!)" if name in marked else name for name in columns)],
        [body, footer],
        "l" + "c" * len(columns),
    )
    return Comparison(title, table, notes, frames, alpha)
