"""Say in words what a fit used and what its numbers mean."""

from __future__ import annotations

from ifepanel._estimation.fitted import Estimate, Fitted
from ifepanel._messages import listed


def title(fitted: Fitted, subject: str) -> str:
    model = f"{fitted.sample.family.capitalize()} model with interactive fixed effects"
    return model + (": average partial effects" if subject == "effect" else "")


def comparison_facts(fitted: Fitted, estimate: Estimate) -> dict[str, str]:
    sample = fitted.sample
    effects = [sample.entities.name] * sample.structure.entity_effects
    effects += [sample.periods.name] * sample.structure.time_effects
    rows = {
        "Observations": f"{sample.counts.used}",
        "Entities (N)": f"{len(sample.entities.labels)}",
        "Periods (T)": f"{len(sample.periods.labels)}",
        "Factors": f"{fitted.settings.rank}",
        "Additive effects": ", ".join(effects) or "none",
        "Correction": estimate.correction or "none",
    }
    if estimate.reflection:
        rows["Interval"] = estimate.reflection.label
    return rows if estimate.converged else {**rows, "Converged": "NO"}


def facts(fitted: Fitted, estimate: Estimate) -> dict[str, str]:
    sample, counts = fitted.sample, fitted.sample.counts
    rows = {
        "Dep. Variable": sample.outcome.name,
        **comparison_facts(fitted, estimate),
        "Method": fitted.settings.method,
        "Penalty": f"{fitted.settings.penalty:.4g}",
        "Converged": "True" if estimate.converged else "False",
        "Covariance": "bootstrap" if estimate.reflection else fitted.cov_description,
        "Dropped rows": f"{counts.missing + counts.without_lag + counts.separated}",
    }
    for kind, side in (("entities", sample.entities), ("periods", sample.periods)):
        rows[f"Never-varying {kind}"] = f"{len(side.constant) + len(side.separated)}"
    if fitted.selection:
        rows["Factors"] += " (auto)"
    if estimate.bandwidth:
        rows["Bandwidth"] = f"{estimate.bandwidth}"
    if estimate.reflection and estimate.plan:
        rows["Draws"] = f"{estimate.plan.reps} ({estimate.n_failed} failed)"
        if estimate.plan.draw_penalty:
            rows["Draw penalty"] = f"{estimate.plan.draw_penalty:.4g}"
    return rows


def _about_the_bias(fitted: Fitted, estimate: Estimate) -> list[str]:
    structure = fitted.sample.structure
    if estimate.reflection:
        robust = fitted.covariance.kind != "nonrobust"
        return [
            "Standard errors come from the draws; intervals and p-values from the "
            f"{estimate.reflection.label} bootstrap interval."
            + f" They assume the fitted law, and are not {fitted.cov_description}."
            * robust
        ]
    has_effects = fitted.settings.rank or structure.entity_effects or structure.time_effects
    if estimate.correction or not has_effects:
        return []
    # Strictly exogenous regressors and additive effects leave these two families unbiased.
    safe = fitted.sample.family in ("linear", "poisson") and not fitted.sample.dynamic
    return [
        f"These estimates are uncorrected, and {'can be' if safe else 'are'} biased by the "
        "estimated effects (incidental parameters). Correct them with "
        'bias_corrected("bootstrap-median"), or ape(correction=...) for partial effects.'
    ]


def notes(fitted: Fitted, estimate: Estimate) -> list[str]:
    sample, counts = fitted.sample, fitted.sample.counts
    lines = [] if estimate.converged else ["The fit did NOT converge. Do not report these numbers."]
    lines += _about_the_bias(fitted, estimate)
    reasons = {
        "with missing values": counts.missing,
        "without a lagged value": counts.without_lag,
        "separated by the additive effects": counts.separated,
    }
    if dropped := [f"{count} {reason}" for reason, count in reasons.items() if count]:
        lines.append(f"Rows dropped: {', '.join(dropped)}.")
    for side in (sample.entities, sample.periods):
        for labels, fate in ((side.separated, "dropped"), (side.constant, "kept")):
            if len(labels):
                lines.append(f"The outcome never varies in {side.name} {listed(labels)} ({fate}).")
    return lines
