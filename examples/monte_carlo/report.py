"""Write the manual's Monte Carlo tables and plot from the summaries that run.py made.

    python examples/monte_carlo/report.py [folder of new summaries ...]

New summaries first replace the rows of their cells in results/. A table then replaces whatever
stands between its pair of markers in docs/.
"""

from __future__ import annotations

import re
import sys
from pathlib import Path

import evidence
import numpy as np
import pandas as pd
from formats import by_method, markdown, percent, text
from matplotlib.figure import Figure
from studies import STUDIES

HERE = Path(__file__).parent
DOCS = HERE.parent.parent / "docs"
KEYS = ["family", "scenario", "T"]
ESTIMATORS = ["MLE", "SplitPJ", "Analytical", "Boot-Mean", "Boot-Median"]
INTERVALS = ["Boot-Median", "Log", "Box-Cox", "Yeo-Johnson"]
MARKED = re.compile(r"(<!-- table: ([\w-]+) -->\n).*?(<!-- end -->)", re.S)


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
    bias = cells.relative_bias.abs().mean()
    length = cells.length.mean()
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
    return pd.DataFrame(
        [*rows, score("Penalised bootstrap", runs["recipe"]), score("**Robust**", runs["robust"])]
    )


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
    table = table.replace({"Recipe": "Penalised bootstrap"})
    bias = text(table.relative_bias.fillna(table.bias)) + np.where(
        table.relative_bias.isna(), "*", ""
    )
    return by_method(table, ["design", "parameter"], bias + " / " + text(table.coverage))


def selector(table: pd.DataFrame) -> pd.DataFrame:
    shares = {"right": table.coverage, "too many": table.lower_miss, "too few": table.upper_miss}
    out = table[["factors", "family", "N", "T"]].rename(columns={"factors": "true factors"})
    return out.assign(**{k: percent(v) for k, v in shares.items()}, failed=table.failed)


def tables(folder: Path) -> dict[str, pd.DataFrame]:
    runs = {file.stem: pd.read_csv(file) for file in folder.glob("*.csv")}
    paper = beside(runs["paper"])
    usual = ["relative_bias", "sd", "coverage", "rejection"]
    misses = ["coverage", "length", "lower_miss", "upper_miss"]
    intervals = paper[paper.method.isin(INTERVALS)].replace({"Boot-Median": "Basic"})
    return {
        "headline": headline(runs),
        "estimators": compared(paper[paper.method.isin(ESTIMATORS)], usual),
        "intervals": compared(intervals, misses).assign(unbounded=intervals.unbounded),
        "gradient": compared(beside(runs["gradient"]), usual),
        "recipe": compared(runs["recipe"], ["relative_bias", "sd", *misses]),
        "robust": compared(runs["robust"], ["relative_bias", "sd", *misses]),
        "tuning": pd.DataFrame([score(str(k), c) for k, c in runs["tuning"].groupby("method")]),
        "beyond": beyond(runs["beyond"]),
        "selector": selector(runs["selector"]),
        **evidence.tables(runs),
    }


def store(summary: Path, folder: Path) -> None:
    """Replace the stored rows of a summary's cells, unless it comes from a shortened run."""
    study, new, target = STUDIES[summary.stem], pd.read_csv(summary), folder / summary.name
    if new.replications.max() < study.replications:
        raise SystemExit(f"{summary} has fewer than the study's {study.replications} replications.")
    places = {tuple(map(str, cell.values())): place for place, cell in enumerate(study.cells)}

    def cell_numbers(table: pd.DataFrame) -> pd.Series:
        keys = table.reindex(columns=list(study.cells[0])).astype(str)
        return pd.Series([places.get(tuple(key), -1) for key in keys.to_numpy()], table.index)

    if target.exists():
        old = pd.read_csv(target)
        kept = old[~cell_numbers(old).isin([-1, *cell_numbers(new)])]
        new = pd.concat([new, kept], ignore_index=True)
    new.iloc[np.argsort(cell_numbers(new), kind="stable")].to_csv(target, index=False)


def filled(page: str, made: dict[str, pd.DataFrame]) -> str:
    return MARKED.sub(lambda m: f"{m[1]}\n{markdown(made[m[2]])}\n{m[3]}", page)


def plot(folder: Path) -> Figure:
    paper, gradient = (beside(pd.read_csv(folder / f"{n}.csv")) for n in ("paper", "gradient"))
    recipe = pd.read_csv(folder / "recipe.csv")
    panels = {"MLE, gradient descent": gradient}
    panels |= {
        m: paper[paper.method == m] for m in ("MLE", "Analytical", "Boot-Median", "Yeo-Johnson")
    }
    panels |= {"Penalised bootstrap": recipe, "Robust": pd.read_csv(folder / "robust.csv")}
    figure = Figure((15, 6), layout="constrained")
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
    source = HERE / "results"
    for name in sys.argv[1:]:
        for summary in Path(name).glob("*.csv"):
            store(summary, source)
    made = tables(source)
    for file in DOCS.glob("evidence/*.md"):
        file.write_text(filled(file.read_text("utf-8"), made), "utf-8")
    plot(source).savefig(DOCS / "pictures/monte-carlo.png", dpi=90)
