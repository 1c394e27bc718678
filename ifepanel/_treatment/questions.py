"""The averages that can be asked for, apart from the event study."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._arrays import Array, is_nested
from ifepanel._inference.covariance.options import values_in_rows
from ifepanel._inference.derived import derive
from ifepanel._input.data.columns import has
from ifepanel._input.data.ids import encode
from ifepanel._messages import Caution, issue_caution, listed
from ifepanel._simulation.parallel import Workers
from ifepanel._treatment.averages import annotated, assembled, average, contrast_of
from ifepanel._treatment.contributions import describe_weights, implied_weights
from ifepanel._treatment.inference import covariate_uncertainty
from ifepanel._treatment.records import Analysis, Averages, Contrast, Target
from ifepanel._treatment.schedule import ever

MOST_GROUPS = 2000


def treated_contrast(analysis: Analysis, numbers: Array) -> tuple[float, Contrast]:
    """Average the treated rows by their numbers, less those whose number is negative."""
    rows = np.flatnonzero(analysis.schedule.treated & (numbers >= 0))
    return np.inf, contrast_of(analysis, Target(rows, numbers[rows]))


def undated_caution(analysis: Analysis) -> list[Caution]:
    """Report the treated rows that have no event time or cohort; refuse if none has."""
    schedule, sample = analysis.schedule, analysis.sample
    imputed = schedule.treated & ~np.isnan(analysis.fit.mean)
    if not (undated := imputed & (schedule.onset < 0)).any():
        return []
    reason = (
        "the data do not show when their treatment began, since the entity is not observed in the "
        "period before its first treated row. Give each entity's first treated period as onset=; "
        "one that precedes the data also needs evenly spaced periods."
    )
    if undated.sum() == imputed.sum():
        raise ValueError(f"The treated rows have no event times or cohorts: {reason}")
    entities = sample.entities.labels[ever(sample.panel.entity, undated)]
    message = (
        f"{undated.sum():,} treated rows are left out here, of {sample.entities.name} "
        f"{listed(entities)}: {reason}"
    )
    return [Caution("unknown onset", message, "note")]


def overall(analysis: Analysis, workers: Workers) -> Averages:
    everywhere = np.zeros(len(analysis.schedule.treated), dtype=int)
    averages = average(analysis, "att", [treated_contrast(analysis, everywhere)], ["ATT"], workers)
    notes = describe_weights(*implied_weights(analysis, averages))
    schedule = analysis.schedule
    if notes and len(np.unique(schedule.onset[schedule.treated & (schedule.onset >= 0)])) > 1:
        notes[0] += (
            " With staggered adoption these weights need not sum to one, since a period can "
            'precede one onset and follow another; by("cohort") gives those of each cohort.'
        )
    return annotated(averages, notes)


def covariates(analysis: Analysis) -> Averages:
    if not (names := analysis.sample.design.names):
        raise ValueError("The formula has no regressors, so there are no coefficients to report.")
    uncertainty = covariate_uncertainty(analysis)
    return assembled(
        analysis,
        "covariates",
        names,
        analysis.fit.coefficients,
        uncertainty,
        analysis.fit.converged,
    )


def derived(averages: Averages, functions: Mapping[str, Callable[[pd.Series], float]]) -> Averages:
    """Apply the delta method. A function inherits its estimates' warnings and least df."""
    estimate, gradients = derive(averages.estimate, functions)
    enters, df = gradients != 0, averages.figures["df"]
    figures = {
        "df": np.where(enters, df, df.max()).min(axis=1),
        "warned": (enters & averages.warned).any(axis=1),
    }
    return replace(
        averages,
        estimate=estimate,
        kind="derived",
        figures=figures,
        methods=[averages.methods[j] for j in np.abs(gradients).argmax(axis=1)],
        by=None,
        placebos=None,
    )


