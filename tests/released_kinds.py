"""One run of every kind that a release can store, frozen beside the methods of `released_folders.py`.

It uses only the released interface. To freeze a new format, run
`python tests/released_kinds.py tests/fixtures/kinds-N.tar.xz`.
"""

import itertools
import sys
import tarfile
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from released_folders import valley
from scipy.optimize import LinearConstraint, rosen_der

import ccray

BOX = [(-2, 3)] * 8
NAMED = {
    "n": ccray.Integer(0, 9, 3),
    "rate": ccray.Real(1e-9, 1, log=True),
    "free": (None, None),
    "kind": ccray.Choice(["steel", "oak", "glass"]),
}
TOLD, OPEN = 150, 3


class Kind(NamedTuple):
    model: Callable
    run: Callable  # given the model and further keywords
    budget: int = 2400
    repeats: bool = True


def minimizing(bounds=BOX, **options):
    return lambda model, **more: ccray.minimize(model, bounds, **options, **more)


def design(p):
    return float(((p["n"] - 2.2) ** 2).sum() + np.log(p["rate"] / 3e-4) ** 2 + (p["free"] - 70) ** 2 + len(p["kind"]))


def residuals(x):
    return np.append(10 * (x[1:] - x[:-1] * x[:-1]), 1 - x)


def limited(x):
    return valley(x), [x[0] * x[0] + x[1] - 0.5], [x[2] - x[3]]


def kinked(x):
    return float(abs(np.cumsum(x - 0.3)).sum())


def rippled(x):
    z = np.cumsum(x - 0.3)
    return float((z * z - np.cos(20 * z)).sum())


def pairs(x):
    return sum(map(valley, x.reshape(-1, 2)))


def noisy(x):
    return valley(x) + np.random.normal(0, 0.1)


def by_terms(term, **more):
    return ccray.minimize(ccray.Problem.from_terms(term, [[k, k + 1] for k in range(7)], BOX), **more)


KINDS = {
    "named": Kind(design, minimizing(NAMED)),
    "integers": Kind(valley, minimizing(integrality=True)),
    "mixed": Kind(valley, minimizing(integrality=[1, 0] * 4)),
    "integers-constrained": Kind(
        valley, minimizing(integrality=True, constraints=LinearConstraint(np.arange(8), -np.inf, 20))
    ),
    "log-scale": Kind(valley, minimizing([(1e-3, 1e2)] * 8, log_scale=True)),
    "unbounded": Kind(valley, minimizing(None, x0=np.full(8, -1.0))),
    "fit": Kind(residuals, lambda model, **more: ccray.least_squares(model, BOX, **more), budget=60),
    "long-fit": Kind(residuals, lambda model, **more: ccray.least_squares(model, BOX, **more), budget=6000),
    "jac": Kind(valley, minimizing(jac=rosen_der), budget=120),
    "jac-true": Kind(lambda x: (valley(x), rosen_der(x)), minimizing(jac=True), budget=60),
    "rounded": Kind(lambda x: float(f"{valley(x):.5g}"), minimizing()),
    "noisy": Kind(noisy, minimizing(), repeats=False),
    "marked": Kind(lambda x: 1e10 if x[0] > 0.4 else valley(x), minimizing()),
    "wide": Kind(pairs, minimizing(parallelism=16)),
    "model": Kind(limited, lambda model, **more: ccray.minimize(ccray.Problem.from_model(model, BOX), **more)),
    "long-model": Kind(
        limited, lambda model, **more: ccray.minimize(ccray.Problem.from_model(model, BOX), **more), budget=17_000
    ),
    "terms": Kind(lambda k, x: valley(x[k : k + 2]), by_terms),
    "batch": Kind(lambda rows: list(map(valley, rows)), minimizing(batch=True)),
    "kinked": Kind(kinked, minimizing()),
    "rippled": Kind(rippled, minimizing(), budget=6000),
    "tiny-budget": Kind(valley, minimizing([(-2, 3)] * 40), budget=120),
    "groups": Kind(pairs, minimizing([(-2, 3)] * 20), budget=3000),
}
TELLING = {
    "told": (valley, {"bounds": BOX}),
    "told-named": (design, {"bounds": NAMED, "parallelism": 16}),
    "told-constrained": (
        limited,
        {"bounds": BOX, "n_ineq": 1, "n_eq": 1, "constraints": LinearConstraint(np.ones(8), -np.inf, 4)},
    ),
}


def interrupted(model, at):
    calls = itertools.count()

    def cut(*arguments):
        if next(calls) == at:
            raise KeyboardInterrupt
        return model(*arguments)

    return cut


def write_told(folder, model, options):
    """It is left with some trials out, and with values that are told since the last finished round."""
    with ccray.Optimizer(**options, max_evals=1000, seed=1, output=folder) as optimizer:
        for _ in range(TOLD):
            [trial] = optimizer.ask()
            optimizer.tell(trial, model(trial.x))
        optimizer.ask(OPEN)


def write(archive):
    with tempfile.TemporaryDirectory() as root, tarfile.open(archive, "w:xz") as tar:
        for name, kind in KINDS.items():
            options = {"seed": 1, "workers": 1, "max_evals": kind.budget}
            counting = itertools.count()

            def counted(*arguments, kind=kind, counting=counting):
                next(counting)
                return kind.model(*arguments)

            kind.run(counted, output=Path(root, f"{name}-finished"), **options)
            kind.run(interrupted(kind.model, int(0.6 * next(counting))), output=Path(root, f"{name}-cut"), **options)
        for name, (model, options) in TELLING.items():
            write_told(Path(root, name), model, options)
        for path in sorted(Path(root).glob("*/[!.]*"), key=lambda path: path.name):  # like files compress together
            tar.add(path, path.relative_to(root))


if __name__ == "__main__":
    write(sys.argv[1])
