"""Write the manual's Monte Carlo tables and plot from the summaries that run.py made.

    python examples/monte_carlo/report.py [folder of summaries]

A table replaces whatever stands between its pair of markers in docs/.
"""

from __future__ import annotations

import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

HERE = Path(__file__).parent
DOCS = HERE.parent.parent / "docs"
KEYS = ["family", "scenario", "T"]
ESTIMATORS = ["MLE", "SplitPJ", "Analytical", "Boot-Mean", "Boot-Median"]
INTERVALS = ["Boot-Median", "Log", "Box-Cox", "Yeo-Johnson"]
MARKED = re.compile(r"(<!-- table: ([\w-]+) -->\n).*?(<!-- end -->)", re.S)


def markdown(table: pd.DataFrame) -> str:
    rows = [list(table.columns), ["---"] * table.shape[1], *table.astype(str).to_numpy().tolist()]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def text(values: pd.Series, errors: pd.Series | None = None) -> pd.Series:
    shown = values.map("{:.3f}".format).replace({"nan": "", "-0.000": "0.000"})
    return shown if errors is None else shown + errors.map(" ({:.3f})".format).replace(" (nan)", "")


def published() -> pd.DataFrame:
    """Return the paper's four tables as one; its basic interval belongs to Boot-Median."""
    estimators, intervals = (
        pd.read_csv(HERE / f"published/{name}.csv")
        .replace({"Boot": "Boot-Median"})
        .set_index([*KEYS, "method"])
        for name in ("estimators", "intervals")
    )
    return estimators.combine_first(intervals).reset_index()


def beside(ours: pd.DataFrame) -> pd.DataFrame:
    return ours.merge(published(), on=[*KEYS, "method"], suffixes=("", "_paper"))


def score(name: str, cells: pd.DataFrame) -> dict[str, str]:
    bias, length = cells.relative_bias.abs().mean(), cells.length.mean()
    return {
        "Method": name,
        "Mean absolute relative bias": "" if np.isnan(bias) else f"{bias:.3f}",
        "Cells with coverage in 0.93-0.97": str(cells.coverage.between(0.93, 0.97).sum()),
        "Worst coverage": f"{cells.coverage.min():.3f}",
        "Mean length": "" if np.isnan(length) else f"{length:.3f}",
    }


def headline(runs: dict[str, pd.DataFrame]) -> pd.DataFrame:
    rows = []
    for method in [*ESTIMATORS, *INTERVALS[1:]]:
        for source, table in (("published", published()), ("ifepanel", runs["paper"])):
            rows.append(score(f"{method}, {source}", table[table.method == method]))
    return pd.DataFrame([*rows, score("**Recipe**", runs["recipe"])])


def compared(table: pd.DataFrame, measures: list[str]) -> pd.DataFrame:
    """Lay out measures with their Monte Carlo errors, each beside the published one if any."""
    out = table[[key for key in [*KEYS, "method"] if table[key].nunique() > 1]].copy()
    for measure in measures:
        name = measure.replace("_", " ")
        out[name] = text(table[measure], table.get(f"{measure}_se"))
        if f"{measure}_paper" in table:
            out[f"paper's {name}"] = text(table[f"{measure}_paper"])
    return out.assign(failed=table.failed)


def beyond(table: pd.DataFrame) -> pd.DataFrame:
    bias = text(table.relative_bias.fillna(table.bias)) + np.where(
        table.relative_bias.isna(), "*", ""
    )
    failed = table.failed.map(lambda count: f" ({count} failed)" if count else "")
    cells = table.assign(cell=bias + " / " + text(table.coverage) + failed)
    wide = cells.pivot_table("cell", ["design", "parameter"], "method", "first", sort=False)
    order = pd.MultiIndex.from_frame(table[["design", "parameter"]].drop_duplicates())
    return wide.reindex(order).reset_index()


def selector(table: pd.DataFrame) -> pd.DataFrame:
    shares = {"right": table.coverage, "too many": table.lower_miss, "too few": table.upper_miss}
    out = table[["factors", "family", "N", "T"]].rename(columns={"factors": "true factors"})
    return out.assign(**{k: v.map("{:.0%}".format) for k, v in shares.items()}, failed=table.failed)


def tables(folder: Path) -> dict[str, pd.DataFrame]:
    runs = {file.stem: pd.read_csv(file) for file in folder.glob("*.csv")}
    paper, usual = beside(runs["paper"]), ["relative_bias", "sd", "coverage", "rejection"]
    misses = ["coverage", "length", "lower_miss", "upper_miss"]
    intervals = paper[paper.method.isin(INTERVALS)].replace({"Boot-Median": "Basic"})
    return {
        "headline": headline(runs),
        "estimators": compared(paper[paper.method.isin(ESTIMATORS)], usual),
        "intervals": compared(intervals, misses).assign(unbounded=intervals.unbounded),
        "gradient": compared(beside(runs["gradient"]), usual),
        "recipe": compared(runs["recipe"], ["relative_bias", "sd", *misses]),
        "tuning": pd.DataFrame([score(str(k), c) for k, c in runs["tuning"].groupby("method")]),
        "beyond": beyond(runs["beyond"]),
        "selector": selector(runs["selector"]),
    }


def filled(page: str, made: dict[str, pd.DataFrame]) -> str:
    return MARKED.sub(lambda m: f"{m[1]}\n{markdown(made[m[2]])}\n{m[3]}", page)


def plot(folder: Path) -> Figure:
    paper, gradient = (beside(pd.read_csv(folder / f"{n}.csv")) for n in ("paper", "gradient"))
    recipe = pd.read_csv(folder / "recipe.csv")
    panels = {"MLE, gradient descent": gradient}
    panels |= {
        m: paper[paper.method == m] for m in ("MLE", "Analytical", "Boot-Median", "Yeo-Johnson")
    }
    panels["Recipe"] = recipe
    figure = Figure((13, 6), layout="constrained")
    axes = figure.subplots(2, len(panels), sharex=True, sharey="row")
    where = np.arange(len(recipe))
    for column, (title, table) in zip(axes.T, panels.items(), strict=True):
        for ax, measure, goal in zip(column, ("relative_bias", "coverage"), (0, 0.95), strict=True):
            ax.axhline(goal, color="0.6", linewidth=0.8)
            ax.errorbar(
                where, table[measure], 2 * table[f"{measure}_se"], fmt=".", label="ifepanel"
            )
            if f"{measure}_paper" in table:
                ax.plot(where, table[f"{measure}_paper"], "x", markersize=4, label="published")
        column[0].set_title(title)
        column[1].set_xticks(
            where[1::3], [f"{f}{s}" for f in "LP" for s in range(1, 5)], fontsize=8
        )
    axes[0, 0].set_ylabel("Relative bias")
    axes[1, 0].set_ylabel("Coverage")
    axes[0, 0].legend(frameon=False)
    figure.supxlabel(
        "Logit (L) and probit (P), scenarios 1-4, each with T = 20, 30, 40", fontsize=10
    )
    return figure


if __name__ == "__main__":
    source = Path(sys.argv[1]) if sys.argv[1:] else HERE / "results"
    made = tables(source)
    for file in DOCS.glob("*.md"):
        file.write_text(filled(file.read_text("utf-8"), made), "utf-8")
    plot(source).savefig(DOCS / "monte-carlo.png", dpi=90)
