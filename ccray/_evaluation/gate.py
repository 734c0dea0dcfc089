"""The Python half of the gate, and the one function that takes a turn."""

import contextlib
from collections.abc import Iterator
from typing import Any, cast

import numpy as np

from ccray._evaluation import kernel, markers, memo
from ccray._evaluation.callbacks import Callbacks
from ccray._evaluation.calls import ALLOWANCE, ASKED, LIMIT, MOST_ASKED, RECALLED, SPENT, Box, still_open
from ccray._evaluation.interpreted import Elsewhere, Halted, Source
from ccray._evaluation.job import Report
from ccray._evaluation.journal import Book, Collected, Journal
from ccray._evaluation.kernel import BEST, LEADER
from ccray._evaluation.proposals import checked_outputs, checked_points, checked_probes
from ccray._evaluation.ranking import FLOOR, TOLERANCE, WORST, Key, merit_key, result_key
from ccray._evaluation.seeding import Seeding
from ccray._evaluation.turn import Context, Found, Outcome, Piece, Slopes, StepScale, Turn
from ccray._evaluation.watch import Watch
from ccray._model.constraints import Rows
from ccray._model.definition import Definition
from ccray._model.gradients import scaled
from ccray._model.state import copied
from ccray._model.terms import read_only
from ccray._numerics import jit
from ccray._numerics.types import Array

_NO_INTEGERS, _NO_REALS, _NO_TABLE = np.zeros(0, np.int64), np.zeros(0), np.zeros((0, 0))


