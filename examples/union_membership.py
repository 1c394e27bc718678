"""Who joins a union? A probit on the wage panel that linearmodels ships.

The data are 545 young men from 1980 to 1987 (Vella and Verbeek 1998, Journal of
Applied Econometrics). Most never change status, so person effects drop them.
"""

from linearmodels import PanelOLS
from linearmodels.datasets import wage_panel

import ifepanel as ife

data = wage_panel.load().set_index(["nr", "year"])

static = ife.IFEProbit.from_formula("union ~ married + np.log(hours) | nr + year", data).fit()
dynamic = ife.IFEProbit.from_formula(
    "union ~ lag(union) + married + np.log(hours) | nr + year", data
).fit()
columns = {
    "Static": static,
    "Static, corrected": static.bias_corrected("analytical"),
    "Dynamic": dynamic,
    "Dynamic, corrected": dynamic.bias_corrected("analytical", bandwidth=1),
}
print(ife.compare(columns, title="Union membership"), end="\n\n")

# Does the union premium survive if the return to unobserved skill changes over time?
within = PanelOLS.from_formula("lwage ~ union + married + EntityEffects + TimeEffects", data)
factor = ife.IFELinear.from_formula("lwage ~ union + married | nr + year + factors(1)", data)
columns = {
    "Two-way effects": within.fit(cov_type="clustered", cluster_entity=True),
    "And one factor": factor.fit(cov_type="cluster", n_starts=5),
}
print(ife.compare(columns, title="Log wages"))
