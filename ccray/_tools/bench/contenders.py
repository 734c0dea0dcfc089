"""The methods that a benchmark compares, from their text: `decc-rag+mine.py:Solver(offspring=20)`."""

import ast
import contextlib
import dataclasses
import hashlib
import inspect
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ccray._engine.method import PRESETS, Method, resolve_method
from ccray._evaluation.job import Capabilities, Gate
from ccray._grouping import registry as groupings
from ccray._grouping.protocol import Grouping
from ccray._model.definition import Definition
from ccray._model.errors import InputError, brief, unknown
from ccray._numerics.types import Array
from ccray._tools.inputs import load_attribute
from ccray.subsolvers import _registry as subsolvers
from ccray.subsolvers._protocol import Subsolver

_PLUS = re.compile(r"\+(?![^(]*\))")  # outside brackets
_PART = re.compile(r"(?P<name>.+?)(?:\((?P<settings>[^/]*)\))?")
_KEYWORDS = ("method", "grouping", "subsolver")
_ONE_GROUP, _SEVERAL_GROUPS = "de", "decc"  # the presets whose parts are replaced, where the text names none


class Contender(NamedTuple):
    label: str
    method: str
    grouping: Any = None
    subsolver: Any = None

    def resolved(self, problem: Definition) -> Method:
        return resolve_method(self.method, self.grouping, self.subsolver, problem)

    def fingerprint(self) -> str:
        """It changes with the settings, and with the source of the user's own class or function."""
        texts = [self.method, *map(_description, (self.grouping, self.subsolver))]
        return hashlib.sha256("\n".join(texts).encode()).hexdigest()


class _Spent(BaseException):
    """A method's own `except Exception` must not catch it."""


@dataclass(frozen=True)
class OutsideMethod(Subsolver):
    """A user's `function(fun, bounds, x0, max_evals, seed)` as one long turn, so that the gate counts its points."""

    function: Callable[..., Any]
    settings: Mapping[str, Any]

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(handles_constraints=True, repeats_points=True)

    def turn_evals(self, dim: int, wanted: int, state: Any) -> int:
        return np.iinfo(np.int32).max

    def start(self, gate: Gate, rng: np.random.Generator) -> int:
        return int(rng.integers(1, 2**31))

    def evolve(self, state: int, gate: Gate) -> None:
        def fun(x: Array) -> Any:
            if not (gate.left and gate.open):
                raise _Spent
            if np.shape(x) != gate.x.shape:
                raise InputError(f"A method evaluated a point of shape {np.shape(x)}. Give {gate.x.size} numbers.")
            [outputs] = gate.measure(np.array(x, float))
            return (outputs[0], *gate.rows.standard_form(outputs[1:])) if gate.rows.constrained else outputs[0]

        with contextlib.suppress(_Spent):
            bounds = np.column_stack([gate.lower, gate.upper])
            self.function(fun, bounds, gate.x.copy(), gate.left, state, **self.settings)


def parse_contender(text: str) -> Contender:
    chosen: dict[str, Any] = {}
    for part in _PLUS.split(text):
        found = _parse_part(part.strip())
        if twice := found.keys() & chosen.keys():
            raise InputError(f"--method {text} names more than one {twice.pop()}. Repeat --method to compare them.")
        chosen |= found
    chosen.setdefault("method", _SEVERAL_GROUPS if "grouping" in chosen else _ONE_GROUP)
    if isinstance(chosen.get("subsolver"), OutsideMethod) and _PLUS.search(text):
        raise InputError(f"--method {text} joins a whole method to something else. Name the function alone.")
    return Contender(text if "(" in text or ".py" in text else text.lower(), **chosen)


def _parse_part(part: str) -> dict[str, Any]:
    if not (match := _PART.fullmatch(part)):
        raise InputError("--method has an empty part. Write it as decc-rag+cma-es.")
    name, settings = match["name"], _parse_settings(part, match["settings"] or "")
    if ".py:" in name or name.endswith(".py"):
        file, _, attribute = name.rpartition(":") if ".py:" in name else (name, "", "")
        found = load_attribute(Path(file), attribute)
    elif name.lower() in subsolvers.SUBSOLVERS:
        found = subsolvers.load_class(subsolvers.SUBSOLVERS[name.lower()])
    elif name.lower() in groupings.GROUPINGS:
        found = groupings.load_class(groupings.GROUPINGS[name.lower()])
    elif name.lower() in (*PRESETS, *groupings.NAMES):
        found = {"method" if name.lower() in PRESETS else "grouping": name.lower()}
    else:
        raise unknown("method", name, [*PRESETS, *groupings.NAMES])
    return _as_keywords(part, found, settings)


def _parse_settings(part: str, text: str) -> dict[str, Any]:
    with contextlib.suppress(SyntaxError, ValueError):
        call = ast.parse(f"settings({text})", mode="eval").body
        if isinstance(call, ast.Call) and not call.args:
            return {str(keyword.arg): ast.literal_eval(keyword.value) for keyword in call.keywords}
    raise InputError(f"Cannot read the settings in {part}. Write them as name(size=20, rule='best').")


def _as_keywords(part: str, found: Any, settings: dict[str, Any]) -> dict[str, Any]:
    if isinstance(found, Mapping):
        if settings:
            raise InputError(f"{part}: only a subsolver or a grouping takes settings, as in decc-rag+rag(groups=4).")
        if strangers := found.keys() - set(_KEYWORDS):
            raise unknown(f"key in {part}", strangers.pop(), _KEYWORDS)
        return dict(found)
    try:
        if isinstance(found, type) and issubclass(found, Subsolver | Grouping):
            found = found(**settings)
        elif isinstance(found, Subsolver | Grouping):
            found = dataclasses.replace(found, **settings) if settings else found  # type: ignore[type-var]
        elif callable(found):
            inspect.signature(found).bind("fun", "bounds", "x0", "max_evals", "seed", **settings)
            found = OutsideMethod(found, settings)
        else:
            raise TypeError(f"it is {brief(found)}")
    except InputError:
        raise
    except TypeError as error:
        raise InputError(
            f"Cannot use {part} ({error}). Give a Subsolver, a Grouping, a dict of method, grouping and subsolver, "
            "or a function(fun, bounds, x0, max_evals, seed)."
        ) from None
    return {"grouping" if isinstance(found, Grouping) else "subsolver": found}


def _description(part: Any) -> str:
    if not isinstance(part, Subsolver | Grouping):
        return repr(part)
    code = part.function if isinstance(part, OutsideMethod) else type(part)
    settings = re.sub(r" at 0x\w+", "", repr(vars(part)))
    if getattr(code, "__module__", "").startswith("ccray."):
        return settings
    members = [code] if inspect.isfunction(code) else [m for m in vars(code).values() if inspect.isfunction(m)]
    written = [m for m in members if Path(inspect.unwrap(m).__code__.co_filename).is_file()]  # not by `dataclass`
    return settings + "".join(map(inspect.getsource, written))