def _variable_groups(
    analysis: Analysis, source: pd.DataFrame | None, what: Any
) -> tuple[Array, list[Any]]:
    """Return the codes and labels of a variable, or of a combination such as "sex^region"."""
    sample, treated = analysis.sample, analysis.schedule.treated
    parts = [what]
    if isinstance(what, str) and not (
        what in sample.rows.data or (source is not None and has(source, what))
    ):
        parts = [part.strip() for part in what.split("^")]
    try:
        columns = [values_in_rows(sample, source, part, "grouping variable") for part in parts]
    except ValueError as error:
        if not isinstance(what, str):
            raise
        built_in = "The built-in groupings 'event', 'cohort', 'time' and 'entity' stand alone."
        raise ValueError(f"{error} {built_in}") from None
    codes, labels = zip(*map(encode, columns), strict=True)
    is_known = np.min(codes, axis=0) >= 0
    if lacking := np.count_nonzero(treated & ~is_known):
        name = repr(what) if isinstance(what, str) else "The grouping variable"
        raise ValueError(f"{name} is missing in {lacking:,} treated rows. Fill it in.")
    if len(parts) == 1:
        return codes[0], labels[0].tolist()
    levels, of_known = np.unique(np.transpose(codes)[is_known], axis=0, return_inverse=True)
    joint = np.full(len(treated), -1)
    joint[is_known] = of_known.ravel()
    return joint, [
        "^".join(str(known[code]) for known, code in zip(labels, level, strict=True))
        for level in levels
    ]


def shadowed_column(
    analysis: Analysis, source: pd.DataFrame | None, name: str, codes: Array
) -> list[Caution]:
    """Warn if the data have a column named like a built-in grouping, which groups otherwise."""
    if source is None or name not in source.columns:
        return []
    rows = analysis.schedule.treated & (codes >= 0)
    column = encode(values_in_rows(analysis.sample, source, source[name]))[0][rows] + 1
    if not rows.any() or (is_nested(column, codes[rows]) and is_nested(codes[rows], column)):
        return []
    message = (
        f"by({name!r}) uses the built-in grouping of that name, and not the data's column "
        f"{name!r}. For that column, pass its values, as in by(data[{name!r}])."
    )
    return [issue_caution("ambiguous name", message, "note")]


def _numbered_within_clusters(analysis: Analysis, codes: Array) -> Array:
    """Number areas within each cluster, so that a donor's areas can stand for a treated one's."""
    clusters, entity = analysis.inference.clusters, analysis.sample.panel.entity
    if not is_nested(codes + 1, clusters) or is_nested(codes + 1, entity):
        return codes
    return pd.Series(codes).groupby(clusters).rank(method="dense").to_numpy(int) - 1


def by_group(
    analysis: Analysis, source: pd.DataFrame | None, what: Any, workers: Workers
) -> Averages:
    sample, schedule, cautions = analysis.sample, analysis.schedule, []
    name = what if isinstance(what, str) else str(getattr(what, "name", None) or "group")
    if isinstance(what, str) and what == "cohort":
        cohorts = (
            sample.require_calendar("IFETreatment").labels
            if schedule.cohorts is None
            else schedule.cohorts
        )
        codes, labels = schedule.onset, cohorts.tolist()
        cautions = undated_caution(analysis) + shadowed_column(analysis, source, what, codes)
    elif isinstance(what, str) and what in ("entity", "time"):
        side = sample.entities if what == "entity" else sample.periods
        codes = getattr(sample.panel, what)
        labels = side.labels.tolist()
        name = side.name
        cautions = shadowed_column(analysis, source, what, codes)
    else:
        codes, labels = _variable_groups(analysis, source, what)
        texts = pd.Index(map(str, labels))
        if len(repeated := texts[texts.duplicated()]):
            raise ValueError(
                f"Several groups of {name!r} would have the label {repeated[0]!r}. Give the "
                "variable's values one type, and keep '^' out of them."
            )
    if (count := len(np.unique(codes[schedule.treated]))) > MOST_GROUPS:
        raise ValueError(
            f"{name!r} has {count:,} values among the treated rows, and at most {MOST_GROUPS:,} "
            "can be tabulated. Merge them, or average .effects yourself."
        )
    first, contrast = treated_contrast(analysis, codes)
    contrast = replace(contrast, grouping=_numbered_within_clusters(analysis, codes))
    averages = average(analysis, "group", [(first, contrast)], labels, workers)
    return replace(annotated(averages, cautions=cautions), by=name)
