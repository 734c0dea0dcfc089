"""Large-scale black-box minimisation by cooperative coevolution.

Names load on first use, so that `import ccray` and `ccray --help` do not pay for Numba and SciPy.
"""

import importlib as _importlib
import os as _os
from typing import TYPE_CHECKING

from ccray._numerics.garbage import collector_paused as _collector_paused

__version__ = "0.2.0"

# In a checkout `subsolvers` and `problems` lie beside this folder; a wheel has them inside it.
if not _os.path.isdir(_os.path.join(__path__[0], "subsolvers")):
    __path__.append(_os.path.dirname(__path__[0]))

_HOMES = {
    "minimize": "_api.minimize",
    "least_squares": "_api.least_squares",
    "Optimizer": "_api.optimizer",
    "Trial": "_api.optimizer",
    "decompose": "_api.decompose",
    "scipy_method": "_api.scipy_method",
    "load": "_api.load",
    "plot": "_tools.plot",
    "report": "_tools.report.page",
    "Problem": "_model.problem",
    "Prior": "_model.prior",
    "Real": "_model.named",
    "Integer": "_model.named",
    "Choice": "_model.named",
    "InputError": "_model.errors",
    "Grouping": "_grouping.protocol",
    "RAG": "_grouping.rag",
    "RDG": "_grouping.rdg",
    "Static": "_grouping.static",
    "VIIC": "_grouping.viic",
    "CMAES": "subsolvers.evolution.cmaes",
    "CoordinateSearch": "subsolvers.direct.coordinate",
    "DE": "subsolvers.evolution.de",
    "ECHTDE": "subsolvers.evolution.echt",
    "LBFGS": "subsolvers.local.lbfgs",
    "MOS": "subsolvers.evolution.mos",
    "MTSLS1": "subsolvers.direct.mts",
    "MVMOSH": "subsolvers.evolution.mvmo",
    "SaNSDE": "subsolvers.evolution.sansde",
    "SolisWets": "subsolvers.direct.solis_wets",
}
_PACKAGES = ("problems", "subsolvers")

if TYPE_CHECKING:  # the same names, for type checkers and editors
    from ccray import problems as problems
    from ccray import subsolvers as subsolvers
    from ccray._api.decompose import decompose as decompose
    from ccray._api.least_squares import least_squares as least_squares
    from ccray._api.load import load as load
    from ccray._api.minimize import minimize as minimize
    from ccray._api.optimizer import Optimizer as Optimizer
    from ccray._api.optimizer import Trial as Trial
    from ccray._api.scipy_method import scipy_method as scipy_method
    from ccray._grouping.protocol import Grouping as Grouping
    from ccray._grouping.rag import RAG as RAG
    from ccray._grouping.rdg import RDG as RDG
    from ccray._grouping.static import Static as Static
    from ccray._grouping.viic import VIIC as VIIC
    from ccray._model.errors import InputError as InputError
    from ccray._model.named import Choice as Choice
    from ccray._model.named import Integer as Integer
    from ccray._model.named import Real as Real
    from ccray._model.prior import Prior as Prior
    from ccray._model.problem import Problem as Problem
    from ccray._tools.plot import plot as plot
    from ccray._tools.report.page import report as report
    from ccray.subsolvers.direct.coordinate import CoordinateSearch as CoordinateSearch
    from ccray.subsolvers.direct.mts import MTSLS1 as MTSLS1
    from ccray.subsolvers.direct.solis_wets import SolisWets as SolisWets
    from ccray.subsolvers.evolution.cmaes import CMAES as CMAES
    from ccray.subsolvers.evolution.de import DE as DE
    from ccray.subsolvers.evolution.echt import ECHTDE as ECHTDE
    from ccray.subsolvers.evolution.mos import MOS as MOS
    from ccray.subsolvers.evolution.mvmo import MVMOSH as MVMOSH
    from ccray.subsolvers.evolution.sansde import SaNSDE as SaNSDE
    from ccray.subsolvers.local.lbfgs import LBFGS as LBFGS
else:
    __all__ = sorted([*_HOMES, *_PACKAGES])

    def __getattr__(name: str) -> object:
        if name in _PACKAGES:
            return _importlib.import_module(f"ccray.{name}")
        if name in _HOMES:
            with _collector_paused():
                return getattr(_importlib.import_module(f"ccray.{_HOMES[name]}"), name)
        raise AttributeError(f"module 'ccray' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