class Gate(Callbacks):
    """Evaluates points for one turn at a time. See `subsolvers.Gate` for what a subsolver may use."""

    def __init__(
        self,
        problem: Definition,
        rows: Rows,
        *,
        skip_errors: bool,
        watch: Watch,
        source: Source | None = None,
        parallelism: int = 1,
        logs: bool = False,
    ) -> None:
        super().__init__(problem, rows, skip_errors, watch, source, parallelism, logs)
        self.dim, self.free = problem.dim, problem.space.free().size
        self._context_x: Array | None = None
        self._opposed: Array | None = None
        self._no_context = Context(problem.space.lower.copy(), np.full(1 + rows.count, np.nan), rows.sizes)
        self.fields = problem.fields
        self._has_jac = np.append(bool(problem.jac), rows.has_jac)
        self.gradient_comes_with_value = problem.jac is True

    def take(self, turn: Turn, context: Context, journal: Journal | None = None) -> Outcome:
        """A pure function of its first two arguments. `journal` receives evaluations as they finish."""
        self._begin(turn, context, journal or Journal())
        began = jit.working_clock()
        # The caller's state must outlive a turn that is cut short, and arrays from Ray are read-only.
        state, report = copied(turn.state), Report()
        try:
            if state is None:
                state = turn.job.start(self, np.random.default_rng(turn.seed))
                if turn.inherited is not None:
                    turn.job.import_population(state, turn.inherited.copy())
            turn.job.evolve(state, self)
            report = turn.job.turn_report(state, self)
        except Halted:
            self._halt()
        except Exception as error:
            self._halt(error)
        size, memory, status = turn.indices.size, self._memory, self._status
        leader, best = (
            Found(tuple(memory.keys[slot].tolist()), memory.parts[slot, :size].copy(), memory.kept[slot].copy())
            for slot in (LEADER, BEST)
        )
        return Outcome(
            state=state,
            start=self._start,
            leader=leader,
            best=best,
            spent=self.spent,
            njev=self._njev,
            nans=int(status.nans),
            memo=None if context.memo is None else self._new_points(),
            recalled=int(self.handle[RECALLED]),
            marker=status.peak if status.peaks > 1 else None,
            shift=(leader.part - context.x[turn.indices]) / np.maximum(self.scale, 1e-300),
            trace=memory.trace[: status.traced].copy(),
            gradient=self._gradient,
            report=report,
            near_miss=(float(status.near_value), float(status.near_violation)),
            halted=self._halted,
            error=self._error,
            first_failure=self._failures.first,
            seconds=max(jit.working_clock() - began, 0.0),
            batches=int(status.batches),
        )

    def compute(self, points: Array, *, derivatives: bool = False) -> Piece:
        """Evaluates whole points, decoded already, for a turn that is taken elsewhere; or differentiates one."""
        began, outputs = jit.working_clock(), np.empty((len(points), 1 + self.rows.count))
        if self._context_x is not self._no_context.x:
            self._begin(Turn(None, None, np.arange(self.dim), 0, 0), self._no_context, Journal())
            memory, self._status.decodes = self._memory, False
            memory.lower[:], memory.upper[:], memory.grain[:], memory.is_log[:] = -np.inf, np.inf, 0, 0
            memory.part[:] = memory.x
            self._status.huge = np.inf  # the gate that ranks these points needs their real values
        entries = Collected()
        self._open(len(points), len(points), Journal(book=Book(entries)))
        found = None
        with contextlib.suppress(Halted):
            if derivatives:
                found = self._differentiate(points[0])
            else:
                self._given_seeds = points[:, -1] if self.seeded else None
                self._enter(
                    checked_points(points[:, : self.dim], self._size), _NO_INTEGERS, _NO_REALS, len(points), outputs
                )
        seconds = max(jit.working_clock() - began, 0.0)
        each = [took for some in entries for took in some.seconds] or [seconds / max(self.spent, 1)] * self.spent
        failures = {some.number + row: text for some in entries for row, text in some.failures.items()}
        if self._failures.first and not failures:
            failures[0] = self._failures.first
        return Piece(outputs[: self.spent], self._halted, self._error, failures, seconds, each, found)

    def _aim(self, turn: Turn, context: Context) -> None:
        """Selects the turn's variables, at the context."""
        memory, space, indices = self._memory, self._problem.space, turn.indices
        moved = context.x is not self._context_x
        if moved:
            self._context_x, self._decoded = context.x, read_only(space.decode(context.x, context.starts))
            if memory.pins.values.size:
                memory.is_log[:] = space.log
                memory.pins.values[:], memory.pins.logarithms[:] = space.pins(context.starts)
        self._size, self.indices, self.x = indices.size, read_only(indices), context.x[indices]
        kernel.aim(self._pinned.address, self._decoded, self.indices, self.x, moved)
        self.lower, self.upper, self.scale = space.lower[indices], space.upper[indices], space.scale[indices]
        self.grain, self.choice = space.grain[indices], space.choice[indices]
        if context.step_scale:
            self._narrow(context.step_scale, box=turn.job.capabilities.needs_box)
        size, self._status.decodes = indices.size, not space.plain
        memory.lower[:size], memory.upper[:size], memory.grain[:size] = self.lower, self.upper, self.grain

    def _narrow(self, step_scale: StepScale, *, box: bool) -> None:
        scale, origin = step_scale.scale[self.indices], step_scale.origin[self.indices]
        if box:
            reach = np.where(scale < self.scale, np.maximum(scale, abs(self.x - origin)), np.inf)
            self.lower, self.upper = np.maximum(self.lower, origin - reach), np.minimum(self.upper, origin + reach)
        self.scale = scale

    def _recall(self, turn: Turn, context: Context) -> None:
        """Loads the run's memo."""
        table, status = self._memory.table, self._status
        status.recalls = context.memo is not None and not turn.job.capabilities.repeats_points
        if context.memo is not None:
            table.buckets[:], table.used[0], status.hash = 0, 0, memo.hash_of(self._decoded)
            memo.load(table, read_only(context.memo.hashes), read_only(context.memo.outputs))
            self._known = int(table.used[0])
            if not np.isnan(context.outputs[0]):
                memo.load(table, read_only(np.array([status.hash])), read_only(context.outputs[None]))

    def _new_points(self) -> memo.Memo:
        table = self._memory.table
        rows = slice(self._known, int(table.used[0]))
        return memo.Memo(table.hashes[rows].copy(), table.outputs[rows].copy())

    def _begin(self, turn: Turn, context: Context, journal: Journal) -> None:
        memory, status = self._memory, self._status
        self._aim(turn, context)
        self._recall(turn, context)
        if context.opposed is not self._opposed:
            self._opposed, self.rows = context.opposed, self.rows.with_opposed(context.opposed)
            memory.limits[TOLERANCE] = self.rows.tolerance
        self.outputs, self.best, self.pattern = context.outputs.copy(), context.best, context.pattern
        self.accuracy, self.error = context.accuracy, context.accuracy.merit_error(self.outputs, context.lagrangian)
        self.moved, self.width, self._starts = turn.moved, turn.width, context.starts
        self.given = self._has_jac & context.trusts_jac
        self._seeding, self._given_seeds = Seeding(turn.scenarios), None
        self._gradient: Slopes | None = None
        # The memo would remember a point that was skipped as one that has failed.
        self.skips = context.skips and context.memo is None and isinstance(self._layout.source, Elsewhere)
        self.lagrangian = None if context.lagrangian is None else read_only(context.lagrangian)
        self.progress, self.budget = context.progress, context.budget
        if context.lagrangian is not None:
            memory.limits[FLOOR:] = context.lagrangian
        status.augmented, status.target = context.lagrangian is not None, turn.target
        status.nans, status.traced, status.batches, status.depth = 0, 0, 0, turn.depth
        status.staged = self._layout.staged_rows(turn.width)
        status.near_value = status.near_violation = np.inf
        status.marker, status.peak, status.peaks = context.marker, 0.0, 0
        status.huge, status.ceiling = markers.thresholds(self.outputs, context.marker)
        self._start = merit_key(self.outputs, memory.limits, status.augmented)
        self.value = self._start[1]
        memory.keys[:] = self._start, WORST
        memory.kept[LEADER], memory.kept[BEST] = self.outputs, np.nan
        self._open(turn.allowance, turn.limit, journal)

    @property
    def open(self) -> bool:
        return bool(still_open(self.handle))

    @property
    def box(self) -> Box:
        return Box(self.lower, self.upper, self.scale, self.grain)

    @property
    def left(self) -> int:
        """A loop may ask this in place of `open`, so it too says 0 to a subsolver that has stopped evaluating."""
        self.handle[ASKED] += 1
        return int(self.handle[LIMIT] - self.handle[SPENT]) if self.handle[ASKED] <= MOST_ASKED else 0

    @property
    def allowance(self) -> int:
        return int(self.handle[ALLOWANCE])

    @property
    def limits(self) -> tuple[Array, Array, Array]:
        low, high, tolerance = self._memory.limits[:FLOOR].copy()
        return low, high, tolerance

    @property
    def prices(self) -> Array | None:
        return self.lagrangian

    def key(self, outputs: Array) -> Key:
        """Where a point ranks as a candidate for the context."""
        return merit_key(checked_outputs(outputs, 1 + self.rows.count), self._memory.limits, self._status.augmented)

    def merits(self, outputs: Array) -> Array:
        if outputs.shape[1] == 1:
            return np.where(np.isnan(outputs[:, 0]), np.inf, outputs[:, 0])
        return np.array([self.key(row)[1] for row in outputs])

    @contextlib.contextmanager
    def in_pairs(self, count: int) -> Iterator[None]:
        self._seeding.pairs = count
        try:
            yield
        finally:
            self._seeding.pairs = 0

    @contextlib.contextmanager
    def going_on_with(self, share: float) -> Iterator[None]:
        if not self.skips:
            yield
            return
        source = cast(Elsewhere, self._layout.source)
        source.needs(share)
        try:
            yield
        finally:
            source.needs(1.0)

    def note_gradient(self, x: Array, slopes: Array, multipliers: Array | None = None) -> None:
        if multipliers is not None or self.lagrangian is None:  # a merit's gradient is not the objective's
            self._gradient = Slopes(x.copy(), slopes / self.scale / self.stretch(x), multipliers)

    def stretch(self, x: Array) -> Array:
        """How fast each of the user's variables changes with the search's."""
        log = self._problem.space.log[self.indices]
        return np.exp(x, out=np.ones(x.size), where=log)

    @property
    def guessed(self) -> Array:
        space = self._problem.space
        return (self.scale < space.scale[self.indices]) & ~space.log[self.indices]

    @property
    def first_x(self) -> Array:
        """The group's part of the first x0; zeros if there was none."""
        return self._starts[0][self.indices] if self._starts else np.zeros(self._size)

    def best_key(self, outputs: Array) -> Key:
        """Where it ranks as the run's result."""
        return result_key(outputs, self._memory.limits)

    def leader(self) -> tuple[Array, float]:
        return self._memory.parts[LEADER, : self._size].copy(), float(self._memory.keys[LEADER, 1])

    def appoint(self, start: Key, leader: Found) -> None:
        """Ends a turn with another leader than its lowest sample, and another estimate of the context's key."""
        memory, self._start = self._memory, start
        memory.keys[LEADER], memory.parts[LEADER, : self._size], memory.kept[LEADER] = leader

    def mark(self, marker: float) -> None:
        """From here on, takes this value for a failure. The context has it."""
        self._status.marker = self._status.huge = marker
        self.appoint(WORST, Found(WORST, self.x, np.full(self.outputs.size, np.nan)))

    def unmark(self, outputs: Array) -> None:
        """Takes the marked value for a true one after all, and so the context's `outputs` too."""
        self._status.marker = self._status.huge = np.inf
        self.appoint(WORST, Found(self.key(outputs), self.x, outputs))

    @contextlib.contextmanager
    def reserving(self, evals: int) -> Iterator[None]:
        """Keeps the last of the turn's evaluations for afterwards."""
        self.handle[LIMIT] -= evals
        yield
        if self._halted:
            raise Halted
        self.handle[LIMIT] += evals
        self.handle[ASKED] = 0

    def evaluate(self, points: Array) -> Array:
        points = checked_points(points, self._size)
        return self._enter(points, _NO_INTEGERS, _NO_REALS, len(points), _NO_TABLE)

    def measure(self, points: Array) -> Array:
        points = checked_points(points, self._size)
        outputs = np.full((len(points), 1 + self.rows.count), np.nan)
        self._enter(points, _NO_INTEGERS, _NO_REALS, len(points), outputs)
        return outputs

    def measure_probes(self, base: Array, coordinates: Array, positions: Array) -> Array:
        """Row i is the outputs at `base` with variable `coordinates[i]` at `positions[i]`."""
        base, coordinates, positions = checked_probes(base, coordinates, positions, self._size)
        outputs = np.full((coordinates.size, 1 + self.rows.count), np.nan)
        self._enter(base, coordinates, positions, len(outputs), outputs)
        return outputs

    def evaluate_probes(self, base: Array, coordinates: Array, positions: Array) -> Array:
        base, coordinates, positions = checked_probes(base, coordinates, positions, self._size)
        return self._enter(base, coordinates, positions, coordinates.size, _NO_TABLE)

    def derivatives(self, x: Array) -> tuple[Any, Array | None]:
        """Of the outputs in the mask `given`, per unit of the search's variables; None for a failure. It counts as one
        evaluation. Where the gradient comes with the value, the point's outputs are returned too."""
        joint = self.gradient_comes_with_value
        separate = int(self._has_jac.sum() > joint)
        if self.left < separate + joint:
            return None, np.full(self.outputs.size, np.nan) if joint else None
        x = np.clip(x, self.lower, self.upper)
        matrix, outputs = self._call_derivatives(x)
        self.handle[SPENT] += separate
        self.handle[ASKED] = 0
        self._njev += separate
        self._status.nans += matrix is None and not (joint and np.isnan(outputs).any())
        return matrix, self._measure_afresh(x, outputs) if joint else None

    def _measure_afresh(self, x: Array, known: Array | None) -> Array:
        """Past the memo. Outputs that are `known` already are only counted and ranked."""
        recalls, self._status.recalls, self._ready = self._status.recalls, False, known
        [outputs] = self.measure(x)
        self._status.recalls = recalls
        return outputs

    def measure_declared_terms(self, x: Array) -> Array:
        """The kernel holds the terms that it has computed. Another process returns them as it would derivatives."""
        assert self._problem.terms
        count, tree, x = len(self._problem.terms.variables), self._memory.tree, np.clip(x, self.lower, self.upper)
        values = np.full(1 + count, np.nan)
        if not self.left:
            return values
        if self._status.terms:
            values[0], values[1:] = self._measure_afresh(x, None)[0], self._status.sign * tree[tree.size // 2 :][:count]
        else:
            terms, total = self._differentiate(self._decoded_whole(x))
            numbers = values if total is None else np.append(total, terms)
            values[0], values[1:] = self._measure_afresh(x, numbers[:1])[0], numbers[1:]
        return values if np.isfinite(values[0]) else np.full(1 + count, np.nan)

    def _decoded_whole(self, x: Array) -> Array:
        assert self._context_x is not None
        whole = self._context_x.copy()
        whole[self.indices] = x
        return self._problem.space.decode(whole, self._starts)

    def _call_derivatives(self, x: Array) -> tuple[Any, Array]:
        """The outputs are NaN unless they came with the derivatives."""
        self._status.batches += self.seeded  # for a fresh seed
        matrix, outputs = self._differentiate(self._with_seeds(self._decoded_whole(x)[None])[0])
        if matrix is not None:
            matrix = scaled(matrix[:, self.indices], self.stretch(x))
            matrix = matrix if np.isfinite(matrix.sum()) else None
        return matrix, np.full(self.outputs.size, np.nan) if outputs is None else outputs

    def _enter(self, points: Array, coordinates: Array, positions: Array, count: int, raw: Array) -> Array:
        merits = np.empty(count)
        kernel.enter(self.handle, points, coordinates, positions, merits, raw)
        if self._halted:
            raise Halted
        return merits
