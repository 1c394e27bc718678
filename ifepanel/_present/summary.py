"""Summaries: a title, some tables and notes."""

from __future__ import annotations

import copy
import html
import re
import textwrap
from collections.abc import Callable, Mapping, Sequence
from itertools import zip_longest
from typing import Any

import pandas as pd
from statsmodels.iolib import summary, summary2

from ifepanel._messages import counted
from ifepanel._present.table import Number, Table, csv_rows, latex_text, number_format


class Summary(summary.Summary):
    r"""Tables with a title and notes, which can be printed or shown in a notebook.

    Attributes
    ----------
    tables : list
        The individual tables. Each has ``data``, a list of rows, and the methods ``as_text``,
        ``as_latex``, ``as_html`` and ``as_csv``.

    Examples
    --------
    >>> import ifepanel as ife
    >>> data = ife.datasets.simulate(30, 20, family="linear", rng=0)
    >>> res = ife.IFELinear.from_formula(
    ...     "y ~ x | entity + time", data, entity="entity", time="time").fit()
    >>> print(res.summary().as_latex().splitlines()[0])
    \begin{table}[htbp]
    """

    _width = 78

    def __init__(self, title: str | None, tables: list[Table], notes: Sequence[str]) -> None:
        super().__init__()
        self.tables = tables
        self._title = title
        self._result_notes = list(notes)

    @property
    def _notes(self) -> list[str]:
        return self._result_notes + (self.extra_txt.splitlines() if self.extra_txt else [])

    def as_text(self) -> str:
        """Return the tables as plain text."""
        width = max(table.as_text(self._width).index("\n") for table in self.tables)
        lines = [self._title.center(width).rstrip()] if self._title else []
        for position, table in enumerate(self.tables):
            top_rule, *rest = table.as_text(width).split("\n")
            lines += rest if position else [top_rule, *rest]
        return "\n".join(lines + [textwrap.fill(note, max(width, 60)) for note in self._notes])

    def as_latex(self, *, label: str | None = None) -> str:
        r"""Return a LaTeX table, which needs ``\usepackage{booktabs}``.

        Parameters
        ----------
        label : str, optional
            A label for ``\ref``. The table must have a title, which becomes its caption.

        Returns
        -------
        str
            A ``table`` environment. For the ``tabular`` alone, use ``tables[0].as_latex()``.
        """
        if label is not None and not (self._title and re.fullmatch(r"[\w:.\-]+", label)):
            raise ValueError(
                "label requires a table with a title, and may contain only letters, digits and "
                "the characters _ : . -"
            )
        lines = [r"\begin{table}[htbp]", r"\centering", r"\small"]
        lines += [rf"\caption{{{latex_text(self._title)}}}"] if self._title else []
        lines += [rf"\label{{{label}}}"] if label else []
        lines.append(r"\smallskip")
        lines.append("\n\\par\\medskip\n".join(table.as_latex() for table in self.tables))
        if self._notes:
            notes = latex_text(" ".join(self._notes))
            lines += [r"\par\smallskip", rf"\parbox{{0.85\linewidth}}{{\footnotesize {notes}}}"]
        return "\n".join([*lines, r"\end{table}", ""])

    def as_html(self) -> str:
        """Return the tables as HTML."""
        parts = [f"<p><strong>{html.escape(self._title)}</strong></p>"] if self._title else []
        parts += [table.as_html() for table in self.tables]
        parts += [f"<p><small>{html.escape(note)}</small></p>" for note in self._notes]
        return "\n".join(["<div>", *parts, "</div>"])

    def as_csv(self) -> str:
        """Return the tables as CSV.

        Text that a spreadsheet would evaluate as a formula is prefixed with a quote.
        """
        width = max(len(table.align) for table in self.tables)

        def text(lines: Sequence[str]) -> str:
            return csv_rows([[line, *[""] * (width - 1)] for line in lines])

        title = [self._title] if self._title else []
        return text(title) + "".join(table.as_csv() for table in self.tables) + text(self._notes)

    def add_table_2cols(self, *args: Any, **options: Any) -> None:
        """Raise a ValueError, because statsmodels' tables cannot be added to this summary."""
        raise ValueError(
            "Tables cannot be added to this summary. Use summary2() for that, or add_extra_txt "
            "to add notes."
        )

    add_table_params = add_table_2cols

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> None:
        """Notebooks cannot show a LaTeX table, so they get the HTML."""


def facts_table(facts: Mapping[str, str]) -> Table:
    cells = [
        [f"{name}:", Number(value) if re.fullmatch(r"-[\d.]+", value) else value]
        for name, value in facts.items()
    ]
    half = (len(cells) + 1) // 2
    pairs = zip_longest(cells[:half], cells[half:], fillvalue=["", ""])
    return Table(None, [[left + right for left, right in pairs]], "lrlr")


