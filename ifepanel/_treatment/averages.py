"""Average the gaps between the outcome and its counterfactual, and describe the result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ifepanel._arrays import Array
from ifepanel._messages import NOT_CONVERGED, Caution, warn_not_converged
from ifepanel._records.estimates import Estimate
from ifepanel._results.describe import about_the_rows
from ifepanel._simulation.parallel import Workers
from ifepanel._treatment import describe
from ifepanel._treatment.inference import estimate_uncertainty
from ifepanel._treatment.records import Analysis, Averages, Contrast, Target
from ifepanel._treatment.uncertainty import Uncertainty


def contrast_of(analysis: Analysis, target: Target, hidden: Array | None = None) -> Contrast:
    """Impute a target's rows, and keep those that can be; raise ValueError if no fit exists."""
    hidden = analysis.schedule.hidden(target.hidden_from) if hidden is None else hidden
    fit = analysis.fit_hiding(hidden)
    return restricted(
        analysis,
        Contrast(hidden, fit, target.rows, target.numbers, 1.0 * target.rows),
        ~np.isnan(fit.mean[target.rows]),
    )


def restricted(analysis: Analysis, contrast: Contrast, kept: Array) -> Contrast:
    """Keep some of a contrast's rows, and give them their shares."""
    rows = contrast.rows[kept]
    numbers = contrast.numbers[kept]
    weights = analysis.sample.panel.weights
    weights = np.ones(len(rows)) if weights is None else weights[rows]
    shares = weights / np.bincount(numbers, weights)[numbers]
    return replace(contrast, rows=rows, numbers=numbers, shares=shares)


def mean_gaps(analysis: Analysis, contrast: Contrast, count: int) -> Array:
    """Return each estimate's weighted mean gap, or NaN if the contrast has no row of it."""
    gaps = analysis.sample.panel.y[contrast.rows] - contrast.fit.mean[contrast.rows]
    means = np.bincount(contrast.numbers, contrast.shares * gaps, count)
    return np.where(np.bincount(contrast.numbers, minlength=count) > 0, means, np.nan)


def _counts(analysis: Analysis, contrasts: list[Contrast], count: int) -> dict[str, Array]:
    panel = analysis.sample.panel
    rows, numbers, shares = (
        np.concatenate([getattr(c, name) for c in contrasts])
        for name in ("rows", "numbers", "shares")
    )
    entities, clusters = (
        np.bincount(np.unique(codes[rows] * count + numbers) % count)
        for codes in (panel.entity, analysis.inference.clusters)
    )
    observed = np.bincount(numbers, shares * panel.y[rows])
    return {
        "rows": np.bincount(numbers),
        "entities": entities,
        "clusters": clusters,
        "observed": observed,
    }


def assembled(
    analysis: Analysis,
    kind: str,
    names: list[Any],
    values: Array,
    uncertainty: Uncertainty,
    converged: bool,
    targets: list[Target] | None = None,
) -> Averages:
    """Describe some estimates. Those without ``targets`` are coefficients, and not effects."""
    cautions = [] if converged else [NOT_CONVERGED]
    rows = describe.treated_rows(analysis, targets)
    notes = describe.notes(analysis, rows) if targets else about_the_rows(analysis.sample)
    estimate = Estimate(
        names=names,
        uncorrected=values,
        bias=np.zeros(len(values)),
        cov=uncertainty.cov,
        converged=converged,
        df=float(uncertainty.figures["df"].min()),
        facts=describe.facts(analysis, rows),
        notes=notes + uncertainty.notes,
        cautions=cautions + describe.cautions(analysis) + uncertainty.cautions,
    )
    sample = analysis.sample
    return Averages(
        estimate=estimate,
        by=None,
        figures=uncertainty.figures,
        placebos=uncertainty.placebos,
        kind=kind,
        methods=list(uncertainty.methods),
        outcome=sample.scaled_outcome_name,
        family=sample.family,
        nobs=sample.counts.used,
        targets=targets,
    )


def average(
    analysis: Analysis,
    kind: str,
    imputed: list[tuple[float, Contrast]],
    labels: list[Any],
    workers: Workers,
    **figures: Array,
) -> Averages:
    """Estimate the averages with these ``labels`` and ``figures``, less those that have no row.

    Each contrast comes with the event time from which its fit hides the rows.
    """
    if not (imputed := [(first, contrast) for first, contrast in imputed if len(contrast.rows)]):
        raise ValueError(
            "None of these rows can be imputed: their entities have too few untreated periods, "
            "or their periods no controls. Choose other periods, or use fewer factors."
        )
    kept = np.unique(np.concatenate([contrast.numbers for _, contrast in imputed]))
    contrasts = [replace(c, numbers=np.searchsorted(kept, c.numbers)) for _, c in imputed]
    names = [labels[j] for j in kept]
    values = np.fmax.reduce([mean_gaps(analysis, contrast, len(kept)) for contrast in contrasts])
    if not (converged := all(contrast.fit.converged for contrast in contrasts)):
        remedy = (
            "Use fewer fixed effects."
            if analysis.tuning
            else "Use factors(robust), or fewer factors."
        )
        warn_not_converged(
            "A fit of the untreated rows did not converge, so its numbers are not estimates. "
            f"{remedy}"
        )
    uncertainty = estimate_uncertainty(analysis, contrasts, names, workers)
    uncertainty.figures |= _counts(analysis, contrasts, len(kept))
    uncertainty.figures |= {name: figure[kept] for name, figure in figures.items()}
    targets = [
        Target(c.rows, c.numbers, first) for (first, _), c in zip(imputed, contrasts, strict=True)
    ]
    return assembled(analysis, kind, names, values, uncertainty, converged, targets)


def annotated(
    averages: Averages, notes: Sequence[str] = (), cautions: Sequence[Caution] = ()
) -> Averages:
    estimate = averages.estimate
    estimate = replace(
        estimate, notes=[*estimate.notes, *notes], cautions=[*estimate.cautions, *cautions]
    )
    return replace(averages, estimate=estimate)
