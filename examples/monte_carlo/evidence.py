"""The manual's tables on robust inference, the search, the factor test and the diagnosis."""

from __future__ import annotations

import pandas as pd
from checks import FAULTS
from formats import by_method, percent, text

CLUSTERED = "Analytical, clustered"
GROUPS = {False: "Used in tuning", True: "Held out"}


def placebo(runs: pd.DataFrame, held_out: bool) -> pd.DataFrame:
    runs = runs[runs.held_out == held_out]
    table = by_method(runs, ["panel"], text(1 - runs.coverage))
    lengths = runs.pivot(index="panel", columns="method", values="median_length")
    ratios = (lengths.Robust / lengths[CLUSTERED])[table.panel]
    table["Length ratio"] = ratios.map("{:.2f}".format).to_numpy()
    means = text(1 - runs.groupby("method").coverage.mean())
    last = {"panel": "**Mean**", **means, "Length ratio": f"{ratios.mean():.2f}"}
    return pd.concat([table, pd.DataFrame([last])])


def designs(runs: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    table = by_method(runs, keys, text(runs.relative_bias) + " / " + text(runs.coverage))
    return table.assign(**{"Its length": text(runs.length[runs.method == "Robust"]).to_numpy()})


def optima(runs: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for held_out, own in runs.groupby("held_out"):
        found, cost = (own[own.parameter == name].groupby("method") for name in ("found", "cost"))
        hits, costs = found.coverage.sum(), cost.get_group("Search").bias
        rows.append(
            {
                "Panels": GROUPS[held_out],
                "Fits": len(costs),
                "Found by one start": f"{hits['One start']:.0f}",
                "Found by the search": f"{hits['Search']:.0f}",
                "Median cost": f"{costs.median():.1f}",
                "Ninth decile": f"{costs.quantile(0.9):.0f}",
            }
        )
    return pd.DataFrame(rows)


def factor_test(runs: pd.DataFrame) -> pd.DataFrame:
    """Give a row to each kind of panel, with the results at two true factors and at none."""
    keys = ["method", "family", "N", "T", "rho"]
    two, none = (runs[runs.factors == count].set_index(keys) for count in (2, 0))
    shares = {
        "0 true: right": none.coverage,
        "2 true: right": two.coverage,
        "too many": two.lower_miss,
        "too few": two.upper_miss,
    }
    table = pd.DataFrame({name: percent(own) for name, own in shares.items()}).reset_index()
    return table.sort_values("method", ascending=False, kind="stable")


def diagnosis(runs: pd.DataFrame) -> pd.DataFrame:
    shares = runs.assign(share=percent(runs.coverage)).set_index(["method", "family"])
    sound, spoiled = (shares.share[(shares.fault == "none") == own] for own in (True, False))
    cells = (sound + (" / " + spoiled).reindex(sound.index, fill_value="")).unstack()
    table = cells.reindex(list(FAULTS)).fillna("").assign(fault=pd.Series(FAULTS))
    return table.rename_axis("check").reset_index()


def tables(runs: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    placebos, dependent = pd.concat([runs["baselines"], runs["placebo"]]), runs["dependent"]
    weak, chosen = runs["weak"], runs["chosen"]
    slopes = dependent[dependent.parameter == "x"]
    # Partial effects reuse the slopes' refits, so only the slopes record the warning.
    warned = percent(slopes.warned[slopes.method == "Robust"]).to_numpy()
    return {
        "placebo": placebo(placebos, held_out=False),
        "placebo-held-out": placebo(placebos, held_out=True),
        "dependent": designs(slopes, ["design"]).assign(**{"It warned": warned}),
        "dependent-effects": designs(dependent[dependent.parameter == "APE x"], ["design"]),
        "extended": designs(runs["extended"], ["design", "parameter"]),
        "chosen": by_method(
            chosen, ["design"], text(chosen.coverage) + " / " + text(chosen.length)
        ),
        "weak": by_method(
            weak,
            ["strength"],
            text(weak.bias) + " / " + text(weak.coverage) + " / " + text(weak.length),
        ),
        "optima": optima(runs["optima"]),
        "test": factor_test(runs["test"]),
        "diagnosis": diagnosis(runs["diagnosis"]),
    }
