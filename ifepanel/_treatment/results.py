"""The results of a treatment study."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.contrast import ContrastResults

from ifepanel._arrays import Array
from ifepanel._families import FAMILIES
from ifepanel._kernels import using_cores
from ifepanel._messages import Caution, warn
from ifepanel._options import check_alpha, check_integer
from ifepanel._present import treatment_plots
from ifepanel._results.reported import Named, Reported, Wrapper
from ifepanel._simulation.parallel import Workers
from ifepanel._treatment import describe, event_study, figures, hypotheses, questions
from ifepanel._treatment.bounds import TreatmentBounds, find_bounds, read_magnitudes
from ifepanel._treatment.contributions import implied_weights
from ifepanel._treatment.event_study import LEADS, EventOptions
from ifepanel._treatment.placebo_paths import PlaceboPaths, find_placebo_paths
from ifepanel._treatment.ratios import ratio_intervals
from ifepanel._treatment.records import Analysis, Averages
from ifepanel._treatment.uncertainty import NONE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TITLES = {
    "placebo": "Placebo effect before the treatment",
    "cumulative": "Cumulative effect on the treated",
    "derived": "Functions of the effects on the treated",
    "covariates": "Coefficients of the untreated outcome",
}


class TreatmentResults(Reported):
    """Average effects on the treated, from :meth:`IFETreatment.fit` or from another such result.

    They are a statsmodels result, with ``params``, ``bse``, ``t_test`` and the rest. Each estimate
    has its own degrees of freedom.

    Attributes
    ----------
    params : pandas.Series
        ``"ATT"``, or the effect in each group, in the outcome's units.
    inference : str
        The sources of the standard errors: ``"jackknife"``, ``"placebo"``, ``"working
        covariance"``, several of them joined by "and", or ``"none"``.
    nobs : int
        The rows used, treated or not.
    converged : bool
        Whether the fits reached an optimum.
    """

    def __init__(self, analysis: Analysis | None, averages: Averages) -> None:
        estimate = averages.estimate
        super().__init__(Named(averages.outcome, estimate.names), estimate)
        self._subject = "coef" if averages.kind == "covariates" else "effect"
        self._stored_analysis, self._averages = analysis, averages
        self._source: pd.DataFrame | None = None
        self._workers = Workers()
        self.inference = self.cov_type = " and ".join(sorted(set(averages.methods)))
        self.nobs, self.use_t = averages.nobs, True
        self.df_resid = self.df_resid_inference = float(averages.figures["df"].min())

    @classmethod
    def _of(
        cls,
        analysis: Analysis | None,
        averages: Averages,
        source: pd.DataFrame | None,
        workers: Workers,
    ) -> Any:
        results = cls(analysis, averages)
        results._source, results._workers = source, workers
        return Wrapper(results)

    def _with(self, averages: Averages) -> Any:
        return self._of(self._stored_analysis, averages, self._source, self._workers)

    def _parts(self) -> tuple[Any, ...]:
        return self._stored_analysis, self._averages

    def _without_data(self) -> TreatmentResults:
        return TreatmentResults(None, replace(self._averages, targets=None))

    @property
    def _analysis(self) -> Analysis:
        if self._stored_analysis is None:
            raise ValueError(
                "This needs the data, which were removed from the results. Compute it before "
                "remove_data, or fit the study again."
            )
        return self._stored_analysis

    def _reference_distribution(self) -> Any:
        return stats.t(self._averages.figures["df"])

    def _title(self) -> str:
        kind, by = self._averages.kind, self._averages.by
        return _TITLES.get(
            kind, f"Effect on the treated, by {by}" if by else "Effect on the treated"
        )

    def _comparison_facts(self) -> dict[str, str]:
        kind, by = self._averages.kind, self._averages.by
        effects = f"effects by {by}" if by else "effects"
        facts = {
            "Estimates": kind if kind in ("cumulative", "derived", "covariates") else effects,
            "Outcome": self._averages.outcome,
            "Covariance": self.inference,
            **self._estimate.facts,
        }
        return facts if self.converged else {**facts, "Converged": "NO"}

    @property
    def _grouping(self) -> tuple[str, dict[str, Any]] | None:
        """The grouping's name and each label's sort key, unless the labels are text."""
        names, by = self._estimate.names, self._averages.by
        keys = self._averages.figures.get("event", names)
        if by is None or any(isinstance(key, str) for key in keys):
            return None
        return by, dict(zip(map(str, names), keys, strict=True))

    def _facts(self) -> dict[str, str]:
        return {
            "Dep. Variable": self._averages.outcome,
            "Inference": self.inference,
            **self._estimate.facts,
        }

    def _notes(self) -> list[str]:
        notes = list(map(str, self.cautions))
        if self._has_one_ratio:
            ratio, lower, upper = self.ratios().iloc[0]
            interval = (
                "" if np.isnan(lower) else f" (95% confidence interval {lower:.4f} to {upper:.4f})"
            )
            notes.append(
                f"The ratio of the observed total to the imputed one is {ratio:.4f}{interval}."
            )
        if self._averages.kind == "event" and self.inference != NONE:
            test, obstacle = self._pretrend_test()
            if obstacle:
                notes.append(f"There is no joint test of the pre-trends: {obstacle}.")
            elif test["df_num"]:
                notes.append(
                    f"Joint test that the {test['df_num']} pre-trends are zero: p = "
                    f"{test['pvalue']:.3f}."
                )
        df = self._averages.figures["df"]
        if len(df := np.unique(df[np.isfinite(df)].round())):
            count = f"{df[0]:.0f}" if len(df) == 1 else f"{df[0]:.0f} to {df[-1]:.0f}"
            notes.append(f"Tests use the t distribution with about {count} degrees of freedom.")
        return notes + self._estimate.notes

    def _on_input_rows(self, values: Array) -> pd.Series:
        rows = self._analysis.sample.rows
        whole = np.full(len(rows.index), np.nan)
        whole[rows.positions] = values
        return pd.Series(whole, rows.index)

    @property
    def cautions(self) -> list[Caution]:
        """The warnings and notes about these results. Summaries and tables show them."""
        return list(self._estimate.cautions)

    @property
    def counterfactual(self) -> pd.Series:
        """The imputed untreated mean, indexed like the input; NaN in rows that have none."""
        return self._on_input_rows(self._analysis.fit.mean)

    @property
    def effects(self) -> pd.Series:
        """Each treated row's outcome less its counterfactual; NaN in the other rows."""
        analysis = self._analysis
        gaps = analysis.sample.panel.y - analysis.fit.mean
        return self._on_input_rows(np.where(analysis.schedule.treated, gaps, np.nan))

    @property
    def slopes(self) -> pd.Series:
        """The regressors' coefficients in the untreated rows. :meth:`covariates` tests them."""
        fit = self._analysis.fit
        values = fit.shares @ [imputed.theta.coefficients for imputed in fit.fits]
        return pd.Series(values, self._analysis.sample.design.names)

    @property
    def cross_validation(self) -> pd.DataFrame | None:
        """The candidates that ``factors(robust)`` compared; None for the other estimators.

        The columns are the ``decay`` of the time weights, the ``penalty`` as a share of the least
        one that leaves no factor, ``max_factors``, the cross-validation ``loss``, and the
        candidate's ``weight`` in the counterfactual.
        """
        tuning = self._analysis.tuning
        return None if tuning is None else tuning.frame()

    @property
    def not_imputed(self) -> dict[str, int]:
        """The treated rows that have no counterfactual, counted by reason."""
        return describe.not_imputed(self._analysis)

    @property
    def diagnostics(self) -> pd.DataFrame:
        """How each standard error was computed, and from how many clusters.

        The columns are its ``method``, its degrees of freedom ``df``, the effective numbers of
        ``treated`` and of ``control`` clusters, and whether a warning names it (``warned``).
        """
        averages = self._averages
        columns = {
            "method": averages.methods,
            "df": averages.figures["df"],
            "treated": averages.figures.get("effective treated", np.nan),
            "control": averages.figures.get("effective controls", np.nan),
            "warned": averages.warned,
        }
        return pd.DataFrame(
            columns, pd.Index(self._estimate.names, name=averages.by, tupleize_cols=False)
        )

    @functools.cached_property
    def _weights(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        with using_cores(self._workers.n_jobs):
            return implied_weights(self._analysis, self._averages)

    @property
    def control_weights(self) -> pd.Series | pd.DataFrame:
        """What each control entity contributes to the counterfactual.

        If a control's outcome rose by one in the estimate's periods, the estimate would fall by its
        weight, at fixed tuning. With several estimates there is a column for each.
        """
        frame = self._weights[0].copy()
        return frame if self._averages.by else frame.iloc[:, 0]

    @property
    def period_weights(self) -> pd.Series | pd.DataFrame:
        """What each untreated period of the treated entities contributes to the counterfactual.

        If their outcomes rose by one in that period, the estimate would fall by its weight, at
        fixed tuning. With several estimates there is a column for each.
        """
        frame = self._weights[1].copy()
        return frame if self._averages.by else frame.iloc[:, 0]

    @property
    def _has_one_ratio(self) -> bool:
        return FAMILIES[self._averages.family].log_link and self._averages.kind in (
            "att",
            "placebo",
        )

    @property
    def ratio(self) -> float:
        """Poisson only: the observed total over the imputed one, in the rows of the ATT."""
        if not self._has_one_ratio:
            raise AttributeError("Only the ATT of a Poisson study has a ratio; see ratios().")
        return float(self.ratios().ratio.iloc[0])

    @property
    def llf(self) -> float:
        """Refuse: an average of gaps has no likelihood."""
        raise AttributeError("Treatment effects have no log-likelihood: they are averages of gaps.")

    def predict(self, *args: Any, **options: Any) -> Any:
        """Refuse: the imputed means are in ``counterfactual``."""
        raise ValueError("Treatment effects cannot predict new rows. See .counterfactual.")

    def t_test_pairwise(self, *args: Any, **options: Any) -> Any:
        """Refuse: effects are labelled by group, and not by term."""
        raise ValueError("Treatment effects have no terms. Use t_test with a difference of labels.")

    def wald_test_terms(self, *args: Any, **options: Any) -> Any:
        """Refuse: effects are labelled by group, and not by term."""
        raise ValueError("Treatment effects have no terms. Use wald_test with their labels.")

    def ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each observed total over its imputed one, in a Poisson, logit or probit model.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            Columns ``ratio``, ``lower`` and ``upper``. The interval allows for noise in both
            totals.
        """
        check_alpha(alpha)
        return pd.DataFrame(
            ratio_intervals(self._averages, alpha),
            self._estimate.names,
            ["ratio", "lower", "upper"],
        )

    def by(
        self,
        what: Any,
        *,
        leads: int = LEADS,
        window: tuple[int, int] | None = None,
        bins: Sequence[int] | None = None,
        balanced: bool = False,
    ) -> TreatmentResults:
        """Average the effect by event time, cohort, period, entity or any variable.

        Parameters
        ----------
        what : {"event", "cohort", "time", "entity"}, str or array_like
            One of those four, a column, a combination such as ``"sex^region"``, or values. Event
            time 0 is a spell's first treated period, and a cohort is the period in which it began,
            or a value of ``onset``.
        leads : int
            By event only: how many pre-trends to add, at negative times. With ``bins`` there are
            none unless you ask.
        window : (int, int), optional
            By event only: the first and the last event time to estimate.
        bins : sequence of int, optional
            By event only: the event times at which bins begin. The last bin is open.
        balanced : bool
            With a ``window``: whether to keep only the entities that are observed, and can be
            imputed, at every event time in it. The window must lie within the data's event times.

        Returns
        -------
        TreatmentResults
            Labelled by group. Each has the standard error that suits its own clusters.

        Notes
        -----
        A fit explains the pre-trends that it sees. So the one at -k comes from a fit that
        hides the rows from there to the end of the spell, and is the first gap of a treatment begun
        k periods early. Untreated rows after a spell stay in the fit, as they do for the ATT.

        Examples
        --------
        >>> import ifepanel as ife
        >>> data = ife.datasets.simulate(40, 12, family="linear", n_factors=0, rng=0)
        >>> data["policy"] = (data.entity < 20) & (data.time >= 8)
        >>> att = ife.IFETreatment.from_formula(
        ...     "y ~ x | entity + time", data, treatment="policy", entity="entity", time="time"
        ... ).fit()
        >>> att.by("event", window=(-2, 1)).params.index.tolist()
        [-2, -1, 0, 1]
        """
        analysis = self._analysis
        options = EventOptions(leads, window, bins, balanced)
        if self._averages.kind != "att":
            warn(
                "by() groups all the real treatment's effects, whatever results it is called on, "
                "so it ignores their window, groups or placebo. Call it on the ATT."
            )
        with using_cores(self._workers.n_jobs):
            if isinstance(what, str) and what == "event":
                return self._with(
                    event_study.by_event(analysis, self._source, options, self._workers)
                )
            if not options.are_defaults:
                raise ValueError("leads, window, bins and balanced apply only to by('event').")
            return self._with(questions.by_group(analysis, self._source, what, self._workers))

    def cumulative(self) -> TreatmentResults:
        """Return the running sums of an event study's effects, from the onset on.

        Returns
        -------
        TreatmentResults
            Labelled by the last event time in each sum.
        """
        return self._with(event_study.cumulative(self._averages))

    def derived(self, functions: Mapping[str, Callable[[pd.Series], float]]) -> TreatmentResults:
        """Estimate functions of these effects by the delta method.

        Parameters
        ----------
        functions : dict
            By name, functions of ``params``, such as ``lambda b: 100 * (np.exp(b["ATT"]) - 1)``.

        Returns
        -------
        TreatmentResults
            Each function has the least degrees of freedom of the effects that it uses.
        """
        return self._with(questions.derived(self._averages, functions))

    def covariates(self) -> TreatmentResults:
        """Return the regressors' coefficients in the untreated rows, with their standard errors.

        Returns
        -------
        TreatmentResults
            Labelled by regressor, with jackknife standard errors over the study's clusters.
        """
        with using_cores(self._workers.n_jobs):
            return self._with(questions.covariates(self._analysis))

    def placebo(self, periods: int = 3) -> TreatmentResults:
        """Hide the last periods before each onset, and estimate their effect, which should be zero.

        Parameters
        ----------
        periods : int
            How many to hide.

        Returns
        -------
        TreatmentResults
            With the one estimate ``"Placebo"``. Its p-value is the test.
        """
        periods = check_integer("periods", periods, 1)
        with using_cores(self._workers.n_jobs):
            return self._with(event_study.placebo(self._analysis, periods, self._workers))

    def placebo_paths(self) -> PlaceboPaths:
        """Give each control the treatment in turn, and rank the treated clusters among them.

        Returns
        -------
        PlaceboPaths

        Notes
        -----
        Clusters are ranked by the root mean squared gap in the treated periods over that before
        the onset. The rank over the number of clusters is a p-value if the treated cluster could
        as well have been any of them.

        References
        ----------
        Abadie, Diamond and Hainmueller (2010), "Synthetic Control Methods for Comparative Case
        Studies", Journal of the American Statistical Association 105, 493-505.

        Examples
        --------
        >>> import ifepanel as ife
        >>> data = ife.datasets.simulate(20, 16, family="linear", n_factors=0, rng=0)
        >>> data["policy"] = (data.entity == 1) & (data.time >= 12)
        >>> data["y"] += 10 * data.policy
        >>> att = ife.IFETreatment.from_formula(
        ...     "y ~ x | entity + time", data, treatment="policy", entity="entity", time="time"
        ... ).fit()
        >>> att.placebo_paths().pvalue.tolist()
        [0.05]
        """
        analysis = self._analysis
        with using_cores(self._workers.n_jobs):
            return analysis.cached("paths", lambda: find_placebo_paths(analysis, self._workers))

    def bounds(
        self, magnitudes: Sequence[float] = (0, 0.5, 1, 2), *, alpha: float = 0.05
    ) -> TreatmentBounds:
        """Return confidence intervals that allow for selection on factors that cannot be fitted.

        Parameters
        ----------
        magnitudes : sequence of float
            The biases to allow, as multiples of the largest effect of a backdated treatment.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        TreatmentBounds

        Notes
        -----
        The treatment is moved back into the untreated periods at its full length, at up to five
        starts. Each leaves at least five periods before it, and half as many as the latest one.
        The usual interval is widened at each end by the magnitude times the largest absolute
        estimate. That estimate is noisy, so the result is conservative. It is not the conditional
        interval of Rambachan and Roth (2023).

        References
        ----------
        Rambachan and Roth (2023), "A More Credible Approach to Parallel Trends", Review of Economic
        Studies 90, 2555-2591.

        Examples
        --------
        >>> import ifepanel as ife
        >>> data = ife.datasets.simulate(40, 20, family="linear", n_factors=0, rng=0)
        >>> data["policy"] = (data.entity < 20) & (data.time >= 17)
        >>> att = ife.IFETreatment.from_formula(
        ...     "y ~ x | entity + time", data, treatment="policy", entity="entity", time="time"
        ... ).fit()
        >>> att.bounds([0, 1]).summary_frame().columns.tolist()
        ['estimate', 'lower', 'upper']
        """
        sizes = read_magnitudes(magnitudes)
        intervals = self.conf_int(alpha)
        with using_cores(self._workers.n_jobs):
            return find_bounds(self._analysis, self._averages, intervals, sizes, alpha)

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test linear restrictions one by one, each with the least degrees of freedom in it.

        Parameters
        ----------
        r_matrix : str, pandas.Series or array_like
            As in statsmodels. Write a label that is a small number as ``"event[2] = event[0]"``,
            or give weights by label, as in ``pd.Series({2: 1, 0: -1})``.
        cov_p, use_t
            As in statsmodels.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        constraints = hypotheses.read_constraints(r_matrix, self._averages)
        if cov_p is not None or use_t is False:
            return super().t_test(constraints, cov_p, use_t)
        return hypotheses.t_test(self._averages, *constraints)

    def wald_test(self, r_matrix: Any, *args: Any, scalar: bool = True, **options: Any) -> Any:
        """Test linear restrictions jointly by Hotelling's test; the arguments are statsmodels'."""
        constraints = hypotheses.read_constraints(r_matrix, self._averages)
        given = {name: value for name, value in options.items() if value is not None}
        if args or given not in ({}, {"use_f": True}):
            return super().wald_test(constraints, *args, scalar=scalar, **options)
        test, obstacle = hypotheses.joint_test(self._averages, *constraints)
        if obstacle:
            warn(f"There is no joint test: {obstacle}.")
        statistic = test["statistic"] if scalar else np.array([[test["statistic"]]])
        result = ContrastResults(F=statistic, df_denom=test["df_denom"], df_num=test["df_num"])
        result.pvalue = np.float64(test["pvalue"])
        return result

    def _pretrend_test(self) -> tuple[dict[str, float], str | None]:
        before = (self._averages.figures["event"] < 0) & ~np.isnan(self.bse)
        matrix = 1.0 * (np.flatnonzero(before)[:, None] == np.arange(len(before)))
        return hypotheses.joint_test(self._averages, matrix, np.zeros(len(matrix)))

    def pretrend_test(self) -> pd.Series:
        """Test jointly that the pre-trends of ``by("event")`` are zero.

        Returns
        -------
        pandas.Series
            The F ``statistic``, ``df_num``, ``df_denom`` and ``pvalue``; NaN without pre-trends,
            or with a warning if there are too few clusters.
        """
        if self._averages.kind != "event":
            with using_cores(self._workers.n_jobs):
                events = event_study.by_event(self._analysis, None, EventOptions(), self._workers)
            return self._with(events).pretrend_test()
        test, obstacle = self._pretrend_test()
        if obstacle:
            warn(f"There is no joint test of the pre-trends: {obstacle}. Use fewer leads.")
        return pd.Series(test)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the table of estimates as numbers.

        Parameters
        ----------
        alpha : float
            One minus the level of the confidence intervals, and of the band.

        Returns
        -------
        pandas.DataFrame
            The columns of :meth:`IFEResults.summary_frame`; ``band_lower`` and ``band_upper``,
            which hold for all rows at once; and for averages, their ``rows`` and ``clusters``.
        """
        frame = self._estimates_frame(alpha)
        known = self._averages.figures
        levels = hypotheses.band_alpha(self._averages, alpha)
        half = self._reference_distribution().isf(levels / 2) * self.bse
        frame = frame.assign(band_lower=self.params - half, band_upper=self.params + half)
        counts = {name: known[name] for name in ("rows", "clusters") if name in known}
        return frame.assign(**counts).rename_axis(self._averages.by)

    def plot(
        self,
        kind: str = "effects",
        *,
        entity: Any = None,
        scale: str = "difference",
        alpha: float = 0.05,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot the effects, the counterfactual, its weights, or the placebo paths.

        Parameters
        ----------
        kind : {"effects", "counterfactual", "weights", "placebos"}
            For the whole ATT, "effects" is the event study.
        entity : optional
            "counterfactual" only: the one entity to draw, or in repeated cross sections the one
            cluster. By default the treated entities' mean.
        scale : {"difference", "ratio"}
            "effects" only: "ratio" draws the observed over the imputed totals of a count or share.
        alpha : float
            One minus the level of the confidence intervals, and of the band.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        figures.check_options(kind, entity, scale)
        if kind == "placebos":
            return self.placebo_paths().plot(ax=ax)
        if kind == "counterfactual":
            return figures.counterfactual(self._analysis, self._averages, entity, ax)
        if kind == "weights":
            if len(self.params) > 1:
                raise ValueError(
                    "Only one estimate's weights can be plotted. Call this on the ATT, or plot a "
                    "column of control_weights with pandas."
                )
            controls, periods = (frame.iloc[:, 0] for frame in self._weights)
            return treatment_plots.weights(controls, periods, ax)
        if self._averages.kind == "att":
            return self.by("event").plot(scale=scale, alpha=alpha, ax=ax)
        return figures.effects(self._averages, self.summary_frame(alpha), scale, alpha, ax)
