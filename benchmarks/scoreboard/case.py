"""A problem as every solver sees it, and its score."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

FEASIBLE = 1e-4  # for an equality; an inequality must hold to a hundredth of this, for the rivals' sake
BUDGETS = (3, 10, 30, 100, 300, 1000)  # evaluations a variable


@dataclass
class Case:
    """`model(x, *args)` returns what `form` says: a "value", "residuals", or (f, g, h) as a "model"."""

    model: Callable[..., Any]
    bounds: np.ndarray
    least: float  # the least value, or the best that is known
    args: tuple[Any, ...] = ()
    form: str = "value"
    x0: np.ndarray | None = None
    integer: np.ndarray | None = None
    true_value: Callable[[np.ndarray], float] | None = None  # where the model has an error
    options: dict[str, Any] = field(default_factory=dict)  # what else the model offers, as keywords of ccray's
    budgets: tuple[float, ...] = BUDGETS
    shape: tuple[int, ...] | None = None  # of the variables, if they are a field
    most_digits: float = 8
    solved: float = 0.0  # an error under this counts as this

    @property
    def start(self) -> np.ndarray:
        x = self.bounds.mean(axis=1) if self.x0 is None else self.x0
        return x if self.integer is None else np.where(self.integer, np.floor(x + 0.5), x)

    def outputs(self, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        found = self.model(x, *self.args)
        if self.form == "model":
            return float(np.sum(found[0])), np.asarray(found[1], float), np.asarray(found[2], float)
        return float(found @ found if self.form == "residuals" else np.sum(found)), np.zeros(0), np.zeros(0)

    def error(self, x: np.ndarray) -> float:
        return (self.true_value(x) if self.true_value else self.outputs(x)[0]) - self.least

    def digits(self, x: np.ndarray) -> float:
        """By how many digits the start's error has fallen. An infeasible point has gained none."""
        _, g, h = self.outputs(x)
        if not ((g <= FEASIBLE / 100).all() and (abs(h) <= FEASIBLE).all()):
            return 0.0
        share = max(max(self.error(x), self.solved) / abs(self.error(self.start)), 10.0**-self.most_digits)
        return float(max(-np.log10(share), 0.0))
