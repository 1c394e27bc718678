"""Summaries: a title, some tables and notes."""

from __future__ import annotations

import html
import re
import textwrap
from collections.abc import Mapping, Sequence
from itertools import zip_longest

import pandas as pd
from statsmodels.iolib import summary

from ifepanel._present.table import Number, Table, csv_rows, latex_text, number


class Summary(summary.Summary):
    """Tables with a title and notes. ``print`` shows them, and so does a notebook.

    Attributes
    ----------
    tables : list
        Each has ``data``, a list of rows, and the same four exports.
    """

    _width = 78

    def __init__(self, title: str | None, tables: list[Table], notes: Sequence[str]) -> None:
        super().__init__()
        self.tables, self._title, self._own_notes = tables, title, list(notes)

    @property
    def _notes(self) -> list[str]:
        return self._own_notes + (self.extra_txt.splitlines() if self.extra_txt else [])

    def as_text(self) -> str:
        """Return the tables as plain text."""
        width = max(table.as_text(self._width).index("\n") for table in self.tables)
        lines = [self._title.center(width).rstrip()] if self._title else []
        for position, table in enumerate(self.tables):
            lines += table.as_text(width).split("\n")[position > 0 :]
        return "\n".join(lines + [textwrap.fill(note, max(width, 60)) for note in self._notes])

    def as_latex(self, *, label: str | None = None) -> str:
        r"""Return a LaTeX table, which needs ``\usepackage{booktabs}``.

        Parameters
        ----------
        label : str, optional
            A name for ``\ref``. It needs a title, which becomes the caption.

        Returns
        -------
        str
            For the bare ``tabular``, use ``tables[0].as_latex()``.
        """
        if label is not None and not (self._title and re.fullmatch(r"[\w:.\-]+", label)):
            raise ValueError("label needs a title, and only letters, digits and _ : . - in it.")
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
        """Return the tables as CSV. Text that a spreadsheet would run gets a leading quote."""
        width = max(len(table.align) for table in self.tables)

        def text(lines: Sequence[str]) -> str:
            return csv_rows([[line, *[""] * (width - 1)] for line in lines])

        title = [self._title] if self._title else []
        return text(title) + "".join(table.as_csv() for table in self.tables) + text(self._notes)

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
        size = max(abs(row.estimate), row.std_err) / 10
        cells = [number(row.estimate, 4, size), number(row.std_err, 4)]
        cells += [number(row.statistic, 3, 1)] * bool(statistic) + [number(row.pvalue, 3, 1)]
        rows.append([str(name), *cells, number(row.lower, 4, size), number(row.upper, 4, size)])
    return Table(header, [rows], "l" + "r" * (len(header) - 1))


def selection_table(values: pd.Series, ratios: pd.Series) -> Table:
    shown = ratios.dropna()
    rows: list[list[str]] = [
        [str(r), number(value, 4), number(shown[r], 3) if r in shown.index else ""]
        for r, value in values.items()
    ]
    return Table(["Factor", "Singular value", "Ratio to the next"], [rows], "lrr")
