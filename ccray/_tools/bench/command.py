"""The `bench` command: from its flags to a campaign, and from the campaign to a report."""

import sys
from pathlib import Path

from ccray._api.progress import wanted_by_default
from ccray._backends.staffing import parse_staffing
from ccray._model.errors import look_up, whole_number
from ccray._model.problem import definition_of
from ccray._numerics.types import Json
from ccray._tools import inputs
from ccray._tools.bench.campaign import STARTS, Case, run_campaign
from ccray._tools.bench.contenders import parse_contender
from ccray._tools.bench.store import Milestone
from ccray._tools.bench.styles import STYLES, render
from ccray.problems import _registry


def make_cases(spec: str, request: Json, max_evals: float | None, stop_within: float | None) -> list[Case]:
    spec, at, form = spec.lower().partition("@")
    family, _, chosen = spec.partition(":")
    suite, cases = _registry.suite(family), []
    for name in [f"{family}:{function}" for function in chosen.split(",")] if chosen else _registry.members(family):
        problem = _registry.get(name + at + form, **request)
        budget = suite.budget(problem.dim) if max_evals is None else whole_number("--max-evals", max_evals)
        # The competition's own milestones, as far as the budget reaches.
        usual = (round(share * suite.budget(problem.dim)) for share in suite.milestones)
        milestones = tuple(sorted({evals for evals in usual if 0 < evals < budget} | {budget}))
        cases.append(Case(problem.name.split()[0], problem, budget, milestones, stop_within))
    return list({case.name: case for case in cases}.values())


def run_bench(
    spec: str,
    request: Json,
    limits: Json,
    methods: list[str],
    runs: int,
    output: Path | None,
    style: str,
    workers: str,
    address: str | None,
    progress: bool | None,
    start: str = "own",
) -> str:
    look_up("format", style, STYLES)
    start = look_up("start", start, {name: name for name in STARTS} | {"center": "centre"})
    contenders = list({contender.label: contender for contender in map(parse_contender, methods)}.values())
    cases = [case._replace(start=start) for case in make_cases(spec, request, **limits)]
    note = cases[0].problem.name.partition(" ")[2].strip("()")
    settings = {
        "suite": cases[0].name.partition(":")[0],
        "dim": request["dim"],
        "instance": request["instance"],
        "note": note,
        "start": start,
    }

    def on_run(count: int, total: int, row: Milestone) -> None:
        if wanted_by_default() if progress is None else progress:
            print(
                f"ccray: {count}/{total} {row.problem} {row.method} seed {row.seed}: {row.error:.6g}",
                file=sys.stderr,
            )

    table = run_campaign(
        cases,
        contenders,
        whole_number("--runs", runs),
        settings | limits,
        output=output,
        workers=parse_staffing(inputs.workers(workers), address).workers,
        address=address,
        on_run=on_run,
    )
    notes = [f"{settings['suite']}: {note.removesuffix('.')}."] * bool(note)
    if start != "own":
        notes.append(f"All methods start at the {'same random point for each seed' if start == 'random' else start}.")
    elif len({contender.resolved(definition_of(cases[0].problem)).adaptive for contender in contenders}) > 1:
        notes.append(
            "The starts differ: auto starts at the centre, and the others at random. --start makes them equal."
        )
    return render(table, style, notes)
