"""The guarantees, over random crossings of every feature. A new feature joins `Case`.

CCRAY_CASES sets how many are drawn, and CCRAY_FIRST_CASE the seed of the first.
"""

import contextlib
import dataclasses
import os
import random
import warnings
import zlib
from dataclasses import dataclass

import numpy as np
import pytest
from helpers import PRESETS, assert_same_run
from scipy.optimize import LinearConstraint, NonlinearConstraint

import ccray

FIRST, CASES = int(os.environ.get("CCRAY_FIRST_CASE", "0")), int(os.environ.get("CCRAY_CASES", "200"))
KINDS = {
    "real": (-3, 4),
    "integer": (-3, 4),
    "log": (1e-3, 1e2),
    "unbounded": (-np.inf, np.inf),
    "positive": (0, np.inf),
    "vast": (-1e30, 1e30),
    "fixed": (0.5, 0.5),
}
FORMS = [
    "plain",
    "batch",
    "named",
    "model",
    "residuals",
    "jac",
    "jac=True",
    "terms",
    "pattern",
    "prior",
    "batch_size",
    "seeded",
]
SHAPES = ["smooth", "valley", "kinked", "rugged", "constant", "rounded"]
CONSTRAINTS = ["slack", "linear", "linear equality", "ball", "equality", "opposed", "impossible", "guard"]
FAILURES = ["nan", "raises", "inf", "region", "marker", "everywhere"]


@dataclass(frozen=True)
class Case:
    kinds: tuple
    form: str
    shape: str
    constraints: tuple
    failure: str | None
    method: str
    parallelism: int | None
    start: bool
    budget: int
    seed: int

    @classmethod
    def drawn(cls, seed):
        rng = random.Random(seed)
        kinds = rng.sample(list(KINDS), rng.choice([1, 2, 3])) if rng.random() < 0.6 else ["real"]
        return cls(
            kinds=tuple(rng.choices(kinds, k=rng.choice([1, 2, 3, 4, 7, 12, 35] * 4 + [210]))),
            form=rng.choice(FORMS),
            shape=rng.choice(SHAPES),
            constraints=tuple(rng.sample(CONSTRAINTS, rng.choice([0, 0, 1, 2]))),
            failure=rng.choice(FAILURES) if rng.random() < 0.35 else None,
            method=rng.choice([*PRESETS, "l-bfgs", "coordinate"]) if rng.random() < 0.3 else "auto",
            parallelism=rng.choice([None, None, 16]),
            start=rng.random() < 0.5,
            budget=int(1200 ** rng.random() ** 0.6),
            seed=seed,
        )

    @property
    def bounds(self):
        return np.array([KINDS[kind] for kind in self.kinds], float)

    def mask(self, kind):
        return np.array(self.kinds) == kind

    def residuals(self, x):
        z = np.tanh(x / 1e6) * 1e6 - 1.2
        if self.shape == "valley":
            return np.append(z, 10 * (z[1:] - z[:-1] ** 2))
        if self.shape == "kinked":
            return np.sqrt(abs(np.cumsum(z)))
        if self.shape == "rugged":
            return np.append(z, 3 * np.sin(3 * z))
        return np.ones(1) if self.shape == "constant" else z.astype("f4" if self.shape == "rounded" else "f8")

    def fails(self, x):
        if self.failure in ("region", "marker"):
            return x[0] < 0.9
        return self.failure == "everywhere" or (self.failure and zlib.crc32((x + 0.0).tobytes()) % 7 == 0)

    def vector(self, x):
        values = self.residuals(x).astype(float)
        if not self.fails(x):
            return values
        if self.failure == "raises":
            raise RuntimeError("no mesh")
        return np.full(values.size, {"inf": np.inf, "marker": 1e15}.get(self.failure, np.nan))

    def value(self, x):
        return float(np.square(self.vector(x)[None]).sum(axis=1)[0])

    def terms(self, x):
        return np.square(self.vector(x))

    def pattern(self):
        """For a valley or a kinked shape it leaves links out, as a user's may."""
        return [[k % len(self.kinds)] for k in range(self.residuals(np.ones(len(self.kinds))).size)]

    def gradient(self, x):
        steps = 1e-6 * np.eye(x.size)
        return np.array([np.sum(self.residuals(x + h) ** 2 - self.residuals(x - h) ** 2) / 2e-6 for h in steps])

    def limits(self, flat):
        ones = np.ones(len(self.kinds))

        def by(function, low, high, **options):
            if self.form.startswith("batch"):
                return NonlinearConstraint(lambda rows: [function(x) for x in rows], low, high, **options)
            return NonlinearConstraint(lambda x: function(flat(x)), low, high, **options)

        known = {
            "slack": LinearConstraint(ones, -np.inf, 1e40),
            "linear": LinearConstraint(ones, -np.inf, ones.size),
            "linear equality": LinearConstraint(ones, ones.size, ones.size),
            "ball": by(lambda x: x @ x, -np.inf, ones.size),
            "equality": by(lambda x: x[0] * x[-1], 1, 1),
            "opposed": by(lambda x: [x.sum(), -x.sum()], -np.inf, [2, -2]),
            "impossible": by(lambda x: x[0] ** 2, -np.inf, -1),
            "guard": by(lambda x: x[0], -np.inf, 1.1, keep_feasible=True),
        }
        return [known[name] for name in self.constraints]

    def options(self):
        x0 = np.where(self.mask("fixed"), 0.5, 1.0) if self.start else None
        return {
            "x0": x0,
            "method": self.method,
            "parallelism": self.parallelism,
            "max_evals": self.budget,
            "seed": self.seed,
        }

    def variables(self):
        if self.form != "named":
            return {"bounds": self.bounds, "integrality": self.mask("integer"), "log_scale": self.mask("log")}
        named = [ccray.Integer(*KINDS[k]) if k == "integer" else ccray.Real(*KINDS[k], k == "log") for k in self.kinds]
        return {"bounds": {f"v{i}": variable for i, variable in enumerate(named)}}

    def run(self, seen, **more):
        def flat(x):
            return np.array(list(x.values()), float) if self.form == "named" else x

        def noting(function):
            return lambda x: seen.append(flat(x).copy()) or function(flat(x))

        def rows(points):
            return [noting(self.value_or_nan)(x) for x in points]

        value, variables = noting(self.value), self.variables()
        options = self.options() | {"constraints": self.limits(flat), "on_error": "skip", "workers": 1} | more
        if self.form == "residuals":
            return ccray.least_squares(noting(self.vector), **variables, **options)
        if self.form == "prior":  # so wide that it leaves the value as it is
            return ccray.least_squares(noting(self.vector), prior=ccray.Prior(1e150, 2), **variables, **options)
        if self.form == "model":
            problem = ccray.Problem.from_model(lambda x: (value(x), [x[0] - 3.5], []), **variables)
            return ccray.minimize(problem, **options)
        forms = {
            "batch": {"fun": rows, "batch": True},
            "terms": {"fun": noting(self.terms), "terms": True},
            "pattern": {"fun": noting(self.terms), "terms": self.pattern()},
            "jac": {"jac": self.gradient},
            "jac=True": {"fun": lambda x: (value(x), self.gradient(x)), "jac": True},
        }
        forms["batch_size"] = forms["batch"] | {"batch_size": 64}
        forms["seeded"] = {"fun": lambda x, seed: value(x), "seeded": True}
        return ccray.minimize(**{"fun": value} | forms.get(self.form, {}), **variables, **options)

    def value_or_nan(self, x):
        with contextlib.suppress(RuntimeError):
            return self.value(x)
        return np.nan

    def told(self):
        with ccray.Optimizer(**self.variables(), **self.options(), constraints=self.limits(None)) as optimizer:
            while not optimizer.done:
                for trial in reversed(optimizer.ask(50)):
                    optimizer.tell(trial, self.value_or_nan(trial.x))
            return optimizer.result


