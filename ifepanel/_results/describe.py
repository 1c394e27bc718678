"""The text of a summary: what a fit used, and how to read its estimates."""

from __future__ import annotations

import numpy as np

from ifepanel._families import FAMILIES
from ifepanel._fitting.optima import other_optimum_caution
from ifepanel._input.sample import Sample
from ifepanel._messages import NOT_CONVERGED, Caution, listed
from ifepanel._records.estimates import Estimate
from ifepanel._records.fit import Fitted
from ifepanel._selection.comparison import sign_reversal


def title(fitted: Fitted, subject: str) -> str:
    family = comparison_facts(fitted, fitted.coefficients)["Family"]
    model = f"{family.capitalize()} panel model"
    if fitted.settings.rank:
        model = f"{family.capitalize()} model with interactive fixed effects"
    return model + (": average partial effects" if subject == "effect" else "")


def comparison_facts(fitted: Fitted, estimate: Estimate) -> dict[str, str]:
    sample, choice = fitted.sample, fitted.covariance
    rows = {
        "Outcome": sample.outcome.name,
        "Family": sample.family_label,
        "Observations": f"{sample.counts.used}",
        "Entities (N)": f"{len(sample.entities.labels)}",
        "Periods (T)": f"{len(sample.periods.labels)}",
        "Factors": f"{fitted.settings.rank}",
        "Additive effects": ", ".join(sample.effect_names) or "none",
        "Penalty": f"{fitted.settings.penalty:.4g}" if fitted.settings.rank else "none",
        "Correction": estimate.correction or "none",
        "Covariance": "bootstrap" if estimate.reflection else choice.description,
    }
    if choice.is_clustered and not estimate.reflection:
        rows["Clusters"] = f"{choice.n_clusters}"
    if sample.weights:
        rows["Weights"] = sample.weights
    if sample.trials:
        rows["Trials"] = sample.trials
    if estimate.reflection:
        rows["Interval"] = estimate.reflection.transform
    rows |= estimate.facts
    return rows if estimate.converged else {**rows, "Converged": "NO"}


def facts(fitted: Fitted, estimate: Estimate) -> dict[str, str]:
    sample = fitted.sample
    rows = comparison_facts(fitted, estimate)
    del rows["Family"]  # it is in the title
    rows = {
        "Dep. Variable": rows.pop("Outcome"),
        **rows,
        "Method": fitted.settings.method,
        "Converged": "True" if estimate.converged else "False",
        "Dropped rows": f"{sample.counts.dropped}",
    }
    for kind, dimension in (("entities", sample.entities), ("periods", sample.periods)):
        rows[f"Never-varying {kind}"] = f"{len(dimension.constant) + len(dimension.separated)}"
    if fitted.selection:
        rows["Factors"] += f" ({sample.structure.n_factors})"
    if fitted.optima:
        rows["Starts (optima)"] = f"{fitted.optima.runs.sum()} ({fitted.optima.converged.sum()})"
    if estimate.bandwidth:
        rows["Bandwidth"] = f"{estimate.bandwidth}"
    if estimate.reflection and estimate.plan:
        rows["Draws"] = f"{estimate.plan.reps} ({estimate.n_failed} failed)"
        if estimate.plan.draw_penalty:
            rows["Draw penalty"] = f"{estimate.plan.draw_penalty:.4g}"
    return rows


