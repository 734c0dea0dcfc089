"""Subsolvers by name. A new one takes its file and a line here and in `ccray/__init__.py`."""

import importlib
from typing import Any

from ccray._model.errors import InputError, brief, look_up
from ccray.subsolvers._protocol import Subsolver

SUBSOLVERS = {
    "cma-es": "evolution.cmaes.CMAES",
    "coordinate": "direct.coordinate.CoordinateSearch",
    "de": "evolution.de.DE",
    "echt-de": "evolution.echt.ECHTDE",
    "l-bfgs": "local.lbfgs.LBFGS",
    "mos": "evolution.mos.MOS",
    "mts-ls1": "direct.mts.MTSLS1",
    "mvmo-sh": "evolution.mvmo.MVMOSH",
    "sansde": "evolution.sansde.SaNSDE",
    "solis-wets": "direct.solis_wets.SolisWets",
}


def load_class(path: str) -> Any:
    module, name = path.rsplit(".", 1)
    return getattr(importlib.import_module(f"ccray.subsolvers.{module}"), name)


def resolve(subsolver: Any) -> Subsolver:
    if isinstance(subsolver, str):
        return load_class(look_up("subsolver", subsolver, SUBSOLVERS))()
    if not isinstance(subsolver, Subsolver):
        raise InputError(
            f"A subsolver must be a name or a settings object such as ccray.SaNSDE(), but got {brief(subsolver)}. "
            "For one of your own, subclass ccray.subsolvers.Subsolver and pass an instance."
        )
    return subsolver


def load_all() -> None:
    """Registers the class of every subsolver's state."""
    for path in SUBSOLVERS.values():
        load_class(path)
