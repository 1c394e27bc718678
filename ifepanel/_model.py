"""The model classes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.model import LikelihoodModel

from ifepanel._estimation import prediction
from ifepanel._estimation.factor_count import select
from ifepanel._estimation.fitted import Fitted, estimate, read_settings
from ifepanel._families import FAMILIES, Array
from ifepanel._inference import profile
from ifepanel._input import request
from ifepanel._input.build import build_sample
from ifepanel._input.formula import Structure
from ifepanel._input.groups import read_covariance
from ifepanel._input.sample import Sample
from ifepanel._messages import check_choice, check_integer, check_number, warn_not_converged
from ifepanel._optimize.fit import Settings, fit_effects
from ifepanel._optimize.threads import single_blas_thread
from ifepanel._panel import Panel, Parameters
from ifepanel._results.fit import IFEResults
from ifepanel._results.selection import FactorSelection
from ifepanel._saving import Storable

Model = TypeVar("Model", bound="IFEModel")


class IFEModel(Storable, LikelihoodModel):
    r"""Base class of the panel models with interactive fixed effects.

    The outcome's law depends on the index

    .. math:: z_{it} = x_{it}'\beta + a_i'g_t + \text{additive effects} + \text{offset}.

    Use :class:`IFELogit`, :class:`IFEProbit`, :class:`IFEPoisson` or
    :class:`IFELinear`, usually through :meth:`from_formula`.

    Parameters
    ----------
    endog : array_like
        The outcome, one value for each of the n rows.
    exog : array_like
        The regressors, n x K. No intercept is added.
    entity, time : array_like
        Each row's labels, of any type. They may be left out if ``exog`` has an
        (entity, time) MultiIndex.
    n_factors : int or "auto"
        The number of factors.
    entity_effects, time_effects : bool
        Whether to add additive effects.
    offset : array_like, optional
        Added to the index with a slope of one.
    exposure : array_like, optional
        Poisson only: its log is added to the index.
    missing : {"drop", "raise"}
        Whether rows with missing values are dropped and counted, or refused.

    Attributes
    ----------
    endog, exog : numpy.ndarray
        The rows used, in the input's order.
    formula : str or None
        The formula, if there was one.
    n_factors : int or "auto"
        The number of factors asked for.
    """

    _family: ClassVar[str] = ""

    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        entity: Any = None,
        time: Any = None,
        n_factors: int | str,
        entity_effects: bool = False,
        time_effects: bool = False,
        offset: Any = None,
        exposure: Any = None,
        missing: str = "drop",
    ) -> None:
        if not (isinstance(n_factors, str) and n_factors == "auto"):
            n_factors = check_integer("n_factors (unless 'auto')", n_factors, 0)
        for name, flag in (("entity_effects", entity_effects), ("time_effects", time_effects)):
            if not isinstance(flag, bool | np.bool_):
                raise ValueError(f"{name} must be True or False; got {flag!r}.")
        structure = Structure(n_factors, bool(entity_effects), bool(time_effects))
        offsets = {"offset": offset, "exposure": exposure}
        self._read(request.from_arrays(endog, exog, entity, time, offsets, structure), missing)

    @classmethod
    def from_formula(
        cls: type[Model],
        formula: str,
        data: Any,
        *,
        entity: Any = None,
        time: Any = None,
        offset: Any = None,
        exposure: Any = None,
        missing: str = "drop",
        eval_env: Any = 0,
    ) -> Model:
        """Build a model from a formula such as ``"y ~ x1 + x2 | firm + factors(2)"``.

        Parameters
        ----------
        formula : str
            Left of the bar, patsy's language and ``lag(x, k)``; there is no intercept
            unless it says ``1 +``. Right of it, ``factors(R)`` or ``factors(auto)``, and
            the entity or time variable for additive effects. It is evaluated as Python.
        data : DataFrame, dict or PanelData
            One row for each entity and period, from pandas or polars. It is not changed.
        entity, time : str or array_like, optional
            The id columns. By default the two levels of the data's index.
        offset : str or array_like, optional
            Added to the index with a slope of one.
        exposure : str or array_like, optional
            Poisson only: its log is added to the index.
        missing : {"drop", "raise"}
            Whether rows with missing values are dropped and counted, or refused.
        eval_env : int, dict or patsy.EvalEnvironment
            Where to find the formula's other names: that many frames above the caller,
            or in this namespace.

        Returns
        -------
        IFEModel

        Examples
        --------
        >>> import ifepanel as ife
        >>> data = ife.datasets.simulate(30, 20, family="logit", rng=0)
        >>> model = ife.IFELogit.from_formula(
        ...     "y ~ x | factors(2)", data, entity="entity", time="time")
        >>> model.fit().converged
        True
        """
        if isinstance(eval_env, Mapping) or eval_env == -1:
            eval_env = patsy.EvalEnvironment([eval_env] if isinstance(eval_env, Mapping) else [])
        environment = patsy.EvalEnvironment.capture(eval_env, reference=1)
        namespace = environment.with_outer_namespace({"np": np}).namespace
        offsets = {"offset": offset, "exposure": exposure}
        model = cls.__new__(cls)
        model._read(request.from_formula(formula, data, entity, time, offsets, namespace), missing)
        return model

    @single_blas_thread()
    def _read(self, asked: request.Request, missing: str) -> None:
        if not self._family:
            raise TypeError(
                "IFEModel has no family. Use IFELogit, IFEProbit, IFEPoisson or IFELinear."
            )
        check_choice("missing", missing, ["drop", "raise"])
        request.check_exposure(self._family, "exposure" in asked.offsets)
        self._attach(build_sample(asked, FAMILIES[self._family], missing), asked.frame)

    def _attach(self, sample: Sample, source: pd.DataFrame | None) -> None:
        self._sample, self._source = sample, source
        self._last: tuple[Parameters, float] | None = None
        self.formula, self.n_factors = sample.formula, sample.structure.n_factors
        names, rows = sample.design.names, sample.kept_rows
        y, x, index = np.zeros(0), np.zeros((0, len(names))), None
        if rows is not None:
            in_order = (np.diff(rows.positions) > 0).all()
            order = slice(None) if in_order else np.argsort(rows.positions)
            y, x = rows.panel.y[order], rows.panel.x[order]
            index = rows.index if len(y) == len(rows.index) else rows.index[rows.positions[order]]
        endog = pd.Series(y, index, name=sample.outcome.name, copy=False)
        LikelihoodModel.__init__(
            self, endog, pd.DataFrame(x, index, names, copy=False), hasconst=False
        )
        if rows is None:
            self.endog = self.exog = None

    def _parts(self) -> tuple[Any, ...]:
        return self._sample, self._source

    @classmethod
    def _from_parts(cls, *parts: Any) -> IFEModel:
        kind = next(kind for kind in _MODELS if kind._family == parts[0].family)
        model = kind.__new__(kind)
        model._attach(*parts)
        return model

    def _remember(self, fitted: Fitted) -> None:
        if fitted.settings.method == "newton":
            self._last = fitted.point.theta, fitted.settings.penalty

    @single_blas_thread()
    def fit(
        self,
        *,
        method: str = "newton",
        penalty: float | None = None,
        n_starts: int = 1,
        cov_type: str = "nonrobust",
        groups: Any = None,
        max_factors: int | None = None,
        maxiter: int | None = None,
        tol: float | None = None,
        rng: Any = None,
    ) -> IFEResults:
        r"""Estimate the slopes and the effects.

        The estimate minimises
        :math:`-\ell(\beta, A, G) + \frac{\text{penalty}}{2}(\|A\|_F^2 + \|G\|_F^2)`,
        from a nuclear-norm start. The linear model has half the sum of squares for
        :math:`-\ell`.

        Parameters
        ----------
        method : {"newton", "gradient"}
            Damped Newton, or the paper's unpenalised gradient descent.
        penalty : float, optional
            By default 0.1 for logit and probit and 0 otherwise. Where Poisson effects
            diverge at the default, a small penalty is chosen, with a warning.
        n_starts : int
            The number of starts; all but the first are random. The best optimum is kept.
        cov_type : {"nonrobust", "robust", "cluster"}
            The covariance of the slopes and of the partial effects.
        groups : str, array_like or a pair of them, optional
            One or two cluster variables. By default the entity.
        max_factors : int, optional
            With ``factors(auto)``, the most to consider.
        maxiter : int, optional
            By default 500 for Newton and 10,000 for gradient descent.
        tol : float, optional
            The Newton decrement, or the relative fall in gradient descent, at which to
            stop. By default 1e-8.
        rng : int or numpy.random.Generator, optional
            Seeds the random starts. By default they are the same in every run.

        Returns
        -------
        IFEResults
        """
        settings = read_settings(self._sample, method, penalty, n_starts, maxiter, tol, rng)
        covariance, description = read_covariance(self._sample, self._source, cov_type, groups)
        fitted = estimate(self._sample, settings, covariance, description, max_factors)
        self._remember(fitted)
        return IFEResults._from_parts(fitted, fitted.slopes, fitted.point, self)

    @single_blas_thread()
    def select_factors(self, max_factors: int | None = None) -> FactorSelection:
        """Choose the number of factors by the ratio of singular values.

        Parameters
        ----------
        max_factors : int, optional
            The most to consider. By default 5, or fewer in a small panel.

        Returns
        -------
        FactorSelection
        """
        return FactorSelection(select(self._sample, max_factors))

    @single_blas_thread()
    def _profiled(self, params: Any, penalty: float | None) -> tuple[Panel, Parameters, float]:
        names, panel = self._sample.design.names, self._sample.panel
        if isinstance(params, pd.Series) and set(params.index) == set(names):
            params = params[names]
        slopes = np.atleast_1d(np.asarray(params, dtype=float))
        if slopes.shape != (len(names),) or not np.isfinite(slopes).all():
            raise ValueError(f"params must be {len(names)} finite slopes; got {params!r}.")
        if self._last is None:
            self.fit(penalty=penalty)
        assert self._last is not None
        start, last = self._last
        penalty = last if penalty is None else check_number("penalty", penalty, zero=True)
        solution = fit_effects(panel, start, slopes, Settings(start.rank, penalty))
        if not solution.converged:
            warn_not_converged("The effects did not converge at these slopes. Raise the penalty.")
        return panel, solution.theta, penalty

    def loglike(self, params: Any, *, penalty: float | None = None) -> float:
        """Return the penalised log-likelihood of the slopes, with the effects profiled out.

        The fit maximises this function. ``llf`` in the results leaves the penalty out.

        Parameters
        ----------
        params : array_like
            The K slopes.
        penalty : float, optional
            By default that of the latest fit, whose effects are the starting point.

        Returns
        -------
        float
        """
        return profile.loglike(*self._profiled(params, penalty))

    def score(self, params: Any, *, penalty: float | None = None) -> Array:
        """Return the gradient of :meth:`loglike`, which takes the same arguments."""
        return profile.score(*self._profiled(params, penalty))

    def hessian(self, params: Any, *, penalty: float | None = None) -> Array:
        """Return the Hessian of :meth:`loglike`, which takes the same arguments."""
        return profile.hessian(*self._profiled(params, penalty))

    def information(self, params: Any, *, penalty: float | None = None) -> Array:
        """Return minus :meth:`hessian`, which takes the same arguments."""
        return -self.hessian(params, penalty=penalty)

    def predict(
        self,
        params: Any,
        exog: Any = None,
        *,
        which: str = "mean",
        entity: Any = None,
        time: Any = None,
        offset: Any = None,
        exposure: Any = None,
    ) -> pd.Series:
        """Predict as :meth:`IFEResults.predict` does, with the effects fitted at ``params``."""
        theta, offsets = self._profiled(params, None)[1], {"offset": offset, "exposure": exposure}
        return prediction.predict(self._sample, theta, exog, which, (entity, time), offsets)


class IFELogit(IFEModel):
    """Logit with interactive fixed effects: P(y = 1) = 1 / (1 + exp(-z)).

    It takes the arguments of :class:`IFEModel`. The outcome is 0/1 or boolean.
    """

    _family = "logit"


class IFEProbit(IFEModel):
    """Probit with interactive fixed effects: P(y = 1) is the normal distribution function at z.

    It takes the arguments of :class:`IFEModel`. The outcome is 0/1 or boolean.
    """

    _family = "probit"


class IFEPoisson(IFEModel):
    """Poisson with interactive fixed effects: E(y) = exp(z).

    It takes the arguments of :class:`IFEModel`. The outcome is a count, or any
    non-negative flow; fit the latter with ``cov_type="robust"``.
    """

    _family = "poisson"


class IFELinear(IFEModel):
    """Least squares with interactive fixed effects (Bai 2009): E(y) = z.

    It takes the arguments of :class:`IFEModel`. Tests use the t distribution.
    """

    _family = "linear"


_MODELS = (IFELogit, IFEProbit, IFEPoisson, IFELinear)