def _bias_notes(fitted: Fitted, estimate: Estimate) -> list[str]:
    sample, choice = fitted.sample, fitted.covariance
    if estimate.reflection:
        note = (
            "Standard errors are the standard deviations of the parametric bootstrap draws. "
            f"Confidence intervals and p-values are from the {estimate.reflection.transform} "
            "bootstrap interval. All assume independent outcomes, unlike those of "
            'bias_corrected("robust").'
        )
        if choice.kind != "nonrobust":
            note += f" They are not {choice.description}."
        return [note]
    if estimate.correction in ("analytical", "jackknife") and not choice.n_clusters:
        return [
            'Standard errors assume independent outcomes, unlike those of bias_corrected("robust").'
        ]
    if (
        estimate.correction
        or not estimate.names
        or not (fitted.settings.rank or sample.effect_names)
    ):
        return []
    # Strictly exogenous regressors and additive effects leave linear and Poisson models unbiased.
    may_be_unbiased = not FAMILIES[sample.family].bounded and not sample.dynamic
    verb = "may be" if may_be_unbiased else "are"
    sentences = [f"Estimates are uncorrected, and {verb} subject to incidental-parameter bias."]
    if not choice.n_clusters:
        sentences.append("Standard errors assume independent outcomes.")
    sentences.append(
        'For corrected estimates use bias_corrected("robust"), or ape(correction="robust") for '
        "partial effects."
    )
    return [" ".join(sentences)]


def about_the_rows(sample: Sample) -> list[str]:
    counts, lines = sample.counts, []
    reasons = {
        "with missing values": counts.missing,
        "without a lagged value": counts.without_lag,
        "with a zero weight": counts.zero_weight,
        "predicted perfectly (separated) by the additive effects": counts.separated,
    }
    if dropped := [f"{count} {reason}" for reason, count in reasons.items() if count]:
        lines.append(f"Observations left out of the fit: {', '.join(dropped)}.")
    for dimension in (sample.entities, sample.periods):
        if len(dimension.separated):
            lines.append(
                f"The fixed effects predict the outcome of {dimension.name} "
                f"{listed(dimension.separated)} perfectly."
            )
        # In repeated cross sections each entity is observed once, and cannot vary.
        if len(dimension.constant) and counts.used > len(dimension.labels):
            lines.append(
                f"The outcome never varies in {dimension.name} {listed(dimension.constant)}; "
                "those observations are kept."
            )
    if sample.design.dropped:
        lines.append(f"Dummies dropped as redundant: {listed(sample.design.dropped)}.")
    return lines


def _underlying_coefficients(fitted: Fitted, estimate: Estimate) -> Estimate:
    """Return the coefficients from which partial effects or derived estimates come."""
    if (
        np.array_equal(estimate.uncorrected, fitted.coefficients.uncorrected)
        and estimate.names == fitted.coefficients.names
    ):
        return estimate
    robust = (cached for cached in fitted.cache.robust if cached.plan == estimate.plan)
    return next((cached.coefficients for cached in robust), fitted.coefficients)


def cautions(fitted: Fitted, estimate: Estimate) -> list[Caution]:
    collected = [] if estimate.converged else [NOT_CONVERGED]
    collected += (
        fitted.sample.cautions + fitted.cautions + estimate.cautions + other_optimum_caution(fitted)
    )
    collected += sign_reversal(fitted, _underlying_coefficients(fitted, estimate))
    if not fitted.has_level:
        message = (
            "There is no intercept or additive effect, so the coefficients depend on where each "
            "regressor's zero lies. Write '1 +' unless that is intended."
        )
        collected.append(Caution("no intercept", message))
    return list(dict.fromkeys(collected))


def notes(fitted: Fitted, estimate: Estimate) -> list[str]:
    lines = [str(caution) for caution in cautions(fitted, estimate)]
    lines += _bias_notes(fitted, estimate) + estimate.notes
    if estimate.region:
        lines.append(
            "Confidence intervals are each function's range over the confidence region of the "
            "estimates (Fieller's method), and p-values invert them."
        )
    if fitted.sample.is_share:
        lines.append(
            "The outcome is fractional, and the model is fitted by quasi-likelihood (Papke and "
            "Wooldridge 1996)."
        )
    outcome = set(fitted.sample.outcome.variables)
    written = {lag.name for lag in fitted.sample.lags if outcome.intersection(lag.source.variables)}
    if detected := [
        rule.variable for rule in fitted.sample.feedback if rule.variable not in written
    ]:
        lines.append(
            "Variables found to be functions of the outcome in other periods are not treated as "
            f"strictly exogenous: {listed(detected)}."
        )
    return lines + about_the_rows(fitted.sample)
