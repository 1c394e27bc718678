"""The manual's tables on the recommended workflow, treatment effects and the other checks."""

from __future__ import annotations

import dynamic_evidence
import pandas as pd
from calibrated import CALIBRATED
from checks import FAULTS
from dependent import BOUNDED, DEPENDENT
from formats import by_method, failures, percent, text
from panels import PANELS

CLUSTERED = "Analytical, clustered"
GROUPS = {False: "Used in tuning", True: "Held out"}


def placebo(runs: pd.DataFrame, held_out: bool) -> pd.DataFrame:
    runs = runs[runs.held_out == held_out]
    table = by_method(runs, ["panel"], text(1 - runs.coverage))
    lengths = runs.pivot(index="panel", columns="method", values="median_length")
    ratios = (lengths.Recommended / lengths[CLUSTERED])[table.panel]
    table["Length ratio"] = ratios.map("{:.2f}".format).to_numpy()
    means = text(1 - runs.groupby("method").coverage.mean())
    last = {"panel": "**Mean**", **means, "Length ratio": f"{ratios.mean():.2f}"}
    return pd.concat([table, pd.DataFrame([last])])


def designs(runs: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    table = by_method(runs, keys, text(runs.relative_bias) + " / " + text(runs.coverage))
    return table.assign(**{"Its length": text(runs.length[runs.method == "Robust"]).to_numpy()})


def recommended(runs: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    rows = runs.set_index(["parameter", "method", "design"]).sort_index()
    chosen, at_truth, number = (
        rows.loc[key].loc[names]
        for key in (("x", "Recommended"), ("x", "True number"), ("count", "Recommended"))
    )
    designs = DEPENDENT | BOUNDED | CALIBRATED
    ratio = chosen.median_length / at_truth.median_length
    truth = pd.Series([designs[name].n_factors for name in names], names)
    table = {
        "Family": pd.Series([designs[name].family for name in names], names),
        "True number": truth,
        "Mean chosen": (truth + number.bias).map("{:.1f}".format),
        "Coverage": text(chosen.coverage) + failures(chosen.failed),
        "Length ratio": ratio.map("{:.2f}".format),
        "Warned": percent(chosen.warned),
    }
    last = {
        "design": "**Mean**",
        "Coverage": f"{chosen.coverage.mean():.3f}",
        "Length ratio": f"{ratio.mean():.2f}",
    }
    return pd.concat(
        [pd.DataFrame(table).rename_axis("design").reset_index().astype(str), pd.DataFrame([last])]
    ).fillna("")


def synthetic_did(runs: pd.DataFrame) -> pd.DataFrame:
    recommended = runs[runs.method == "Recommended"]
    ratios = recommended.rmse / runs.rmse[runs.method == "Synthetic DID"].to_numpy()
    runs = runs[runs.method != "Bounds"]
    table = by_method(runs, ["panel"], text(runs.rmse))
    table["Ratio to synthetic DID"] = ratios.map("{:.2f}".format).to_numpy()
    return table.assign(Coverage=text(recommended.coverage).to_numpy())


def bounds(runs: pd.DataFrame) -> pd.DataFrame:
    plain, widened = (
        runs[runs.method == method].set_index("panel") for method in ("Recommended", "Bounds")
    )
    table = {
        "Plain interval": text(plain.coverage),
        "Bounds": text(widened.coverage),
        "Length ratio": (widened.length / plain.length).map("{:.2f}".format),
    }
    return pd.DataFrame(table).reset_index()


def _rejections_by_grouping(tested: pd.DataFrame) -> pd.DataFrame:
    """Pool the panels, and give the worst one's rate in brackets."""
    counted = tested.assign(rejections=tested.rejected * tested.replications)
    groups = counted.groupby(["method", "treated", "parameter"], sort=False)
    pooled = groups.rejections.sum() / groups.replications.sum()
    cells = text(pooled, groups.rejected.max()).unstack()
    rows = tested.drop_duplicates(["method", "treated"]).sort_values("method", kind="stable")
    cells = cells.reindex(rows.set_index(["method", "treated"]).index)
    return cells.reindex(columns=["event", "time", "cohort", "entity"]).fillna("").reset_index()


def policies(runs: pd.DataFrame) -> dict[str, pd.DataFrame]:
    runs = runs.assign(treated=runs.treated.astype(str), rejected=1 - runs.coverage)
    tested = runs[runs.method != "Linear"]
    overall = tested[tested.parameter == "ATT"].assign(
        **{"held out": runs.held_out.map({False: "no", True: "yes"})}
    )
    ten = runs[(runs.treated == "10") & (runs.parameter == "ATT")]
    rmse = ten.pivot(index="panel", columns="method", values="rmse").reindex(ten.panel.unique())
    ratios = rmse.rdiv(rmse.Recommended, axis=0)[["Two-way", "Linear"]]
    ratios = ratios.apply(lambda column: column.map("{:.2f}".format)).replace("nan", "")
    return {
        "policies": by_method(overall, ["panel", "held out", "treated"], text(overall.rejected)),
        "policies-by-grouping": _rejections_by_grouping(tested[tested.parameter != "ATT"]),
        "policies-accuracy": ratios.add_prefix("Over ").reset_index(),
    }


def oracle(runs: pd.DataFrame) -> pd.DataFrame:
    """Give a row to each kind of estimate. A figure's mean is its ``bias`` from zero."""
    runs = runs[runs.parameter != "raised"]
    runs = pd.concat([runs, runs.assign(method="**All**")]).assign(
        total=lambda rows: rows.bias * rows.replications
    )
    sums = runs.groupby(["method", "parameter"])[["total", "replications"]].sum()
    means = (sums.total / sums.replications).unstack()
    table = {
        "Estimates": sums.replications.unstack().warned.astype(int),
        "Mean ratio": means.ratio.map("{:.2f}".format),
        "Within 0.8 to 1.5": means["ratio is accepted"].map("{:.1%}".format),
        "Rejected": means.rejected.map("{:.1%}".format),
        "Warned": percent(means.warned),
        "Warned with 20 controls": means["warned with many controls"].map("{:.1%}".format),
    }
    order = sorted(means.index, key=lambda kind: (kind == "**All**", kind))
    return pd.DataFrame(table).reindex(order).rename_axis("Kind").reset_index()


def optima(runs: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for held_out, fits in runs.groupby("held_out"):
        found, cost = (fits[fits.parameter == name].groupby("method") for name in ("found", "cost"))
        hits = found.coverage.sum()
        costs = cost.get_group("Search").bias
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
    table = pd.DataFrame({name: percent(share) for name, share in shares.items()}).reset_index()
    return table.sort_values("method", ascending=False, kind="stable")


def diagnosis(runs: pd.DataFrame) -> pd.DataFrame:
    shares = runs.assign(share=percent(runs.coverage)).set_index(["method", "family"])
    sound, spoiled = (
        shares.share[(shares.fault == "none") == is_sound] for is_sound in (True, False)
    )
    cells = (sound + (" / " + spoiled).reindex(sound.index, fill_value="")).unstack()
    table = cells.reindex(list(FAULTS)).fillna("").assign(fault=pd.Series(FAULTS))
    return table.rename_axis("check").reset_index()


def _span(ratios: pd.Series) -> str:
    low, high = f"{ratios.min():.2f}", f"{ratios.max():.2f}"
    return low if low == high else f"{low} to {high}"


def constants(runs: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Compare each variant with the default, over a group's designs and coefficients."""
    made = {}
    for group, of_group in runs.groupby("group"):
        is_share = of_group.parameter == "differs"
        changed = of_group[is_share].groupby("method").bias.mean()
        variants = of_group[~is_share].set_index(["design", "parameter"])
        default = variants[variants.method == "default"]
        rows = [
            {
                "Variant": str(method).split(".", 1)[-1] + failures(variant.failed).max(),
                "Coverage": f"{variant.coverage.mean():.3f}",
                "Worst": f"{variant.coverage.min():.3f}",
                "Length": _span(variant.median_length / default.median_length),
                "RMSE": _span(variant.rmse / default.rmse),
                "Changed": f"{changed.get(method, 0):.1%}",
            }
            for method, variant in variants.groupby("method", sort=False)
        ]
        made[f"constants-{group}"] = pd.DataFrame(rows)
    return made


def tables(runs: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    placebos = pd.concat([runs["baselines"], runs["placebo"]], ignore_index=True)
    dependent, extended = (
        pd.concat([runs[f"{name}-baselines"], runs[name]], ignore_index=True)
        for name in ("dependent", "extended")
    )
    weak, persistent, long_run = runs["weak"], runs["persistent-binary"], runs["long-run"]
    calibrated = {
        held: [name for name, design in CALIBRATED.items() if PANELS[design.panel].held_out == held]
        for held in GROUPS
    }
    coefficients = dependent[dependent.parameter == "x"]
    # Partial effects reuse the coefficients' refits, so only those record the warning.
    warned = percent(coefficients.warned[coefficients.method == "Robust"]).to_numpy()
    return {
        "placebo": placebo(placebos, held_out=False),
        "placebo-held-out": placebo(placebos, held_out=True),
        "dependent": designs(coefficients, ["design"]).assign(**{"It warned": warned}),
        "dependent-effects": designs(dependent[dependent.parameter == "APE x"], ["design"]),
        "extended": designs(extended, ["design", "parameter"]),
        "recommended": recommended(runs["recommended"], [*DEPENDENT, *BOUNDED]),
        "calibrated": recommended(runs["recommended"], calibrated[False]),
        "calibrated-held-out": recommended(runs["recommended"], calibrated[True]),
        "persistent-binary": by_method(persistent, ["panel"], text(1 - persistent.coverage)),
        "long-run": by_method(
            long_run, ["design"], text(long_run.relative_bias) + " / " + text(long_run.coverage)
        ),
        "synthetic-did": synthetic_did(runs["synthetic-did"]),
        "bounds": bounds(runs["synthetic-did"]),
        "oracle": oracle(runs["oracle"]),
        **policies(pd.concat([runs["policies"], runs["factor-policies"]], ignore_index=True)),
        "weak": by_method(
            weak,
            ["strength"],
            text(weak.bias) + " / " + text(weak.coverage) + " / " + text(weak.length),
        ),
        **dynamic_evidence.tables(runs["dynamic"]),
        **constants(runs["constants"]),
        "optima": optima(runs["optima"]),
        "test": factor_test(runs["test"]),
        "diagnosis": diagnosis(runs["diagnosis"]),
    }
