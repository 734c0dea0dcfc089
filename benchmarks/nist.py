"""NIST's 27 Statistical Reference Datasets for nonlinear regression, from both starts and with no bounds.

It prints the evaluations after which `least_squares` and scipy's `trf` first have the certified sum of squares.
"""

import argparse
import contextlib
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy import arctan, cos, exp, pi, sin
from scipy import optimize

import ccray

AGREEMENT = 1e-6  # relative
LANCZOS_FLOOR = 1e-20  # Lanczos1's certified 1.4e-25 is the rounding of its data, which float64 cannot resolve


def rational(degree: int) -> Callable[..., Any]:
    return lambda b, x: np.polyval(b[degree::-1], x) / np.polyval([*b[:degree:-1], 1], x)


def enso(b: Any, x: Any) -> Any:
    cycles = (12, b[1], b[2]), b[3:6], b[6:9]
    return b[0] + sum(c * cos(2 * pi * x / period) + s * sin(2 * pi * x / period) for period, c, s in cycles)


MODELS: dict[str, Callable[..., Any]] = {
    "Bennett": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": enso,
    "Eckerle": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss": lambda b, x: b[0] * exp(-b[1] * x) + sum(h * exp(-(((x - m) / w) ** 2)) for h, m, w in (b[2:5], b[5:])),
    "Hahn": rational(3),
    "Kirby": rational(2),
    "Lanczos": lambda b, x: sum(size * exp(-rate * x) for size, rate in b.reshape(3, 2)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x, z: b[0] - b[1] * x * exp(-b[2] * z),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
    "Thurber": rational(3),
}


class Dataset(NamedTuple):
    residuals: Callable[[np.ndarray], np.ndarray]
    starts: np.ndarray  # a row for each
    certified: float
    deviations: np.ndarray  # of the certified parameters

    @property
    def target(self) -> float:
        return max(self.certified * (1 + AGREEMENT), LANCZOS_FLOOR)


def read(path: Path) -> Dataset:
    text = path.read_text()
    table = np.array([row.split() for row in re.findall(r"^\s*b\d+\s*=(.*)$", text, re.MULTILINE)], float)
    y, *x = np.loadtxt(text.splitlines()[60:]).T
    y = np.log(y) if path.stem == "Nelson" else y
    model = next(model for name, model in MODELS.items() if path.stem.startswith(name))

    def residuals(b: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return model(b, *x) - y

    certified = float(re.findall(r"Residual Sum of Squares:\s*(\S+)", text)[0])
    return Dataset(residuals, table[:, :2].T, certified, table[:, 3])


def needed(data: Dataset, solve: Callable[..., Any]) -> tuple[float, Any]:
    """The evaluations to the certified value, and the result of the whole run."""
    values, result = [], None

    def counted(b: np.ndarray) -> np.ndarray:
        residuals = data.residuals(b)
        values.append(residuals @ residuals)
        return residuals

    with contextlib.suppress(ValueError):
        result = solve(counted)
    return next((k + 1 for k, value in enumerate(values) if value <= data.target), np.inf), result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of NIST's .dat files")
    parser.add_argument("--seed", type=int, default=1)
    given, rows = parser.parse_args(), []
    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": 10_000}
    print(f"{'':12}     trf   ccray")
    for path in sorted(given.data.glob("*.dat")):
        data = read(path)
        for number, x0 in enumerate(data.starts, 1):
            theirs, _ = needed(data, lambda f, x0=x0: optimize.least_squares(f, x0, **tight))
            ours, fit = needed(data, lambda f, x0=x0: ccray.least_squares(f, x0=x0, seed=given.seed, workers=1))
            rows.append((theirs, ours, "error" in fit.message))
            print(f"{path.stem:10} {number}{theirs:8}{ours:8}", "called inexact" * rows[-1][2], flush=True)
    theirs, ours, inexact = np.array(rows).T
    print(f"Of {len(rows)} starts, trf solves {np.isfinite(theirs).sum()} and ccray {np.isfinite(ours).sum()}.")
    print(f"Median evaluations: trf {np.median(theirs):.0f}, ccray {np.median(ours):.0f}.")
    print(f"ccray needs no more on {(ours <= theirs).sum()}, and calls {inexact.sum():.0f} inexact.")


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        main()
