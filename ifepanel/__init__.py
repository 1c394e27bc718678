"""Panel models with interactive fixed effects, and bootstrap inference for them."""

from ifepanel import datasets
from ifepanel._messages import BootstrapError, DroppedRowsWarning, IFEWarning
from ifepanel._model import IFELinear, IFELogit, IFEModel, IFEPoisson, IFEProbit
from ifepanel._present.compare import Comparison, compare
from ifepanel._present.summary import Summary
from ifepanel._results.bootstrap import BootstrapResults
from ifepanel._results.effects import APEResults
from ifepanel._results.fit import IFEResults
from ifepanel._results.selection import FactorSelection

__version__ = "0.1.0"

__all__ = [
    "APEResults",
    "BootstrapError",
    "BootstrapResults",
    "Comparison",
    "DroppedRowsWarning",
    "FactorSelection",
    "IFELinear",
    "IFELogit",
    "IFEModel",
    "IFEPoisson",
    "IFEProbit",
    "IFEResults",
    "IFEWarning",
    "Summary",
    "compare",
    "datasets",
]