def estimates_table(
    frame: pd.DataFrame, alpha: float, statistic: str | None, subject: str
) -> Table:
    """Lay out a ``summary_frame``. Bootstrap p-values have no ``statistic``."""
    tests = [statistic, f"P>|{statistic}|"] if statistic else ["p-value"]
    header = ["", subject, "std err", *tests, f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    rows: list[list[str]] = []
    for name, row in frame.iterrows():
        formatted = number_format(4, [row.std_err or row.estimate])
        three_decimals = number_format(3, [])
        cells = [formatted(row.estimate), formatted(row.std_err)]
        if statistic:
            cells.append(three_decimals(row.statistic))
        cells.append(three_decimals(row.pvalue))
        rows.append([str(name), *cells, formatted(row.lower), formatted(row.upper)])
    return Table(header, [rows], "l" + "r" * (len(header) - 1))


def baseline_table(frame: pd.DataFrame, n_factors: int) -> Table:
    """Lay out the coefficients and their standard errors beside those without factors."""
    rows: list[list[str]] = []
    for name, row in frame.iterrows():
        formatted = number_format(4, [row.std_err, row.baseline_std_err])
        rows.append([str(name), *map(formatted, row)])
    header = ["", f"With {counted(n_factors, 'factor')}", "std err", "Without factors", "std err"]
    return Table(header, [rows], "lrrrr")


def figures_table(frame: pd.DataFrame) -> Table:
    """Lay out a frame with one format for each numeric column, and nothing for NaN."""
    columns: list[list[str]] = [list(map(str, frame.index))]
    for _, values in frame.items():
        formatted = number_format(3, [values.abs().max()]) if values.dtype.kind == "f" else str
        columns.append(["" if pd.isna(value) else formatted(value) for value in values])
    header = [str(frame.index.name), *map(str, frame.columns)]
    return Table(header, [list(map(list, zip(*columns, strict=True)))], "l" + "r" * frame.shape[1])


def path_table(coefficients: pd.DataFrame, std_errors: pd.DataFrame) -> Table:
    """Lay out coefficients and standard errors, with a column for each number of factors."""
    body: list[list[str]] = []
    for name in coefficients:
        formatted = number_format(3, std_errors[name])
        body.append([str(name), *map(formatted, coefficients[name])])
        body.append(
            ["", *(Number("" if pd.isna(se) else f"({formatted(se)})") for se in std_errors[name])]
        )
    return Table(["Factors", *map(str, coefficients.index)], [body], "l" + "c" * len(coefficients))


def sensitivity_table(frame: pd.DataFrame) -> Table:
    """Lay out estimates by number of factors, penalty and variable, with a column for each fit."""
    fits = frame.groupby(level=[0, 1], sort=False).converged.all()
    body: list[list[str]] = []
    for name, rows in frame.groupby(level=2, sort=False):
        formatted = number_format(3, rows.std_err)
        marks = (" (!)" if absorbed else "" for absorbed in rows.absorbed)
        body.append(
            [
                str(name),
                *(Number(formatted(b) + m) for b, m in zip(rows.estimate, marks, strict=True)),
            ]
        )
        ends = zip(rows.lower, rows.upper, strict=True)
        body.append(["", *(Number(f"[{formatted(low)}, {formatted(high)}]") for low, high in ends)])
    footer = [
        ["Penalty", *(f"{penalty:.4g}" if n_factors else "" for n_factors, penalty in fits.index)]
    ]
    if not fits.all():
        footer.append(["Converged", *("" if converged else "NO" for converged in fits)])
    header = ["Factors", *(str(n_factors) for n_factors, _ in fits.index)]
    return Table(header, [body, footer], "l" + "c" * len(fits))


class _EscapedSummary2(summary2.Summary):
    """A statsmodels ``summary2`` whose exports escape names and notes, so they are never markup."""

    def _with_cells(self, escape: Callable[[str], str]) -> list[pd.DataFrame]:
        def escaped(cell: Any) -> Any:
            return escape(cell) if isinstance(cell, str) else cell

        relabelled = (table.rename(index=escaped, columns=escaped) for table in self.tables)
        return [table.apply(lambda column: column.map(escaped)) for table in relabelled]

    def as_html(self) -> str:
        shown = copy.copy(self)
        shown.tables = self._with_cells(html.escape)
        shown.title = self.title and html.escape(self.title)
        shown.extra_txt = list(map(html.escape, self.extra_txt))
        return summary2.Summary.as_html(shown)

    def as_latex(self, label: str = "") -> str:
        # statsmodels escapes only some characters, and those would be escaped twice.
        tables = []
        for frame, settings in zip(self.tables, self.settings, strict=True):
            rows = []
            for name, values in zip(frame.index, frame.to_numpy(dtype=object), strict=True):
                row = [str(name)] if settings["index"] else []
                for cell in values:
                    is_float = isinstance(cell, float)
                    row.append(Number(settings["float_format"] % cell) if is_float else str(cell))
                rows.append(row)
            corner = [""] if settings["index"] else []
            header = [*corner, *map(str, frame.columns)] if settings["header"] else None
            align = "l" + "r" * (len(corner) + frame.shape[1] - 1)
            tables.append(Table(header, [rows], align))
        latex = Summary(self.title, tables, self.extra_txt).as_latex(label=label or None)
        return re.sub(r"\\(top|mid|bottom)rule", r"\\hline", latex)  # as in statsmodels


def as_summary2(
    title: str,
    facts: Mapping[str, str],
    frame: pd.DataFrame,
    notes: Sequence[str],
    alpha: float,
    statistic: str,
    float_format: str,
) -> summary2.Summary:
    names = [
        "Coef.",
        "Std.Err.",
        statistic,
        f"P>|{statistic}|",
        f"[{alpha / 2}",
        f"{1 - alpha / 2}]",
    ]
    result = _EscapedSummary2()
    result.add_dict({f"{name}:": value for name, value in facts.items()})
    result.add_df(frame.set_axis(names, axis=1), float_format=float_format)
    result.add_title(title)
    for note in notes:
        result.add_text(note)
    return result
