"""Imports point one way, so there is no circle, and each family owns its behaviour."""

import ast
import graphlib
import re

import pandas as pd
import pytest
from helpers import ROOT, ignoring

import ifepanel as ife
from ifepanel._families import FAMILIES
from ifepanel._kernels.losses import LOSSES

LAYERS = [
    "_arrays _messages", "_families _changes _options", "_panel", "_parameters", "_kernels",
    "_optimize", "_input _present", "_records", "_simulation", "_inference", "_fitting",
    "_selection", "_saving", "_results", "_model _treatment datasets",
]  # fmt: skip
NUMBA = re.compile(r"^\s*(import|from) (numba|llvmlite)\b", re.M)
HEIGHT = {part: height for height, parts in enumerate(LAYERS) for part in parts.split()}
MODULES = {
    ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): file
    for file in ROOT.glob("ifepanel/**/*.py")
}


def imported(module):
    """Those inside functions, and those for type checking, count too."""
    for node in ast.walk(ast.parse(MODULES[module].read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module in MODULES:
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in MODULES else node.module


def test_no_module_imports_itself_through_others():
    order = graphlib.TopologicalSorter({name: set(imported(name)) for name in MODULES})
    assert list(order.static_order())[-1] == "ifepanel"


def test_imports_point_down():
    for module in set(MODULES) - {"ifepanel"}:
        layer = module.split(".")[1]
        for other in {name.split(".")[1] for name in imported(module)} - {layer}:
            assert HEIGHT[other] < HEIGHT[layer], f"{module} imports {other}"


def test_only_the_kernels_use_numba():
    users = [name for name, file in MODULES.items() if NUMBA.search(file.read_text("utf-8"))]
    assert users and all(name.startswith("ifepanel._kernels.") for name in users)


def test_no_module_asks_for_a_familys_name():
    """The simulated datasets follow the paper's design for each family."""
    compares = re.compile(r"""(?<!for )family(\.name)? (==|!=|in|not in) [("']""")
    found = [name for name, file in MODULES.items() if compares.search(file.read_text("utf-8"))]
    assert found == ["ifepanel.datasets._simulate"]


@pytest.mark.parametrize("family", ["poisson", "probit", "linear"])
def test_a_family_under_a_new_name_needs_no_other_edit(family, monkeypatch):
    renamed = type("Renamed", (type(FAMILIES[family]),), {"name": "new"})()
    monkeypatch.setitem(FAMILIES, "new", renamed)
    monkeypatch.setitem(LOSSES, "new", LOSSES[family])
    data, tables = ife.datasets.simulate(40, 15, family=family, n_factors=1, rng=0), []
    for name in (family, "new"):
        model = type("Model", (ife.IFEModel,), {"_family": name})
        formula = "y ~ x | entity + factors(robust)"
        with ignoring(ife.IFEWarning):
            res = model.from_formula(formula, data, entity="entity", time="time").fit()
            final = res.bias_corrected("robust", reps=39, rng=0)
            checks = res.diagnose(rng=0).summary_frame()
        tables.append(pd.concat([final.summary_frame(), final.ape().summary_frame(), checks]))
    assert tables[0].equals(tables[1])
