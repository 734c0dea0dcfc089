"""Runs problems x methods x seeds, one whole run per task, and keeps each result as it arrives."""

import contextlib
import os
import zlib
from collections.abc import Callable, Generator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ccray._api.driver import Driver, Plan
from ccray._api.request import make_setup
from ccray._api.verdict import curve_of
from ccray._backends.actors import shipping
from ccray._backends.actors.session import ray_session
from ccray._backends.local import LocalBackend
from ccray._backends.staffing import available_cpus
from ccray._engine.record import Phase
from ccray._engine.stopping import Status
from ccray._evaluation.pickling import dumps, loads
from ccray._evaluation.watch import Watch
from ccray._model.problem import Problem, definition_of
from ccray._numerics.types import Array, Json
from ccray._storage.folder import LockedFolder
from ccray._tools.bench.contenders import Contender, OutsideMethod
from ccray._tools.bench.store import Finished, Milestone, as_table, open_store, store_run

STARTS = ("own", "random", "centre")


class Case(NamedTuple):
    name: str
    problem: Problem
    budget: int
    milestones: tuple[int, ...]
    stop_within: float | None  # of the optimum
    start: str = "own"  # each method's own; or the same for all


class Job(NamedTuple):
    case: Case
    contender: Contender
    seed: int

    @property
    def key(self) -> tuple[str, str, int]:
        return self.case.name, self.contender.label, self.seed


def _start(case: Case, seed: int) -> Array | None:
    if case.start == "own":
        return None
    space, rng = definition_of(case.problem).space, np.random.default_rng([seed, zlib.crc32(case.name.encode())])
    return space.decode(space.point_at(rng.random(space.dim) if case.start == "random" else 0.5), [])


def run_one(case: Case, contender: Contender, seed: int) -> Finished:
    problem, watch = definition_of(case.problem), Watch()
    target = None if problem.optimum is None or case.stop_within is None else problem.optimum + case.stop_within
    is_outside = isinstance(contender.subsolver, OutsideMethod)
    setup = make_setup(problem, noise=0 if is_outside else "auto")
    plan = Plan(setup, contender.resolved(problem), _start(case, seed), case.budget, target, seed, case.milestones)
    driver = Driver(plan, watch)
    state, optimum = driver.coordinator.state, problem.optimum or 0.0

    def has_returned(_: object) -> bool:
        return state.history[-1].phase == Phase.EVOLVE

    result = driver.run(LocalBackend(plan.setup, watch), has_returned if is_outside else None)
    if result.status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    milestones = [
        Milestone(case.name, contender.label, seed, evals, value, value - optimum, violation, result.seconds)
        for evals, (violation, value) in state.evaluated.milestones.items()
    ]
    curve = np.vstack([curve_of(driver.coordinator), [case.budget, *state.evaluated.key]])
    return Finished(milestones, curve - [0, 0, optimum])


def _run_packed(code: shipping.Code, case: bytes, contender: bytes, seed: int) -> Finished:
    own = code._replace(prefix=f"{code.prefix}{os.getpid()}-")  # other tasks on this node have their own copies
    own.install()
    try:
        return run_one(loads(case), loads(contender), seed)
    finally:
        shipping.remove_folders([own.prefix])


def _results(jobs: list[Job], workers: int | None, address: str | None) -> Generator[Finished, None, None]:
    if not jobs or (not address and (workers == 1 or (workers is None and min(len(jobs), available_cpus()) == 1))):
        yield from (run_one(*job) for job in jobs)
        return
    contenders = {job.contender.label: dumps(job.contender, job.contender.label) for job in jobs}
    with ray_session(address):
        import ray

        task, code = ray.remote(num_cpus=1)(_run_packed), ray.put(shipping.gather())
        cases = {name: ray.put(dumps(case)) for name, case in {job.case.name: job.case for job in jobs}.items()}
        running: list[Any] = []
        try:
            while jobs or running:
                while jobs and (workers is None or workers < 0 or len(running) < workers):
                    name, label, seed = jobs.pop(0).key
                    running.append(task.remote(code, cases[name], contenders[label], seed))
                [finished], running = ray.wait(running)
                yield ray.get(finished)
        finally:
            for reference in running:
                ray.cancel(reference, force=True)


def run_campaign(
    cases: list[Case],
    contenders: list[Contender],
    runs: int,
    settings: Json,
    *,
    output: Path | None,
    workers: int | None,
    address: str | None,
    on_run: Callable[[int, int, Milestone], None],
) -> Any:
    """Seeds are 1 to `runs`. Runs that `output` already holds are not repeated, so methods and seeds can be added."""
    for contender in contenders:
        contender.resolved(definition_of(cases[0].problem))
    with contextlib.ExitStack() as stack:
        rows: list[Milestone] = []
        if output:
            stack.enter_context(contextlib.closing(LockedFolder(output)))
            rows = open_store(output, settings, {c.label: c.fingerprint() for c in contenders})
        done = {row[:3] for row in rows}
        wanted = [
            Job(case, contender, seed) for seed in range(1, runs + 1) for case in cases for contender in contenders
        ]
        jobs = [job for job in wanted if job.key not in done]
        results = stack.enter_context(contextlib.closing(_results(list(jobs), workers, address)))
        for count, run in enumerate(results, len(wanted) - len(jobs) + 1):
            rows += run.milestones
            if output:
                store_run(output, run, rows)
            on_run(count, len(wanted), run.milestones[-1])
    order = {job.key: place for place, job in enumerate(wanted)}
    return as_table(sorted((row for row in rows if row[:3] in order), key=lambda row: order[row[:3]]))
