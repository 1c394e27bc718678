"""The model class for treatment effects."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ifepanel._arrays import Array, is_nested
from ifepanel._families import FAMILIES, FAMILY_NAMES
from ifepanel._fitting.estimate import SolverOptions
from ifepanel._inference.bootstrap.parametric import MAX_REPS
from ifepanel._inference.covariance.options import read_clusters, values_in_rows
from ifepanel._input import request
from ifepanel._input.build import build_sample
from ifepanel._input.request import RowOptions
from ifepanel._input.sample import Sample
from ifepanel._kernels import single_blas_thread, using_cores
from ifepanel._messages import DroppedRowsWarning, warn_of
from ifepanel._options import check_choice, check_integer, seed_from
from ifepanel._present import treatment_plots
from ifepanel._saving import Storable
from ifepanel._simulation.parallel import Workers
from ifepanel._treatment import describe, questions
from ifepanel._treatment.cross_validation import tune
from ifepanel._treatment.fitting import fit_base, impute
from ifepanel._treatment.imputation import Blend
from ifepanel._treatment.records import Analysis, Inference
from ifepanel._treatment.results import TreatmentResults
from ifepanel._treatment.schedule import Schedule, ever, excluded_history, read_schedule
from ifepanel._treatment.specification import check_specification

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_REPS, _FEWEST_REPS = 199, 39
_REFITTED_ROWS = 20_000_000  # by default, large panels get fewer refits


class IFETreatment(Storable):
    r"""The effect of a policy: the treated outcome, less what the untreated rows imply for it.

    A model with interactive fixed effects is fitted to the untreated rows alone, and imputes the
    mean :math:`\hat\mu_{it}` of the treated ones. The effect is the mean of
    :math:`y_{it} - \hat\mu_{it}` over those. Treatment can be staggered, and can end again.
    Build it with :meth:`from_formula`, whose docstring has an example.

    Notes
    -----
    The untreated outcome has the mean :math:`\mu(x_{it}'\beta + \text{additive effects} +
    a_i'g_t)` in all rows; without factors, that is the assumption of parallel trends. Treatment
    may depend on the effects and the loadings, but not on the disturbances. There is no
    anticipation, carry-over or spillover, and clusters are independent.

    References
    ----------
    Borusyak, Jaravel and Spiess (2024), "Revisiting Event-Study Designs: Robust and Efficient
    Estimation", Review of Economic Studies 91, 3253-3285.

    Xu (2017), "Generalized Synthetic Control Method: Causal Inference with Interactive Fixed
    Effects Models", Political Analysis 25, 57-76.
    """

    _sample: Sample
    _schedule: Schedule
    _source: pd.DataFrame | None

    def __init__(self, *args: Any, **options: Any) -> None:
        raise TypeError("Build it with IFETreatment.from_formula(formula, data, treatment=...).")

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        treatment: Any = None,
        onset: Any = None,
        entity: Any = None,
        time: Any = None,
        family: str = "linear",
        offset: Any = None,
        exposure: Any = None,
        weights: Any = None,
        trials: Any = None,
        subset: Any = None,
        missing: str = "drop",
        eval_env: Any = 0,
    ) -> IFETreatment:
        """Describe a study by a formula such as ``"y ~ x | state + year + factors(robust)"``.

        Parameters
        ----------
        formula : str
            The model of the untreated outcome, as in :meth:`IFEModel.from_formula`.
            ``factors(robust)`` is the recommended estimator. ``factors(R)``, or none, is
            imputation from exactly that model. ``y ~ 0 | ...`` has no regressors.
        data : DataFrame, dict or PanelData
            One row for each entity and period. It is not changed.
        treatment : str or array_like, optional
            1 in the rows that are treated, and 0 in the others.
        onset : str or array_like, optional
            Each entity's first treated period; missing means never treated, and so does 0 if the
            periods are positive numbers. It can replace ``treatment``, and dates the onsets that
            the rows cannot show: in gaps, and in repeated cross sections.
        family : {"linear", "poisson", "logit", "probit"}
            The model of the outcome's mean. Logit and probit also take shares.
        entity, time, offset, exposure, weights, trials, subset, missing, eval_env
            As in :meth:`IFEModel.from_formula`.

        Returns
        -------
        IFETreatment

        Examples
        --------
        >>> import ifepanel as ife
        >>> data = ife.datasets.simulate(30, 20, family="linear", rng=0)
        >>> data["policy"] = (data.entity < 3) & (data.time >= 15)
        >>> study = ife.IFETreatment.from_formula(
        ...     "y ~ x | entity + time + factors(robust)", data,
        ...     treatment="policy", entity="entity", time="time")
        >>> study.fit(rng=1).inference
        'placebo'
        """
        check_choice("family", family, FAMILY_NAMES)
        if treatment is None and onset is None:
            raise TypeError("IFETreatment.from_formula needs treatment=, onset=, or both.")
        options = RowOptions(entity, time, offset, exposure, weights, trials, treatment, onset)
        specification = request.from_formula(
            formula, data, options, subset, request.callers_names(eval_env)
        )
        with single_blas_thread():
            sample = build_sample(specification, FAMILIES[family], missing, keep_separated=True)
            schedule = read_schedule(
                specification, sample, excluded_history(data, options, specification)
            )
            check_specification(sample, schedule, has_column=treatment is not None)
        return cls._from_parts(sample, schedule, specification.frame)

    def _parts(self) -> tuple[Any, ...]:
        return self._sample, self._schedule, self._source

    @classmethod
    def _from_parts(cls, *parts: Any) -> IFETreatment:
        study = cls.__new__(cls)
        study._sample, study._schedule, study._source = parts
        return study

    def _inference(self, method: Any, groups: Any, reps: Any, rng: Any) -> Inference:
        check_choice("inference", method, ["auto", "jackknife", "placebo", None])
        panel = self._sample.panel
        choice = read_clusters(self._sample, self._source, groups)
        name = choice.cluster_label
        if len(choice.groups) > 1 or not is_nested(panel.entity, choice.groups[0]):
            raise ValueError(
                f"groups must be one variable that is constant within entities, which {name} is "
                "not. Cluster at the level at which the treatment is assigned."
            )
        usual = int(np.clip(_REFITTED_ROWS // len(panel.y), _FEWEST_REPS, _REPS))
        reps = check_integer("reps", usual if reps is None else reps, 19, MAX_REPS)
        clusters = choice.groups[0]
        seed = 0 if rng is None else seed_from(rng)
        return Inference(method, clusters, name, reps, seed, self._cluster_labels(groups, clusters))

    def _cluster_labels(self, groups: Any, clusters: Array) -> pd.Index:
        if isinstance(groups, list | tuple) and len(groups) == 1:
            (groups,) = groups
        groups = self._sample.entities.name if groups is None else groups
        groups = groups.iloc[:, 0] if isinstance(groups, pd.DataFrame) else groups
        values = values_in_rows(self._sample, self._source, groups)
        return pd.Index(values.iloc[np.unique(clusters, return_index=True)[1]], tupleize_cols=False)

    def _in_two_stages(self, factors_from: Any, penalty: Any) -> bool:
        check_choice("factors_from", factors_from, ["untreated", "never-treated"])
        two_stages = factors_from == "never-treated"
        if self._sample.structure.n_factors == "robust" and (two_stages or penalty is not None):
            raise ValueError(
                "factors(robust) chooses its own penalty and controls. Give a number of factors "
                "to set penalty or factors_from."
            )
        if two_stages and ever(self._sample.panel.entity, self._schedule.treated).all():
            raise ValueError(
                f"Every entity has {self._schedule.name!r} at some time, so there are no "
                "never-treated controls. Use factors_from='untreated'."
            )
        return two_stages

    def fit(
        self,
        *,
        factors_from: str = "untreated",
        inference: str | None = "auto",
        groups: Any = None,
        reps: int | None = None,
        rng: Any = None,
        penalty: float | None = None,
        n_jobs: int = -1,
        progress: bool | None = None,
    ) -> TreatmentResults:
        """Impute the treated rows, and estimate the average effect on them (ATT).

        Parameters
        ----------
        factors_from : {"untreated", "never-treated"}
            Which rows give the coefficients, period effects and factors. "never-treated" is Xu's
            generalised synthetic control.
        inference : {"auto", "jackknife", "placebo", None}
            "auto" takes the jackknife for an average over 15 treated clusters or more, unless a
            few of them outweigh the rest, and otherwise placebo assignments. None gives no
            standard errors.
        groups : str or array_like, optional
            The clusters, in which treatment is assigned. By default the entities.
        reps : int, optional
            The number of placebo assignments. By default 199, or 20 million over the number of
            rows if that is fewer, but at least 39.
        rng : int or numpy.random.Generator, optional
            Seeds the placebo assignments. By default they are the same in every run.
        penalty : float, optional
            For a given number of factors, as in :meth:`IFEModel.fit`.
        n_jobs, progress
            As in :meth:`IFEResults.bootstrap`.

        Returns
        -------
        TreatmentResults

        Notes
        -----
        With ``factors(robust)``, rows near the onset and controls that resemble the treated get
        more weight, the factors have a nuclear-norm penalty, and both are tuned by
        cross-validation. The jackknife allows for heteroskedasticity and any correlation within
        clusters. Placebo assignments assume that the treated clusters' disturbances are like the
        controls', up to a scale that is estimated from the untreated periods.

        References
        ----------
        Conley and Taber (2011), "Inference with 'Difference in Differences' with a Small Number of
        Policy Changes", Review of Economics and Statistics 93, 113-125.

        Ferman and Pinto (2019), "Inference in Differences-in-Differences with Few Treated Groups
        and Heteroskedasticity", Review of Economics and Statistics 101, 452-467.

        Examples
        --------
        >>> import ifepanel as ife
        >>> data = ife.datasets.simulate(60, 12, family="linear", n_factors=0, rng=0)
        >>> data["policy"] = (data.entity < 25) & (data.time >= 8)
        >>> data["y"] += 2 * data.policy
        >>> att = ife.IFETreatment.from_formula(
        ...     "y ~ x | entity + time", data, treatment="policy", entity="entity", time="time"
        ... ).fit()
        >>> att.inference, round(float(att.params["ATT"]))
        ('jackknife', 2)
        """
        sample = self._sample
        treated = self._schedule.treated
        rank = self._sample.structure.n_factors
        two_stages = self._in_two_stages(factors_from, penalty)
        workers = Workers.checked(n_jobs, progress)
        plan = self._inference(inference, groups, reps, rng)
        settings = SolverOptions(penalty=penalty).settings(sample.panel.subset(~treated))
        settings = replace(settings, rank=0 if isinstance(rank, str) else rank)
        with using_cores(workers.n_jobs):
            base, dispersion = fit_base(sample, treated, settings)
            if np.isnan(base.mean[treated]).all():
                raise ValueError(
                    f"No row that {self._schedule.name!r} marks as treated can be imputed: their "
                    "periods have no controls, or their entities no untreated periods. Add "
                    "controls or earlier periods, and give any onsets as labels of the periods."
                )
            fit = Blend([base], np.ones(1))
            analysis = Analysis(
                sample, self._schedule, settings, two_stages, base, dispersion, None, fit, plan
            )
            estimator = analysis.estimator
            tuning = tune(estimator, treated, workers) if estimator.recommended else None
            if rank or two_stages:
                fit = impute(estimator, tuning, treated, sample.design.names)
            analysis = replace(analysis, tuning=tuning, fit=fit)
            for caution in describe.cautions(analysis):
                if caution.kind == "not imputed":
                    warn_of([caution], DroppedRowsWarning)
            averages = questions.overall(analysis, workers)
        return TreatmentResults._of(analysis, averages, self._source, workers)

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Plot who is treated when on ``ax``, or on new axes, and return the axes."""
        sample, panel = self._sample, self._sample.panel
        return treatment_plots.pattern(
            panel.entity,
            panel.time,
            self._schedule.treated,
            sample.entities.labels,
            sample.periods.labels,
            ax,
        )
