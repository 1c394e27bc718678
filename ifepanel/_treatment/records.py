"""What a treatment study leaves behind, and the names under which it is saved."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._arrays import Array
from ifepanel._input.sample import Sample
from ifepanel._optimize.fit import Settings
from ifepanel._records.estimates import Estimate
from ifepanel._saving.schema import SCHEMA, record
from ifepanel._treatment.cross_validation import Tuning
from ifepanel._treatment.fitting import impute
from ifepanel._treatment.imputation import Blend, Estimator, Imputed
from ifepanel._treatment.influence import Response
from ifepanel._treatment.schedule import Schedule


@dataclass(frozen=True)
class Inference:
    """The method asked for, or None, and each row's cluster."""

    method: str | None
    clusters: Array
    cluster_name: str
    reps: int
    seed: int
    cluster_labels: pd.Index | None = None

    @property
    def labels(self) -> pd.Index:
        """The clusters' labels. Results saved before version 0.4 have none, and number them."""
        if self.cluster_labels is None:
            return pd.RangeIndex(self.clusters.max() + 1)
        return self.cluster_labels


@dataclass(frozen=True)
class Analysis:
    """A study's main ``fit``, and all that further averages of it need.

    ``base`` is the fit without factors, which has this ``dispersion``. ``cache`` keeps what
    several averages share, and is not saved.
    """

    sample: Sample
    schedule: Schedule
    settings: Settings
    two_stages: bool
    base: Imputed
    dispersion: float
    tuning: Tuning | None
    fit: Blend
    inference: Inference
    cache: dict[Any, Any] = field(default_factory=dict, init=False, compare=False)

    @functools.cached_property
    def estimator(self) -> Estimator:
        sample = self.sample
        steps = self.sample.require_calendar("IFETreatment").periods
        recommended = sample.structure.n_factors == "robust"
        return Estimator(
            sample.panel,
            steps,
            self.settings,
            self.base,
            self.dispersion,
            recommended,
            self.two_stages,
        )

    @property
    def followed_units(self) -> Array:
        """What is followed over time: each row's entity, or in cross sections its cluster."""
        panel = self.sample.panel
        return panel.entity if panel.follows_entities else self.inference.clusters

    @property
    def followed_labels(self) -> pd.Index:
        sample = self.sample
        return sample.entities.labels if sample.panel.follows_entities else self.inference.labels

    def cached(self, key: Any, compute: Callable[[], Any]) -> Any:
        if key not in self.cache:
            self.cache[key] = compute()
        return self.cache[key]

    def response(self, fit: Blend, hidden: Array) -> Response:
        """Return how a fit responds to the outcomes that it sees. The main fit's is kept."""
        build = functools.partial(Response, self.estimator, fit, hidden)
        return self.cached("response", build) if fit is self.fit else build()

    def fit_hiding(self, hidden: Array) -> Blend:
        """Return the estimator's fit to the other rows; raise ValueError if they allow none."""
        if np.array_equal(hidden, self.schedule.treated):
            return self.fit
        return impute(self.estimator, self.tuning, hidden, self.sample.design.names)


@dataclass(frozen=True)
class Target:
    """Some ``rows`` whose gaps are averaged, each into the estimate that ``numbers`` gives it.

    The fit that imputes them sees no treated row, and none from the event time ``hidden_from`` on.
    """

    rows: Array
    numbers: Array
    hidden_from: float = np.inf


@dataclass(frozen=True)
class Contrast:
    """A target's imputable rows, with the ``fit`` that did not see the ``hidden`` ones.

    ``shares`` are the rows' weights in their estimates, and sum to one in each. ``grouping``
    has every row's code, if the estimates are those of a variable's values.
    """

    hidden: Array
    fit: Blend
    rows: Array
    numbers: Array
    shares: Array
    grouping: Array | None = None

    def estimates(self) -> Iterator[tuple[int, Array, Array]]:
        """Yield each estimate's number, rows and shares."""
        order = np.argsort(self.numbers, kind="stable")
        for places in np.split(order, np.flatnonzero(np.diff(self.numbers[order])) + 1):
            yield int(self.numbers[places[0]]), self.rows[places], self.shares[places]


@dataclass(frozen=True)
class Averages:
    """Average gaps with their covariance.

    ``kind`` is "att", "placebo", "event", "cumulative", "group", "derived" or "covariates", and
    ``by`` names the grouping. ``figures`` has an array for each of the estimates' properties, such
    as their degrees of freedom ``df``. ``methods`` names the source of each standard error.
    ``placebos`` has a row for each placebo assignment, if all the standard errors come from those.
    ``targets`` refer to rows, and so go with ``remove_data``.
    """

    estimate: Estimate
    by: str | None
    figures: dict[str, Array]
    placebos: Array | None
    kind: str
    methods: list[str]
    outcome: str
    family: str
    nobs: int
    targets: list[Target] | None = None

    @property
    def warned(self) -> Array:
        """Mask the estimates that a warning names."""
        return self.figures.get("warned", np.zeros(len(self.methods), dtype=bool))


SCHEMA.update(
    Schedule=record(Schedule, "name treated event onset cohorts"),
    Imputed=record(Imputed, "theta penalty weights mean converged"),
    Blend=record(Blend, "fits shares"),
    Tuning=record(Tuning, "candidates entities losses"),
    Inference=record(Inference, "method clusters cluster_name reps seed cluster_labels"),
    Analysis=record(
        Analysis, "sample schedule settings two_stages base tuning fit inference", unit="dispersion"
    ),
    Target=record(Target, "rows numbers hidden_from"),
    Averages=record(
        Averages, "estimate by figures placebos kind methods outcome family nobs targets"
    ),
)
