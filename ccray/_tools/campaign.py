"""Runs problems x methods x seeds, one whole run per task, and keeps each result as it arrives."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ccray._api.driver import Driver, Plan
from ccray._api.request import make_setup
from ccray._backends.actors.session import ray_session
from ccray._backends.local import LocalBackend
from ccray._backends.staffing import available_cpus
from ccray._engine.method import resolve_method
from ccray._engine.stopping import Status
from ccray._evaluation.pickling import dumps, loads
from ccray._evaluation.watch import Watch
from ccray._model.errors import InputError
from ccray._model.problem import Problem, definition_of
from ccray._numerics.types import Json
from ccray._storage import folder as files

SETTINGS, RESULTS = "bench.json", "runs.parquet"
_SCHEMA = pa.schema(
    {
        "problem": pa.string(),
        "method": pa.string(),
        "seed": pa.int64(),
        "evals": pa.int64(),
        "fun": pa.float64(),
        "error": pa.float64(),  # fun less the known optimum, or fun itself
        "violation": pa.float64(),
        "seconds": pa.float64(),
    }
)


class Case(NamedTuple):
    name: str
    problem: Problem
    budget: int
    milestones: tuple[int, ...]
    stop_within: float | None  # of the optimum


class Milestone(NamedTuple):
    """A row of the results."""

    problem: str
    method: str
    seed: int
    evals: int
    fun: float
    error: float
    violation: float
    seconds: float


def run_one(case: Case, method: str, seed: int) -> list[Milestone]:
    problem, watch = definition_of(case.problem), Watch()
    target = None if problem.optimum is None or case.stop_within is None else problem.optimum + case.stop_within
    resolved = resolve_method(method, None, None, problem)
    plan = Plan(make_setup(problem), resolved, None, case.budget, target, seed, case.milestones)
    driver = Driver(plan, watch)
    result = driver.run(LocalBackend(plan.setup, watch))
    if result.status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    return [
        Milestone(case.name, method, seed, evals, value, value - (problem.optimum or 0), violation, result.seconds)
        for evals, (violation, value) in driver.coordinator.state.evaluated.milestones.items()
    ]


def _table(rows: list[Milestone]) -> Any:
    return pa.Table.from_pylist([row._asdict() for row in rows], _SCHEMA)


def _run_packed(payload: bytes, method: str, seed: int) -> list[Milestone]:
    return run_one(loads(payload), method, seed)


def _results(jobs: list[tuple[Case, str, int]], workers: int | None, address: str | None) -> Iterator[list[Milestone]]:
    if not jobs or (not address and (workers == 1 or (workers is None and min(len(jobs), available_cpus()) == 1))):
        yield from (run_one(*job) for job in jobs)
        return
    with ray_session(address):
        import ray

        task = ray.remote(num_cpus=1)(_run_packed)
        payloads = {name: ray.put(dumps(case)) for name, case in {case.name: case for case, _, _ in jobs}.items()}
        running: list[Any] = []
        try:
            while jobs or running:
                while jobs and (workers is None or workers < 0 or len(running) < workers):
                    case, method, seed = jobs.pop(0)
                    running.append(task.remote(payloads[case.name], method, seed))
                [finished], running = ray.wait(running)
                yield ray.get(finished)
        finally:
            for reference in running:
                ray.cancel(reference, force=True)


def run_campaign(
    cases: list[Case],
    methods: list[str],
    runs: int,
    settings: Json,
    *,
    output: Path | None,
    workers: int | None,
    address: str | None,
    on_run: Callable[[int, int, Milestone], None],
) -> Any:
    """Seeds are 1 to `runs`. Runs that `output` already holds are not repeated, so methods and seeds can be added."""
    for method in methods:
        resolve_method(method, None, None, definition_of(cases[0].problem))
    with contextlib.ExitStack() as stack:
        rows: list[Milestone] = []
        if output:
            stack.enter_context(contextlib.closing(files.LockedFolder(output)))
            rows = _stored_rows(output, settings)
        done = {(row.problem, row.method, row.seed) for row in rows}
        wanted = [(case, method, seed) for seed in range(1, runs + 1) for case in cases for method in methods]
        jobs = [job for job in wanted if (job[0].name, *job[1:]) not in done]
        results = stack.enter_context(contextlib.closing(_results(list(jobs), workers, address)))  # type: ignore[type-var]
        for count, new_rows in enumerate(results, len(wanted) - len(jobs) + 1):
            rows += new_rows
            if output:
                files.write_atomically(output, {RESULTS: files.table_writer(_table(rows))})
            on_run(count, len(wanted), new_rows[-1])
    order = {(case.name, method, seed): place for place, (case, method, seed) in enumerate(wanted)}
    places = np.array([order.get((row.problem, row.method, row.seed), -1) for row in rows])
    return _table([rows[i] for i in np.argsort(places, kind="stable") if places[i] >= 0])


def _stored_rows(output: Path, settings: Json) -> list[Milestone]:
    if not (output / SETTINGS).exists():
        if (output / RESULTS).exists() or (output / files.SETTINGS).exists():
            raise InputError(f"{output} already holds something else. Choose another folder.")
        files.write_atomically(output, {SETTINGS: files.json_writer({"format": files.FORMAT, **settings})})
    for name, stored in files.read_json(output, SETTINGS).items():
        if name != "format" and settings.get(name) != stored:
            raise InputError(
                f"{output} holds a benchmark whose {name} is {stored!r}, but {settings.get(name)!r} was given. "
                "Use the same settings, or another folder."
            )
    if not (output / RESULTS).exists():
        return []
    return [Milestone(**row) for row in load_results(output)[1].to_pylist()]


def load_results(folder: Path) -> tuple[str, Any]:
    """The note on the instance, and the runs."""
    return files.read_json(folder, SETTINGS)["note"], files.read_table(folder / RESULTS)