def check_guarantees(case, folder=None):
    seen = []
    result = case.run(seen)
    points, (lower, upper) = np.reshape(seen, (-1, len(case.kinds))), case.bounds.T
    assert result.nfev + result.njev <= case.budget
    assert len(points) <= result.nfev if "guard" in case.constraints else len(points) == result.nfev
    assert ((lower <= points) & (points <= upper)).all() and not (points[:, case.mask("integer")] % 1).any()
    assert "guard" not in case.constraints or (points[:, 0] <= 1.1).all()
    assert "no further point" not in result.message
    if np.isfinite(result.fun):
        assert case.value(result.x) == pytest.approx(result.fun, rel=1e-14 * (case.form == "prior"), abs=1e-200)
    if "residuals" in result:
        assert result.stderr.shape == result.x.shape and result.samples(2).shape == (2, result.x.size)
    if result.success:
        assert np.isfinite(result.fun) and result.maxcv <= 1e-4 and "impossible" not in case.constraints
    if not case.constraints and case.form not in ("model", "prior"):
        values = [value for value in map(case.value_or_nan, points) if value < np.inf]
        assert result.fun == min(values) if values else not result.success
    if case.form == "plain" and all(name.startswith(("slack", "linear")) for name in case.constraints):
        assert_same_run(result, case.told())
    if folder and result.nit > 2:
        case.run([], output=folder, callback=lambda so_far: so_far.nit >= result.nit // 2)
        assert_same_run(result, case.run([], output=folder, resume=True))


@pytest.mark.parametrize("seed", range(FIRST, FIRST + CASES))
def test_a_random_crossing(seed, tmp_path):
    print(case := Case.drawn(seed))
    with warnings.catch_warnings(action="error"):
        check_guarantees(case, tmp_path if seed % 4 == 0 else None)


@pytest.mark.parametrize("form", FORMS)
def test_every_small_budget(form):
    case = Case(("real",) * 3, form, "smooth", (), None, "auto", None, start=False, budget=1, seed=1)
    for budget in range(1, 61):
        check_guarantees(dataclasses.replace(case, budget=budget, constraints=("linear",) * (budget % 3 == 0)))
