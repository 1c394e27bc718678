"""Replicate Table 5 of Xu, Miao, Dhaene and Beyhum, and check how much it can bear.

python examples/rd_spillovers.py [path to rd-data.txt]
"""

from __future__ import annotations

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import sparse, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import ifepanel as ife

FORMULA = "y ~ spilltech + spillsic + rd + sales + rd_zero | factors(1)"
ROWS = ["spilltech", "spillsic", "rd", "sales"]
PUBLISHED = {  # slopes, then standard errors
    "IFE": ([0.139, 0.065, 0.269, 0.440], [0.044, 0.039, 0.074, 0.044]),
    "Analytical": ([0.222, 0.060, 0.255, 0.420], [0.044, 0.039, 0.074, 0.044]),
    "Bootstrap": ([0.132, 0.045, 0.287, 0.378], [0.047, 0.044, 0.082, 0.049]),
}


def probit(data: pd.DataFrame) -> ife.IFEProbit:
    return ife.IFEProbit.from_formula(FORMULA, data, entity="firm", time="year")


def cells(slopes: np.ndarray | list[float], errors: np.ndarray | list[float]) -> list[str]:
    return [f"{b:.3f} ({se:.3f})" for b, se in zip(slopes, errors, strict=True)][: len(ROWS)]


def overprojected_correction(res: ife.IFEResults, data: pd.DataFrame) -> list[str]:
    """Correct analytically, but also remove firm and year effects that the model does not have.

    This is not a valid correction. It shows where the published column comes from.
    """
    firm, year = (pd.factorize(data[name], sort=True)[0] for name in ("firm", "year"))
    a, g = res.loadings.factor1.to_numpy()[firm], res.factors.factor1.to_numpy()[year]
    x, sign = res.model.exog, 2 * res.model.endog - 1
    z = sign * res.predict(which="linear").to_numpy()
    mills = np.exp(stats.norm.logpdf(z) - stats.norm.logcdf(z))
    weight = mills * (mills + z)  # the observed curvature
    third = sign * (weight * (2 * mills + z) - mills)

    rows, ones = np.arange(len(z)), np.ones(len(z))
    parts = [(g, firm), (a, year), (ones, firm), (ones, year)]
    span = sparse.hstack([sparse.csr_matrix((v, (rows, codes))) for v, codes in parts]).tocsr()
    weighted = span.multiply(np.maximum(weight, 1e-4)[:, None]).T
    x = x - span @ np.linalg.lstsq((weighted @ span).toarray(), weighted @ x, rcond=1e-13)[0]

    cov = np.linalg.inv(x.T @ (weight[:, None] * x))
    leverage = sum(v**2 / np.bincount(codes, weight * v**2)[codes] for v, codes in parts[:2])
    bias = cov @ x.T @ ((third / 2 - sign * mills * weight) * leverage)
    return cells(res.params.to_numpy() - bias, np.sqrt(np.diag(cov)))


def show(title: str, table: object) -> None:
    print(f"\n{title}\n{table.to_string() if isinstance(table, pd.DataFrame) else table}")


def main(path: str | None = None) -> None:
    data = ife.datasets.load_rd(path)
    model = probit(data)
    res = model.fit()
    ours = {
        "IFE": res,
        "Analytical": res.bias_corrected("analytical"),
        "Bootstrap": res.bias_corrected("bootstrap-median", rng=1),
    }
    table = {}
    for name, result in ours.items():
        table[name, "published"] = cells(*PUBLISHED[name])
        table[name, "ifepanel"] = cells(result.params, result.bse)
    show("Table 5, beside the published one", pd.DataFrame(table, ROWS))
    show("Slopes", ife.compare(ours))
    show("Average partial effects", ife.compare({k: r.ape() for k, r in ours.items()}))
    print(f"\nFactors chosen: {res.select_factors(max_factors=3).n_factors}")

    samples = {
        "Paper's sample": model,
        "All 729 firms": probit(ife.datasets.load_rd(path, balanced=False)),
        "Without 2000-2001": probit(data[data.year < 2000]),
    }
    corrected = {k: m.fit().bias_corrected("bootstrap-median", rng=1) for k, m in samples.items()}
    show(
        "Other samples, uncorrected", ife.compare({k: r.uncorrected for k, r in corrected.items()})
    )
    show("Other samples, corrected", ife.compare(corrected))

    fits = {f"penalty={p}": model.fit(penalty=p) for p in (0.01, 0.1, 0.35, 1.0)}
    show(
        "Other penalties, uncorrected",
        ife.compare({"gradient": model.fit(method="gradient"), **fits}),
    )
    corrected = {k: r.bias_corrected("bootstrap-median", rng=1) for k, r in fits.items()}
    corrected["recipe"] = fits["penalty=0.35"].bias_corrected(
        "bootstrap-mean", draw_penalty=1.5, rng=1
    )
    show("Other penalties, corrected", ife.compare(corrected))

    with warnings.catch_warnings():  # stopped on purpose where it passes the published slopes
        warnings.simplefilter("ignore", ConvergenceWarning)
        early = model.fit(method="gradient", tol=1e-15, maxiter=630)
    table = {
        "Descent, 630 steps": cells(early.params, early.bse),
        "Overprojected": overprojected_correction(early, data),
        "Published analytical": cells(*PUBLISHED["Analytical"]),
    }
    show("Where the published analytical column comes from", pd.DataFrame(table, ROWS))


if __name__ == "__main__":
    main(*sys.argv[1:2])
