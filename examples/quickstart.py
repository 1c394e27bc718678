"""Fit a probit with two factors to a short panel, and correct its bias. The true slope is 0.5."""

import ifepanel as ife

data = ife.datasets.simulate(100, 15, family="probit", scenario=1, rng=0)
model = ife.IFEProbit.from_formula("y ~ x | factors(2)", data, entity="entity", time="time")
res = model.fit()
print(res.summary(), end="\n\n")
print(res.bootstrap_ci(transform="yeo-johnson", rng=1), end="\n\n")

corrected = res.bias_corrected("bootstrap-median", transform="yeo-johnson", rng=1)
print(ife.compare({"Uncorrected": res, "Bootstrap": corrected, "Partial effect": corrected.ape()}))
