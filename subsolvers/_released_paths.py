"""Keeps released import paths such as `ccray.subsolvers.cmaes` working, as other names of the same modules."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_FOLDERS = {
    "lbfgs": "local",
    **dict.fromkeys(("cmaes", "de", "echt", "mos", "mvmo", "sansde"), "evolution"),
    **dict.fromkeys(("coordinate", "mts", "solis_wets"), "direct"),
}


class ReleasedPaths:
    """A finder and loader. Files of those names would have to import every public name again."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, module = name.rpartition(".")
        return ModuleSpec(name, self) if package == __package__ and module in _FOLDERS else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        name = module.__name__.rpartition(".")[2]
        sys.modules[module.__name__] = importlib.import_module(f"{__package__}.{_FOLDERS[name]}.{name}")
