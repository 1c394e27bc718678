"""Say whose effect is averaged, and how it was imputed."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ifepanel._arrays import Array
from ifepanel._messages import Caution, counted, listed
from ifepanel._results.describe import about_the_rows
from ifepanel._treatment.cross_validation import identified_loadings
from ifepanel._treatment.identification import at_limits
from ifepanel._treatment.records import Analysis, Target
from ifepanel._treatment.schedule import ever


def not_imputed(analysis: Analysis) -> dict[str, int]:
    """Count the treated rows that have no counterfactual, each under its first reason."""
    panel, treated = analysis.sample.panel, analysis.schedule.treated
    unimputed = treated & np.isnan(analysis.fit.mean)
    rank = analysis.estimator.needed_rank
    controls = ~ever(panel.entity, treated)[panel.entity] if analysis.two_stages else ~treated
    untreated_periods = np.bincount(panel.entity, ~treated)[panel.entity]
    period_controls = np.bincount(panel.time, controls)[panel.time]
    trends = sum(len(effect.columns) for effect in panel.absorbed if effect.side == "entity")
    reasons = {
        "always treated": untreated_periods == 0,
        "no control in the period": period_controls == 0,
        "too few untreated periods": untreated_periods < rank + panel.entity_effects + trends,
        "too few controls in the period": period_controls < rank + panel.time_effects,
        "not identified by the untreated rows": unimputed,
    }
    first = np.argmax(list(reasons.values()), axis=0)[unimputed]
    return {
        reason: int((first == k).sum()) for k, reason in enumerate(reasons) if (first == k).any()
    }


def _not_imputed_note(analysis: Analysis) -> list[Caution]:
    panel = analysis.sample.panel
    treated = analysis.schedule.treated
    lost = not_imputed(analysis)
    if not lost:
        return []
    entities = analysis.sample.entities.labels[
        ever(panel.entity, treated & np.isnan(analysis.fit.mean))
    ]
    reasons = "; ".join(f"{reason}: {count:,}" for reason, count in lost.items())
    message = (
        f"{sum(lost.values()):,} of {treated.sum():,} treated rows cannot be imputed "
        f"({reasons}), in {analysis.sample.entities.name} {listed(entities)}. The effect is that "
        "on the other treated rows."
    )
    return [Caution("not imputed", message, "note")]


def _fitted_factors(analysis: Analysis) -> int:
    return max(fit.theta.active().rank for fit in analysis.fit.fits)


def _loadings_note(analysis: Analysis) -> list[Caution]:
    room = identified_loadings(analysis.sample.panel, analysis.schedule.treated)
    if not analysis.tuning or room >= max(_fitted_factors(analysis), 1):
        return []
    if room:
        message = (
            f"The treated entities' untreated periods identify at most {counted(room, 'loading')}, "
            "so no more factors are reported. Their loadings on any further factors are determined "
            "by the penalty, and not by the data."
        )
    else:
        message = (
            "No treated entity has enough untreated periods to identify a loading, so no factors "
            "are fitted. The estimate rests on parallel trends."
        )
    return [Caution("unidentified loadings", message, "note")]


def cautions(analysis: Analysis) -> list[Caution]:
    return _not_imputed_note(analysis) + _loadings_note(analysis)


def treated_rows(analysis: Analysis, targets: Sequence[Target] | None) -> Array:
    """Mask the treated rows that some targets average, or else all the imputed ones."""
    imputed = analysis.schedule.treated & ~np.isnan(analysis.fit.mean)
    averaged = np.zeros(len(imputed), dtype=bool)
    for target in targets or []:
        averaged[target.rows] = True
    return averaged & imputed if (averaged & imputed).any() else imputed


def facts(analysis: Analysis, rows: Array) -> dict[str, str]:
    sample, panel, fit = analysis.sample, analysis.sample.panel, analysis.fit
    rank = min(_fitted_factors(analysis), identified_loadings(panel, analysis.schedule.treated))
    always_shown = {
        "Family": sample.family_label,
        "Treatment": analysis.schedule.name,
        "Observations": f"{sample.counts.used}",
        "Entities (N)": f"{panel.n_entities}",
        "Periods (T)": f"{panel.n_periods}",
        "Treated entities": f"{ever(panel.entity, rows).sum()}",
        "Treated rows": f"{rows.sum()}",
        "Factors": f"{rank} (robust)" if analysis.tuning else f"{analysis.settings.rank}",
        "Additive effects": ", ".join(sample.effect_names) or "none",
    }
    optional = {"Weights": sample.weights, "Trials": sample.trials}
    if analysis.tuning is None and rank:
        optional["Penalty"] = f"{fit.fits[0].penalty:.4g}"
    if analysis.inference.method:
        optional["Clusters"] = f"{analysis.inference.clusters.max() + 1}"
    return always_shown | {name: text for name, text in optional.items() if text}


def _range(values: Sequence[float]) -> str:
    return f"{min(values):g}" if len(set(values)) == 1 else f"{min(values):g} to {max(values):g}"


def _method(analysis: Analysis) -> str:
    if analysis.tuning:
        best = analysis.tuning.best()
        decays, penalties, _ = zip(*best, strict=True)
        return (
            f"The counterfactual averages the best {len(best)} of "
            f"{len(analysis.tuning.candidates)} weighted fits. Chosen by cross-validation: "
            f"time-weight decay {_range(decays)}; nuclear-norm penalty {_range(penalties)} times "
            "the smallest one that removes all factors. This shrinks the factors, so selection on "
            "them leaves a bias that can exceed the standard error; see pretrend_test()."
        )
    source = "the untreated rows"
    if analysis.two_stages:
        source = "the never-treated entities, and each treated entity's untreated periods"
    text = f"The counterfactual comes from the model fitted to {source}."
    if not analysis.settings.rank:
        return f"{text} It assumes parallel trends."
    if analysis.fit.fits[0].penalty != analysis.settings.penalty:
        text += " Its effects diverge without a penalty, so a light one was added."
    return f"{text} It can depend much on the number of factors, which factors(robust) avoids."


def notes(analysis: Analysis, rows: Array) -> list[str]:
    sample, panel = analysis.sample, analysis.sample.panel
    weights = " and ".join(filter(None, [sample.weights, sample.trials]))
    units = sample.entities.name if panel.follows_entities else analysis.inference.cluster_name
    lines = [
        f"An effect is the mean difference between {sample.scaled_outcome_name} and "
        f"its counterfactual{f', weighted by {weights}' if weights else ''}. There are "
        f"{counted(int(rows.sum()), 'treated observation')}, in {units} "
        f"{listed(analysis.followed_labels[ever(analysis.followed_units, rows)])}.",
        _method(analysis),
        "Confidence intervals do not allow for selection on factors that are too weak, or too new, "
        f"to be fitted{'; see bounds()' if panel.follows_entities else ''}.",
    ]
    if certain := int(np.sum(rows & at_limits(panel, ~analysis.schedule.treated)[0])):
        lines.append(
            f"In {counted(certain, 'treated observation')}, a fixed effect predicts the untreated "
            "outcome perfectly. They are kept, with that outcome as their counterfactual."
        )
    if at_limits(panel, ~analysis.schedule.treated)[0].any():
        lines.append("Untreated observations that are predicted perfectly have no weight.")
    return lines + about_the_rows(sample)
