"""Decides which parts of a problem run compiled, and lays out the gate's memory for them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from ccray._evaluation import memo
from ccray._evaluation.adapters import CompiledCall, Form, compile_call
from ccray._evaluation.calls import HANDLE_SIZE
from ccray._evaluation.interpreted import Elsewhere, Interpreted, Source, as_a_whole
from ccray._evaluation.kernel import STATUS, Memory
from ccray._model.constraints import Rows
from ccray._model.definition import Definition
from ccray._model.space import Pins
from ccray._model.terms import incidence, leaves_for
from ccray._numerics.types import Array
from ccray._numerics.vectors import aligned_copy

_CACHED_NUMBERS = 32_000  # staged for this process: small enough to stay in the processor's cache
_SHIPPED_NUMBERS = 2_000_000  # staged for others: large enough to keep many workers busy
_HELD_NUMBERS = 100_000  # of those, at a time: a source that hands them on keeps only their differences
_MOST_STAGED = 4000  # points, however short: larger chunks save nothing more
_STAGED_EACH = 2  # points for each worker, however long
_TRACED = 1 << 14  # improvements in one turn that milestones can see
_BENCHMARK_BULK = 0.25  # the built-in terms cost less than the search for those that moved


class Layout:
    """With an outside `source`, that source computes everything and nothing is compiled. A model that `logs` is
    called from Python, where each evaluation can be written down."""

    def __init__(
        self, problem: Definition, rows: Rows, source: Source | None, parallelism: int, logs: bool = False
    ) -> None:
        self._problem, self._rows, self._parallelism = problem, rows, parallelism
        self._calls: list[tuple[CompiledCall, int, bool]] = []
        self.term: CompiledCall | None = None
        self.term_args = problem.terms.fresh_args() if problem.terms else ()
        if problem.black_box:  # a user's arguments must stay the very objects that were given
            self.term_args = tuple(aligned_copy(a) if isinstance(a, np.ndarray) else a for a in self.term_args)
        self.local = source is None
        if self.local and problem.in_one_piece:
            source = as_a_whole(problem, rows, problem)
        self._compiles = source is None
        self.source = source or self._split()
        if logs and self.source is None:
            self.source, self._compiles, self._calls = as_a_whole(problem, rows, problem), False, []

    def _split(self) -> Source | None:
        problem, rows = self._problem, self._rows
        terms, width = problem.terms, 1 + sum(rows.sizes[: problem.joint_count])
        if terms:
            self.term = compile_call(terms.term, "term", self.term_args, problem.dim, 1)
            if terms.outer and not self._add(terms.outer, "outer", self.term_args, 0, width):
                raise RuntimeError(f"{problem.name} needs Numba's compiler, which is switched off.")
        objective_is_compiled = terms or self._add(problem.fun, "point", problem.args, 0, width)
        left = [
            k
            for k, c in enumerate(problem.constraints)
            if c.function and not self._add(c.function, "point", c.args, rows.columns(k).start, rows.sizes[k])
        ]
        if objective_is_compiled and not left:
            return None
        return Interpreted(problem, rows, objective=not objective_is_compiled, constraints=left)

    def _add(self, function: Callable[..., Any], form: Form, args: tuple[Any, ...], column: int, size: int) -> bool:
        call = (
            None
            if self._problem.batch or self._problem.variables.by_name
            else compile_call(function, form, args, self._problem.dim, size)
        )
        if call:
            self._calls.append((call, column, form == "point"))
        return call is not None

    def allocate(self) -> Memory:
        problem, rows = self._problem, self._rows
        dim, width = problem.dim, 1 + rows.count
        nothing = sparse.csr_array((0, dim))
        terms = incidence(problem.terms.variables, dim) if problem.terms and self._compiles else nothing
        matrix = rows.matrix if rows.matrix is not None and self._compiles else nothing
        readers = sparse.vstack([terms, matrix], format="csc")
        units = readers.shape[0]
        staged, space = self.staged_rows(), problem.space
        held = min(staged, max(_HELD_NUMBERS // dim, 1)) if isinstance(self.source, Elsewhere) else staged
        anywhere = space.decode(space.lower, [])
        # The run's memo, and room for a turn's own points.
        remembered = 2 * memo.capacity(space.count(), width) + 1 if space.integer.any() else 0

        statuses = np.zeros(1, STATUS)
        status = statuses[0]
        status.terms, status.dirty, status.staged = terms.shape[0], units, staged
        status.compiled = bool(units or self._calls)
        status.sign = -1.0 if problem.maximize else 1.0
        status.bulk = _BENCHMARK_BULK if problem.black_box else 1.0
        if self.term:
            status.term_adapter, status.term_data = self.term.adapter, self.term.data
        calls = [(call.adapter, call.data, column, copies) for call, column, copies in self._calls]
        return Memory(
            status=statuses,
            handle=np.zeros(HANDLE_SIZE, np.int64),
            x=aligned_copy(anywhere),
            spare=aligned_copy(anywhere),
            indices=np.zeros(dim, np.int64),
            lower=np.zeros(dim),
            upper=np.zeros(dim),
            part=np.zeros(dim),
            grain=np.zeros(dim),
            is_log=_integers(space.log),
            pins=space.pins([]) if space.log.any() else Pins(np.zeros((0, 0)), np.zeros((0, 0))),
            table=memo.new_table(remembered, width),
            rows=np.zeros((max(staged, _MOST_STAGED) + problem.call_rows, 2), np.int64),
            touched=np.zeros(units, np.int64),
            reader_starts=_integers(readers.indptr),
            readers=_integers(readers.indices),
            is_dirty=np.ones(units, np.int64),
            dirty=np.arange(units),
            tree=np.zeros(2 * leaves_for(terms.shape[0])),
            row_starts=_integers(matrix.indptr),
            row_variables=_integers(matrix.indices),
            row_weights=matrix.data.copy(),
            row_columns=1 + np.flatnonzero(rows.linear),
            calls=_integers(calls).reshape(-1, 4),
            current=np.zeros(width),
            staging=np.zeros((held, dim)),
            outputs=np.zeros((max(staged, 1), width)),
            limits=rows.limits(),
            keys=np.zeros((2, 2)),
            parts=np.zeros((2, dim)),
            kept=np.zeros((2, width)),
            trace=np.zeros((_TRACED, 3)),
        )

    def staged_rows(self, turn_width: int = 1) -> int:
        """How many points go to the source at once. A wide turn stages only for its share of the workers, or memory
        would grow with the turns in flight times the workers."""
        if self.source is None:
            return 0
        workers = self._parallelism if turn_width == 1 else min(turn_width, self._parallelism)
        fitting = (_CACHED_NUMBERS if self.local else _SHIPPED_NUMBERS) // (self._problem.dim + 1 + self._rows.count)
        step = self._problem.call_rows
        return max(max(min(fitting, _MOST_STAGED), _STAGED_EACH * (workers - 1)) // step, 1) * step


def _integers(values: Any) -> Array:
    return np.array(values, np.int64)
