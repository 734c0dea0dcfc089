"""Active CMA-ES with restarts of growing population (Auger and Hansen's IPOP scheme)."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ccray._evaluation.job import Capabilities, Forecast, Gate, Report
from ccray._model.accuracy import ROUNDING, Error
from ccray._model.state import versioned
from ccray._numerics.stream import new_stream
from ccray._numerics.types import Array
from ccray._numerics.vectors import padded
from ccray.subsolvers._protocol import FIRST_ARRIVALS, Cost, Subsolver, Traits
from ccray.subsolvers._state import random_points, scalars
from ccray.subsolvers.evolution import cma_hessian, cma_noise
from ccray.subsolvers.evolution._cma_kernel import MARGIN, Run, folded_mean, generations

_WAITING, _DUE, _DONE = range(3)
_NO_MEDIANS = np.zeros(0)
_TURN_EVALS = 3  # a variable: some generations
_LEAST_EVALS = 10  # a variable: on fewer it learns too little to pay
# What a run has learned, as opposed to what follows from the size of its population.
_COUNTS = ("generation", "patience", "flat", "ended")
_PROGRESS = (*_COUNTS, "sigma", "spread", "first_spread", "run_best", "best_median", "median", "incumbent")
_LAG = 30  # spreads of its samples by which a local search may trail the context before it follows
_PATIENCE = 6  # and turns for which it may gain nothing
_SAMPLE_NUMBERS = 400_000  # restarts stop growing when a generation would hold more


def default_population(dim: int) -> int:
    return 4 + int(3 * math.log(dim))


@versioned("cma-es", 3)
@dataclass
class CMAState:
    run: Run
    level: float  # the merit of `left`
    shaping: int  # whether the covariance has been taken from a Hessian
    left: Array | None = None  # the group's best point when the last turn ended
    fruitless: int = 0  # turns since it last gained
    runs: int = 0  # that have ended
    spent: int = 0
    won: float = 0.0  # by this run
    multimodal: bool = False  # whether a run has ended clearly above the incumbent
    promise: float = 0.0  # what another run may gain
    medians: Array = field(default_factory=lambda: np.zeros(0))  # of the latest generations, under random noise


@dataclass(frozen=True)
class CMAES(Subsolver):
    """`sigma` is the first step as a share of each range; `population` defaults to 4 + 3 ln(variables).

    Each restart multiplies the population by `growth`. Without `restarts` it is a local search that follows
    the context. Groups of more than `full_up_to` variables learn only a diagonal, in linear memory.
    """

    population: int | None = None
    sigma: float = 0.3
    restarts: bool = True
    growth: float = 2.0
    full_up_to: int = 500

    def __post_init__(self) -> None:
        self._whole("population", least=4)
        self._whole("full_up_to", least=0)
        self._real("sigma", high=1, above=True)
        self._real("growth", low=1, high=100)

    def _first_population(self, dim: int) -> int:
        return self.population or default_population(dim)

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(choices=True, restarts=self.restarts)

    def cost(self, dim: int, traits: Traits) -> Cost:
        return Cost(_LEAST_EVALS * dim, _TURN_EVALS * dim)

    def turn_evals(self, dim: int, wanted: int, state: CMAState | None) -> int:
        if state and state.shaping == _DUE:
            return wanted + cma_hessian.cost(dim)
        return max(wanted, state.run.weights.size if state else self._first_population(dim))

    def start(self, gate: Gate, rng: np.random.Generator) -> CMAState:
        return self._first_state(gate, rng, self._first_population(gate.x.size))

    def _first_state(self, gate: Gate, rng: np.random.Generator, population: int) -> CMAState:
        run = self._new_run(gate, gate.x, population, new_stream(rng))
        dim = gate.x.size
        shapeable = (
            not (self.restarts or gate.grain.any())
            and 4 <= dim <= self.full_up_to
            and cma_hessian.cost(dim) < gate.budget / 100
        )
        return CMAState(run, level=gate.value, shaping=_WAITING if shapeable else _DONE)

    def evolve(self, state: CMAState, gate: Gate) -> None:
        follow = (
            self._should_follow(state, gate) if gate.accuracy.repeats else self._should_follow_in_noise(state, gate)
        )
        if state.shaping != _DONE:
            follow |= self._shape(state, gate)
        if gate.width > 1 and not self.population and gate.accuracy.repeats:
            self._widen(state, gate)
        if follow:
            self._follow(state, gate)
        if follow and gate.width > 1 and gate.value < math.inf:
            _calibrate_in_one_batch(state.run, gate)
        state.run.scalars[0].incumbent = gate.value
        with gate.going_on_with(FIRST_ARRIVALS):
            self._take_generations(state, gate, calibrate=follow and gate.value < math.inf and gate.width == 1)
        state.left, state.level = gate.leader()
        state.spent += gate.spent
        state.won += gate.value - state.level
        state.fruitless = 0 if follow or state.level < gate.value else state.fruitless + 1
        s = state.run.scalars[0]
        if self.restarts and s.ended:
            self._restart(state, gate)
        elif self.restarts and not state.runs:
            state.promise = float(s.first_spread)

    def _widen(self, state: CMAState, gate: Gate) -> None:
        """A generation takes as long whether or not it uses every worker, and a larger one learns more."""
        old, usual = state.run, self._first_population(gate.x.size)
        size = max(
            min(gate.width, self._affordable(gate), gate.left // 2), old.weights.size if self.restarts else usual
        )
        if not old.weights.size / 1.5 < size < old.weights.size * 1.5:
            # The covariance is kept, so its form must be too. A funnel's first run is diagonal at any size.
            same_form = replace(self, full_up_to=0 if old.scalars[0]["diagonal"] else gate.x.size)
            new = same_form._new_run(gate, gate.x, size, old.stream)
            for name in _PROGRESS:
                new.scalars[name] = old.scalars[name]
            state.run = old._replace(weights=new.weights, scalars=new.scalars)

    def _should_follow(self, state: CMAState, gate: Gate) -> bool:
        """Brings the run's merits up to date with the context, and says whether a local search should go there."""
        s = state.run.scalars[0]
        disturbed = state.left is not None and (state.left != gate.x).any()
        # What other groups have gained since the last turn, as opposed to what others did to this group.
        shift = (gate.value if state.left is None or not disturbed else gate.evaluate(state.left)[0]) - state.level
        if math.isfinite(shift):
            s.run_best, s.best_median, s.median = s.run_best + shift, s.best_median + shift, s.median + shift
        lagging = disturbed and not s.median - gate.value < _LAG * s.spread
        return not self.restarts and bool(s.ended or lagging or state.fruitless >= _PATIENCE or state.left is None)

    def _should_follow_in_noise(self, state: CMAState, gate: Gate) -> bool:
        """Single samples say nothing here, so it follows only a context that is clearly better than its mean."""
        if self.restarts or state.left is None or state.run.scalars[0].ended:
            return not self.restarts
        merits = gate.evaluate(np.tile(self.noise_free_estimate(state, gate), (5, 1)))
        margin = 3 * gate.error.at(gate.value) + state.run.scalars[0].spread
        return bool(np.median(merits) > gate.value + margin)

    def _take_generations(self, state: CMAState, gate: Gate, *, calibrate: bool) -> None:
        box = gate.box
        if gate.accuracy.repeats:
            flat = Error(gate.error.absolute / 4, max(gate.error.relative / 4, ROUNDING))
            generations(gate.handle, box, gate.choice, gate.error, flat, state.run, calibrate, _NO_MEDIANS)
            return
        window = cma_noise.window(gate.x.size)
        while gate.open and not state.run.scalars[0].ended:
            room = np.empty(window - state.medians.size)
            noted = generations(gate.handle, box, gate.choice, gate.error, Error(), state.run, calibrate, room)
            state.medians, calibrate = np.append(state.medians, room[:noted]), False
            if state.medians.size == window:
                self._adapt_to_noise(state, gate)

    def _adapt_to_noise(self, state: CMAState, gate: Gate) -> None:
        """After a window of generations: keeps the samples far enough apart to differ, and doubles the population
        if the noise still hides all progress. A local search leaves that to those that restart."""
        old, s = state.run, state.run.scalars[0]
        medians, state.medians = state.medians, np.zeros(0)
        noise = gate.error.at(float(np.median(medians)))
        if not (self.restarts and cma_noise.matters(medians, s.spread, noise)):
            return
        at_mean = gate.evaluate(np.tile(self.noise_free_estimate(state, gate), (cma_noise.MEAN_SAMPLES, 1)))
        s.sigma *= cma_noise.step_change(medians, at_mean, noise)
        if cma_noise.falls(medians):
            return
        size = max(old.weights.size, min(2 * old.weights.size, self._affordable(gate)))
        state.run = new = self._new_run(gate, gate.x, size, old.stream)
        new.mean[:], new.covariance[:], new.factor[:] = old.mean, old.covariance, old.factor
        t = new.scalars[0]
        t.sigma, t.incumbent, t.first_spread, t.generation = s.sigma, s.incumbent, s.first_spread, 1
        t.c_1, t.c_mu = cma_noise.SLOWER * t.c_1, cma_noise.SLOWER * t.c_mu

    @staticmethod
    def _affordable(gate: Gate) -> int:
        """The largest population that fits in memory, and leaves enough generations."""
        dim = gate.x.size
        return int(min(_SAMPLE_NUMBERS // dim, 50 * dim, gate.budget * (1 - gate.progress) / 400))

    def noise_free_estimate(self, state: CMAState, gate: Gate) -> Array:
        return folded_mean(gate.box, state.run.mean)

    def turn_report(self, state: CMAState, gate: Gate) -> Report:
        """Its next run costs about as much as all its runs so far."""
        return Report(gate.open, Forecast(state.promise, state.spent + 1, state.multimodal), columns=self.report(state))

    def _shape(self, state: CMAState, gate: Gate) -> bool:
        """Takes the covariance from a Hessian, in the turn after this group has come to stand clear of the error."""
        run = state.run
        x = cma_hessian.far_point(gate, np.random.default_rng(run.stream))
        [merit] = gate.evaluate(x)
        width = cma_hessian.width(gate, merit)
        if state.shaping == _WAITING or width is None:
            state.shaping = _WAITING if width is None else _DUE
            return False
        state.shaping = _DONE
        if (covariance := cma_hessian.inverse_hessian(gate, x, merit, width)) is None:
            return False
        padding = [(0, 0), (0, padded(x.size) - x.size)]
        run.covariance[:] = np.pad(covariance, padding).ravel()
        run.factor[:] = np.pad(np.linalg.cholesky(covariance).T, padding).ravel()
        run.scalars[0].sigma = self.sigma
        return True

    def _follow(self, state: CMAState, gate: Gate) -> None:
        """Moves the mean to the context point and keeps the shape that was learned."""
        run, s = state.run, state.run.scalars[0]
        if not 1e-50 < run.covariance.max() < 1e50:
            state.run = self._new_run(gate, gate.x, run.weights.size, run.stream)
            return
        run.mean[:] = _unfold(gate.x, gate.lower, gate.upper, gate.scale)
        run.step_path[:] = run.covariance_path[:] = 0
        s.sigma = min(30 * s.sigma, self.sigma / math.sqrt(run.covariance.max()))
        s.best_median, s.patience, s.flat, s.ended = math.inf, 0, 0, 0

    def _restart(self, state: CMAState, gate: Gate) -> None:
        """The gap between this run's end and the incumbent shows what further restarts may be worth."""
        run, s = state.run, state.run.scalars[0]
        size, dim = run.weights.size, gate.x.size
        behind = float(s.run_best) - state.level
        unresolved = 1e3 * dim * max(float(s.spread), gate.error.at(state.level))
        state.multimodal = bool(state.multimodal or behind > unresolved)
        gap = max(behind, state.won)
        gap = min(gap, float(s.first_spread)) if math.isfinite(gap) else 0.0
        state.promise = max(gap, state.promise / 4) if state.runs else gap
        state.runs, state.won = state.runs + 1, 0.0
        state.medians = np.zeros(0)
        rng = np.random.default_rng(run.stream)
        if state.runs % 2 == 0:
            # Every other run searches round the incumbent, at some smaller scale.
            state.run = self._new_run(gate, _with_other_choices(gate, rng), size, new_stream(rng))
            state.run.scalars[0].sigma *= 10 ** rng.uniform(-1.3, -0.3)
        else:
            size = int(max(size, min(size * self.growth, self._affordable(gate))))
            state.run = self._new_run(gate, random_points(gate, rng, 1)[0], size, new_stream(rng))

    def _new_run(self, gate: Gate, x: Array, size: int, stream: Array) -> Run:
        """Defaults from Table 1 of Hansen's tutorial, with Ros and Hansen's faster rates for a diagonal."""
        dim, diagonal = x.size, x.size > self.full_up_to
        weights = math.log((size + 1) / 2) - np.log(np.arange(1, size + 1))
        good, bad = weights[: size // 2], weights[size // 2 :]
        mu_eff, mu_bad = (float(part.sum() ** 2 / (part**2).sum()) for part in (good, bad))
        speed = (dim + 2) / 3 if diagonal else 1
        c_1 = min(0.5, speed * 2 / ((dim + 1.3) ** 2 + mu_eff))
        c_mu = min(1 - c_1, speed * 2 * (0.25 + mu_eff + 1 / mu_eff - 2) / ((dim + 2) ** 2 + mu_eff))
        c_sigma = (mu_eff + 2) / (dim + mu_eff + 5)
        good /= good.sum()
        bad *= min(1 + c_1 / c_mu, 1 + 2 * mu_bad / (mu_eff + 2), (1 - c_1 - c_mu) / (dim * c_mu)) / -bad.sum()
        identity = np.ones(padded(dim)) if diagonal else np.eye(dim, padded(dim)).ravel()
        numbers = scalars(
            sigma=self.sigma,
            mu_eff=mu_eff,
            c_1=c_1,
            c_mu=c_mu,
            c_sigma=c_sigma,
            c_c=(4 + mu_eff / dim) / (dim + 4 + 2 * mu_eff / dim),
            damping=1 + c_sigma + 2 * max(0.0, math.sqrt((mu_eff - 1) / (dim + 1)) - 1),
            factor_period=max(1, int(0.5 / (dim * (c_1 + c_mu)))),
            diagonal=diagonal,
            restarting=self.restarts,
            **dict.fromkeys(_COUNTS, 0),
            **dict.fromkeys(("spread", "first_spread"), 0.0),
            **dict.fromkeys(("run_best", "best_median", "median", "incumbent"), math.inf),
        )
        mean = _unfold(x, gate.lower, gate.upper, gate.scale)
        return Run(mean, identity, identity.copy(), np.zeros(dim), np.zeros(dim), weights, stream, numbers)


def _calibrate_in_one_batch(run: Run, gate: Gate) -> None:
    """As the kernel does by trials: the largest sigma at which the slope matters as much as the curvature."""
    s, dim, rng = run.scalars[0], gate.x.size, np.random.default_rng(run.stream)
    factor = run.factor.reshape(-1, padded(dim))[:, :dim]
    shrinks, z = 4.0 ** -np.arange(np.clip(gate.width // 4, 4, 10)), rng.standard_normal((2, dim))
    moves = s.sigma * shrinks[:, None, None] * (z * factor if s["diagonal"] else z @ factor) * gate.scale * ~gate.choice
    ahead, behind = gate.evaluate((gate.x + np.array([moves, -moves])).reshape(-1, dim)).reshape(2, -1, 2) - gate.value
    with np.errstate(invalid="ignore"):
        curvature, slope = (ahead + behind).sum(axis=1), abs(ahead - behind).sum(axis=1)
        passed = (curvature <= 3 * slope + 16 * gate.error.at(gate.value)) & np.isfinite(slope)
    s.sigma *= shrinks[passed].max(initial=shrinks[-1] / 4)


def _with_other_choices(gate: Gate, rng: np.random.Generator) -> Array:
    """The leader, with about one of its choices drawn afresh: the other variables may have to follow before it pays."""
    x, _ = gate.leader()
    if not gate.choice.any():
        return x
    drawn = gate.choice & (rng.random(x.size) < 1.5 / gate.choice.sum())
    return np.where(drawn, random_points(gate, rng, 1)[0], x)


def _unfold(x: Array, lower: Array, upper: Array, scale: Array) -> Array:
    """The mean that the kernel folds onto x."""
    margin = MARGIN * scale
    mean = np.where(x < lower + margin, lower - margin + 2 * np.sqrt(margin) * np.sqrt(x - lower), x)
    return np.where(x > upper - margin, upper + margin - 2 * np.sqrt(margin) * np.sqrt(upper - x), mean)
