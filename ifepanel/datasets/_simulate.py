"""The simulation designs of Xu, Miao, Dhaene and Beyhum (2026)."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ifepanel._families import FAMILIES, FAMILY_NAMES
from ifepanel._options import check_choice, check_integer, seed_from

_COEFFICIENT = 0.5
# A Poisson mean is the exponential of the index, so undamped factors would give enormous counts.
_POISSON_DAMPING = 0.25


def simulate(
    n_entities: int,
    n_periods: int,
    *,
    family: str = "logit",
    scenario: int = 1,
    n_factors: int = 2,
    rng: Any = None,
) -> pd.DataFrame:
    """Simulate a balanced panel with interactive fixed effects.

    The linear index of entity i in period t is ``0.5 * x_it + a_i'g_t``, where the loadings
    ``a_i`` and the factors ``g_t`` are independent and standard normal. The regressor ``x`` has a
    factor structure plus standard normal noise.

    Parameters
    ----------
    n_entities : int
        The number of entities. The paper uses 30.
    n_periods : int
        The number of periods. The paper uses 20, 30 and 40.
    family : {"logit", "probit", "poisson", "linear"}, default "logit"
        The distribution of the outcome given the index. The paper studies logit and probit. The
        linear model has standard normal disturbances. For Poisson, ``a_i'g_t`` is divided by four
        to keep the counts moderate.
    scenario : {1, 2, 3, 4}, default 1
        The simulation design:

        1. The factor structure of ``x`` is independent of that of the outcome.
        2. ``x`` is ``0.3 * a_i'g_t`` plus noise, and so is correlated with the effects.
        3. As 1, but the loadings of a tenth of the entities (rounded up) are set to 3.
        4. As 1, but the factors of a twentieth of the periods (rounded up) are multiplied by 10.
    n_factors : int, default 2
        The number of factors. The paper uses two.
    rng : int or numpy.random.Generator, optional
        The seed, or a generator from which a seed is drawn.

    Returns
    -------
    pandas.DataFrame
        One row for each entity and period, with the columns ``entity``, ``time``, ``y`` and ``x``.

    References
    ----------
    Xu, Miao, Dhaene and Beyhum (2026). Bootstrap Inference in Nonlinear Panel Data Models with
    Interactive Fixed Effects. arXiv:2604.26826.

    Examples
    --------
    >>> import ifepanel as ife
    >>> data = ife.datasets.simulate(30, 20, family="probit", scenario=2, rng=0)
    >>> data.shape
    (600, 4)
    >>> list(data.columns)
    ['entity', 'time', 'y', 'x']
    """
    n = check_integer("n_entities", n_entities, 1)
    t = check_integer("n_periods", n_periods, 1)
    rank = check_integer("n_factors", n_factors, 0)
    check_choice("family", family, FAMILY_NAMES)
    if check_integer("scenario", scenario, 1) > 4:
        raise ValueError(f"scenario must be 1, 2, 3 or 4; got {scenario!r}.")
    generator = np.random.default_rng(seed_from(rng))
    loadings = generator.normal(size=(n, rank))
    factors = generator.normal(size=(t, rank))
    if scenario == 3:
        loadings[generator.choice(n, -(-n // 10), replace=False)] = 3.0
    if scenario == 4:
        factors[generator.choice(t, -(-t // 20), replace=False)] *= 10.0
    effects = (loadings @ factors.T).ravel()
    x = generator.normal(size=n * t)
    if scenario == 2:
        x += 0.3 * effects
    else:
        x += (generator.normal(size=(n, rank)) @ generator.normal(size=(rank, t))).ravel()
    distribution = FAMILIES[family]
    index = _COEFFICIENT * x + effects * (_POISSON_DAMPING if family == "poisson" else 1.0)
    y = distribution.sample(distribution.mean(index), 1.0, generator)
    y = y.astype(float if distribution.has_scale else np.int64)
    ids = {"entity": np.repeat(np.arange(n), t), "time": np.tile(np.arange(t), n)}
    return pd.DataFrame({**ids, "y": y, "x": x})
