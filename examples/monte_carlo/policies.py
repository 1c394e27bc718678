"""Studies of treatment effects: synthetic DID's placebo study, and placebo laws on real panels."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from panels import ONLY_PLACEBOS, PANELS, RealPanel, from_folder
from recording import Cell, Row, draw_options, point, rows_of
from synthetic import YARDSTICKS, synthetic_did

import ifepanel as ife

TRUTH = {"ATT": 0.0}


def yardstick(cell: Cell, count: int, rng: np.random.Generator) -> Iterator[Row]:
    data = YARDSTICKS[cell["panel"]].simulate(rng)
    study = partial(
        ife.IFETreatment.from_formula, data=data, treatment="policy", entity="entity", time="time"
    )
    advised = study("y ~ 0 | entity + time + factors(robust)")
    yield from rows_of({"Advised": partial(advised.fit, **draw_options(count, rng))}, TRUTH)
    yield point("Synthetic DID", "ATT", 0.0, synthetic_did(data))
    yield point(
        "Two-way", "ATT", 0.0, study("y ~ 0 | entity + time").fit(inference=None).params["ATT"]
    )


@dataclass(frozen=True)
class Law:
    """A law with no effect, for entities of a real panel drawn at random, in its last periods."""

    panel: RealPanel
    n_after: int
    counts: tuple[int, ...] = (1, 3, 10)  # of treated entities
    options: dict[str, str] | None = None

    def study(self, treated: np.ndarray, factors: int | str, **changes: Any) -> ife.IFETreatment:
        data, (entity, time) = self.panel.data, self.panel.ids
        late = data[time] >= np.unique(data[time])[-self.n_after]
        options = {
            "family": self.panel.family,
            "exposure": self.panel.exposure,
            **(self.options or {}),
        }
        return ife.IFETreatment.from_formula(
            f"{self.panel.outcome} ~ 0 | {entity} + {time} + factors({factors})",
            data,
            treatment=late & data[entity].isin(treated),
            entity=entity,
            time=time,
            **options | changes,
        )


LAWS = {
    "divorce": Law(PANELS["divorce"], 8, options={"weights": "stpop"}),
    "Guns": Law(PANELS["Guns"], 5, (1, 3, 10, 20)),
    "castle": Law(
        RealPanel(
            partial(from_folder, "castle.csv"),
            ("state", "year"),
            "poisson",
            "homicide_c",
            "",
            "population",
        ),
        3,
    ),
    "driving": Law(PANELS["driving"], 6),
    "any murder": Law(PANELS["any murder"], 4),
    "wagepan": Law(PANELS["wagepan"], 3, (1, 3, 10, 200)),
    "mathpnl": Law(ONLY_PLACEBOS["mathpnl"], 2, (10,)),
}


def laws(cell: Cell, count: int, rng: np.random.Generator) -> Iterator[Row]:
    law, draws = LAWS[cell["panel"]], draw_options(count, rng)
    treated = rng.choice(law.panel.data[law.panel.ids[0]].unique(), cell["treated"], replace=False)
    methods = {"Advised": "robust", "Two-way": 0}
    yield from rows_of(
        {name: partial(law.study(treated, own).fit, **draws) for name, own in methods.items()},
        TRUTH,
    )
    if law.panel.family != "linear" and cell["treated"] == 10:
        linear = law.study(treated, "robust", family="linear", exposure=None)
        yield point("Linear", "ATT", 0.0, linear.fit(inference=None, n_jobs=1).params["ATT"])
