"""Refuse a formula that cannot describe the untreated outcome."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ifepanel._arrays import Array
from ifepanel._input.data.columns import is_numeric
from ifepanel._input.sample import Sample
from ifepanel._messages import listed
from ifepanel._optimize.identification import find_dependencies, refusal
from ifepanel._panel import earlier_rows
from ifepanel._treatment.schedule import Schedule


def _named_after_the_treatment(sample: Sample, treatment: str) -> list[str]:
    lags = {lag.name: lag.source.variables for lag in sample.lags}

    def uses_it(variables: list[str]) -> bool:
        return any(name == treatment or uses_it(lags.get(name, [])) for name in variables)

    terms = [
        factor.expression for factor in sample.design.factors.values()
    ] + sample.offsets_and_slope_variables
    names = [term.name for term in terms if uses_it(term.variables)]
    return names + [effect.name for effect in sample.effects if treatment in effect.groups]


def _shifts_of_the_treatment(sample: Sample, treated: Array) -> list[str]:
    """Name the two-valued variables or offset that equal the treatment up to 3 periods away."""
    panel, shifted_copies = sample.panel, []
    times = sample.require_calendar("IFETreatment").periods[panel.time]
    columns = {name: sample.rows.data[name] for name in sample.design.variables}
    for name, column in {**columns, "offset": pd.Series(panel.offset)}.items():
        is_first = (column == column.iloc[0]).to_numpy()
        if not is_numeric(column) or is_first.all() or column[~is_first].nunique() > 1:
            continue
        for k in (-3, -2, -1, 1, 2, 3):
            source = earlier_rows(panel.entity, times, k)
            shifted = treated[source[source >= 0]]
            values = is_first[source >= 0]
            if shifted.any() and not shifted.all() and len(set(shifted == values)) == 1:
                shifted_copies.append(name)
                break
    return shifted_copies


def _switched_by_the_treatment(sample: Sample, treated: Array) -> list[str]:
    """Name the regressors, or the offset, that are zero exactly where the treatment is 0 or 1."""
    if treated.sum() < 3:  # a zero in so few rows can be chance
        return []
    names = [*sample.design.names, "offset"]
    columns = [*sample.panel.x.T, sample.panel.offset]
    return [
        name
        for name, column in zip(names, columns, strict=True)
        if np.ptp(1 * ((column == 0) == treated)) == 0
    ]


def check_specification(sample: Sample, schedule: Schedule, *, has_column: bool) -> None:
    """``has_column`` says whether the schedule's name is that of a 0/1 treatment."""
    if sample.structure.n_factors in ("test", "auto"):
        raise ValueError(
            f"factors({sample.structure.n_factors}) does not apply to treatment effects. Write "
            "factors(robust), or a number."
        )
    if sample.feedback:
        raise ValueError(
            f"{listed(rule.variable for rule in sample.feedback)} is a lagged outcome, or is made "
            "of the outcome. The treatment changes it, so it cannot help to impute the "
            "untreated outcome. Remove it: factors(robust) already favours recent periods."
        )
    rule = (
        "The formula models the untreated rows, so it must leave out the treatment "
        f"{schedule.name!r}"
    )
    derived_terms = _named_after_the_treatment(sample, schedule.name) if has_column else []
    derived_terms = (
        derived_terms
        or _shifts_of_the_treatment(sample, schedule.treated)
        or _switched_by_the_treatment(sample, schedule.treated)
    )
    if derived_terms:
        raise ValueError(
            f"{rule} and any term that is derived from it. Remove {listed(derived_terms)}. To "
            "allow for anticipation or carry-over, count those periods as treated, or drop them "
            "with subset=."
        )
    untreated = sample.panel.subset(~schedule.treated)
    # A level's column can lack untreated rows, as a late year's does. Its rows are not imputed.
    by_level = {j for block in sample.design.blocks if block.contrasts for j in block.columns}
    order = np.argsort([j in by_level for j in range(untreated.x.shape[1])], kind="stable")
    if refused := [d for d in find_dependencies(untreated, order) if d.column not in by_level]:
        error = refusal(untreated, refused, sample.design.names)
        raise ValueError(f"{rule} and any term that only the treated rows identify. {error}")
