"""The manual's tables on dynamic panels."""

from __future__ import annotations

import pandas as pd
from dynamic import DYNAMIC_DESIGNS, HELD_OUT
from formats import failures, percent, text

FEWEST_PERIODS = 15  # from which factors and dynamics can be told apart
COVERAGES = ["Lag", "x", "Long run"]


def _figures(runs: pd.DataFrame) -> pd.DataFrame:
    """Return a row of numbers for each design. With two lags, "Lag" is the worse of them."""
    rows = {}
    for name, of_design in runs.groupby("design", sort=False):
        design = DYNAMIC_DESIGNS[name]
        chosen, at_truth = (
            of_design[of_design.method == method].set_index("parameter")
            for method in ("Recommended", "True number")
        )
        misses = chosen.reindex(["warned of a miss"]).iloc[0]
        ratios = chosen.median_length / at_truth.median_length
        unbounded = [
            table.unbounded["long run"] / table.replications["long run"]
            for table in (chosen, at_truth)
        ]
        rows[name] = {
            "held_out": design in HELD_OUT,
            "short": design.n_periods < FEWEST_PERIODS,
            "Factors": design.n_factors,
            "Mean chosen": design.n_factors + chosen.bias["count"],
            "Lag": chosen.coverage.filter(like="lag").min(),
            "x": chosen.coverage["x"],
            "Long run": chosen.coverage["long run"],
            "Length ratio": ratios.drop("long run").max(),
            "Long-run ratio": f"{ratios['long run']:.2f}"
            if max(unbounded) < 0.5
            else "unbounded in {:.0%} and {:.0%}".format(*unbounded),
            "Warned": chosen.warned["x"],
            "Misses warned": misses.coverage if design.n_factors else float("nan"),
            "failed": chosen.failed.max(),
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def _table(figures: pd.DataFrame, *, short: bool) -> pd.DataFrame:
    figures = figures[figures.short == short]
    table = pd.DataFrame(
        {
            "Design": figures.index + failures(figures.failed),
            "Factors": figures.Factors.astype(str),
            "Mean chosen": figures["Mean chosen"].map("{:.1f}".format),
            **{name: text(figures[name]) for name in COVERAGES},
            "Length ratio": figures["Length ratio"].map("{:.2f}".format).replace("nan", ""),
            "Long-run ratio": figures["Long-run ratio"],
            "Warned": percent(figures.Warned),
        }
    )
    if short:
        table.insert(1, "Held out", figures.held_out.map({True: "yes", False: "no"}))
        return table.assign(
            **{"Misses warned": percent(figures["Misses warned"]).replace("nan%", "")}
        )
    means = {"Design": "**Mean**", **text(figures[COVERAGES].mean())}
    return pd.concat([table, pd.DataFrame([means])]).fillna("")


def tables(runs: pd.DataFrame) -> dict[str, pd.DataFrame]:
    figures = _figures(runs)
    return {
        "dynamic-held-out": _table(figures[figures.held_out], short=False),
        "dynamic": _table(figures[~figures.held_out], short=False),
        "dynamic-short": _table(figures, short=True),
    }
