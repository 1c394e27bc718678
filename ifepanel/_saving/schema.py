"""The saved format: the name of each record, and of each of its fields.

The saved names never change within a format. The classes and attributes that they refer to can be
renamed: after renaming an attribute, map the field to it with ``saved_name="attribute"``.
"""

from __future__ import annotations

from dataclasses import dataclass

from ifepanel._changes import Change, Changes, Setting
from ifepanel._input.data.calendars import Calendar
from ifepanel._input.design.absorbed import Effect
from ifepanel._input.design.recipe import Block, Design, Factor
from ifepanel._input.feedback.rules import Feedback
from ifepanel._input.formula.expressions import Expression, Lag
from ifepanel._input.formula.parse import Structure
from ifepanel._input.sample import Counts, Dimension, Rows, Sample, Separated
from ifepanel._messages import Caution
from ifepanel._optimize.fit import Settings
from ifepanel._optimize.identification import NullDirection
from ifepanel._panel import Absorbed, Panel
from ifepanel._parameters import Parameters
from ifepanel._records.draws import Draws, Plan, Reflection
from ifepanel._records.estimates import Covariance, Custom, Estimate, Region, Robust
from ifepanel._records.fit import Fitted, Optima, Point, ResultCache
from ifepanel._records.selection import CoefficientPath, Selection
from ifepanel._selection.diagnostics import Check


@dataclass(frozen=True)
class Record:
    """A class, and for each saved field the attribute that holds it."""

    kind: type
    fields: dict[str, str]


def record(kind: type, same: str, **renamed: str) -> Record:
    """Describe a record. ``same`` lists the fields that are saved under their attribute's name."""
    return Record(kind, {name: name for name in same.split()} | renamed)


# ``_treatment.records`` adds the records of treatment effects.
SCHEMA = {
    # The sample
    "Sample": record(
        Sample,
        "family formula structure outcome design lags offsets entities periods calendar counts "
        "kept_rows offset_terms effects weights trials feedback",
    ),
    "Structure": record(Structure, "n_factors entity_effects time_effects"),
    "Dimension": record(Dimension, "name labels separated constant"),
    "Calendar": record(Calendar, "labels steps fitted"),
    "Feedback": record(
        Feedback,
        "variable k link coefficients carry multiplier clock of_successes multiplier_shift",
    ),
    "Separated": record(Separated, "positions weights data"),
    "Counts": record(Counts, "used missing without_lag separated zero_weight separated_weight"),
    "Rows": record(
        Rows,
        "panel positions index data values separated ordinals subset_reorders",
        spare="unfitted",
        spare_positions="unfitted_positions",
        effects="changes",
    ),
    "Panel": record(
        Panel,
        "family y x offset entity time n_entities n_periods entity_effects time_effects weights "
        "absorbed trials",
    ),
    "Absorbed": record(Absorbed, "codes n_levels covariates side"),
    "Effect": record(Effect, "name groups covariates side labels centre basis"),
    # The formula
    "Expression": record(Expression, "name code variables scope transforms as_floats"),
    "Lag": record(Lag, "name source k"),
    "Design": record(Design, "factors blocks names dropped"),
    "Factor": record(Factor, "expression levels"),
    "Block": record(Block, "term factors contrasts columns"),
    "DesignEffects": record(Changes, "changes skipped"),
    "Change": record(Change, "name columns high low"),
    "Setting": record(Setting, "columns values offset redundant"),
    # The fit
    "Fitted": record(
        Fitted,
        "sample settings point iterations covariance scale n_parameters selection optima "
        "has_level unidentified cautions without_factors",
        slopes="coefficients",
        kept="cache",
    ),
    "Kept": record(
        ResultCache, "averages skipped_effects draws robust null", freedom="null_direction"
    ),
    "Freedom": record(NullDirection, "direction tolerance"),
    "Caution": record(Caution, "kind message severity"),
    "Settings": record(Settings, "rank penalty method tol maxiter n_starts seed rescue search"),
    "Point": record(Point, "theta llf objective"),
    "Parameters": record(
        Parameters, "loadings factors entity_effects time_effects absorbed", slopes="coefficients"
    ),
    "Optima": record(Optima, "objectives runs converged", unit="dispersion", slopes="coefficients"),
    "Selection": record(
        Selection, "n_factors singular_values phi shrinkage method figures path cautions"
    ),
    "SlopePath": record(
        CoefficientPath,
        "names reason corrected",
        errors="std_errors",
        corrected_errors="corrected_std_errors",
        drift="selection_shift",
        slopes="coefficients",
    ),
    "Covariance": record(
        Covariance,
        "kind cluster_names groups n_clusters maxlags small_sample use_t",
        idle="separated_weights",
    ),
    # Inference
    "Estimate": record(
        Estimate,
        "names uncorrected bias cov converged correction bandwidth plan n_failed reflection lmbda "
        "df bias_bound n_weak facts notes cautions details region",
    ),
    "Plan": record(Plan, "reps seed start draw_penalty"),
    "Draws": record(
        Draws, "plan numbers effects n_retried", slopes="coefficients", doubt="misspecification"
    ),
    "Reflection": record(Reflection, "names values at_limit", label="transform"),
    "Region": record(Region, "radii lower upper"),
    "Robust": record(Robust, "plan averages", slopes="coefficients"),
    "Custom": record(Custom, "draws scale"),
    "Check": record(Check, "name figure reference verdict detail remedy"),
}
